"""The tiled binary mask."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.optics.views import VIEWS_PER_SIDE

MAX_TILE_PX = 128


@dataclass(frozen=True, eq=False)
class Mask:
    """`cells` is (9, 9, T, T), 0 or 1: [view row, view column, pixel row, pixel column]."""

    cells: np.ndarray

    def __post_init__(self) -> None:
        shape = self.cells.shape
        if len(shape) != 4 or shape[:2] != (9, 9) or not 0 < shape[2] == shape[3] <= MAX_TILE_PX:
            raise MaskTofError(
                f"A mask has shape (9, 9, T, T) with T up to {MAX_TILE_PX}, not {shape}."
            )
        if not np.isin(self.cells, (0, 1)).all() or not self.cells.any():
            raise MaskTofError("A mask holds only 0 and 1, and at least one 1.")
        object.__setattr__(self, "cells", np.ascontiguousarray(self.cells, np.uint8))

    @property
    def tile_px(self) -> int:
        return int(self.cells.shape[-1])

    @property
    def identity(self) -> str:
        """A digest that models and registrations use to name their mask."""
        return hashlib.sha256(self.cells.tobytes()).hexdigest()[:16]

    @property
    def glass(self) -> np.ndarray:
        """One tile as it is etched: view (r, c) of pixel (y, x) at row 9y + r, column 9x + c."""
        side = self.tile_px * VIEWS_PER_SIDE
        return self.cells.transpose(2, 0, 3, 1).reshape(side, side)

    @classmethod
    def from_glass(cls, glass: np.ndarray) -> Mask:
        tile_px = len(glass) // VIEWS_PER_SIDE
        return cls(glass.reshape(tile_px, 9, tile_px, 9).transpose(1, 3, 0, 2))

    def to_json(self) -> dict[str, Any]:
        bits = np.packbits(self.cells).tobytes().hex()
        return {"identity": self.identity, "tile_px": self.tile_px, "cells_hex": bits}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Mask:
        tile_px = int(stored["tile_px"])
        bits = np.unpackbits(np.frombuffer(bytes.fromhex(stored["cells_hex"]), np.uint8))
        mask = cls(bits[: 81 * tile_px**2].reshape(9, 9, tile_px, tile_px))
        if mask.identity != stored["identity"]:
            raise ValueError("the mask's cells do not match its identity")
        return mask
