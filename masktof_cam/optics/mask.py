"""The tiled mask."""

from __future__ import annotations

import base64
import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.optics.views import VIEWS_PER_SIDE

MAX_TILE_PX = 128
_GREY_LEVELS = 255


@dataclass(frozen=True, eq=False)
class Mask:
    """`cells` is (9, 9, T, T), 0 or 1: [view row, view column, pixel row, pixel column].

    Cells that are given between 0 and 1 are rounded, as glass is clear or opaque. `grey` then keeps
    them for simulation, in 255 steps.
    """

    cells: np.ndarray
    grey: np.ndarray | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        shape = self.cells.shape
        if len(shape) != 4 or shape[:2] != (9, 9) or not 0 < shape[2] == shape[3] <= MAX_TILE_PX:
            raise MaskTofError(
                f"A mask has shape (9, 9, T, T) with T up to {MAX_TILE_PX}, not {shape}."
            )
        given = self.cells
        if given.dtype.kind not in "buif" or not (given.min() >= 0 and 0.5 < given.max() <= 1):
            raise MaskTofError("A mask holds values from 0 to 1, and at least one over a half.")
        levels = np.ascontiguousarray(np.ceil(given * np.float64(_GREY_LEVELS) - 0.5), np.uint8)
        object.__setattr__(self, "grey", levels if (levels % _GREY_LEVELS).any() else None)
        object.__setattr__(self, "cells", (levels > _GREY_LEVELS // 2).view(np.uint8))

    @property
    def transmission(self) -> np.ndarray:
        return self.cells if self.grey is None else self.grey / np.float32(_GREY_LEVELS)

    def for_glass(self) -> Mask:
        """Without its grey, and with a warning of how much that changes."""
        if self.grey is None:
            return self
        grey, change = self.transmission, np.abs(self.transmission - self.cells)
        warn(
            f"The mask is grey: {np.mean(change > 0.1):.1%} of its cells pass between 10 and 90 % "
            "of the light. Glass is clear or opaque, and rounding changes a cell by "
            f"{change.mean():.3f} on average, and the light from {grey.mean():.1%} to "
            f"{self.cells.mean():.1%}."
        )
        return Mask(self.cells)

    @property
    def tile_px(self) -> int:
        return int(self.cells.shape[-1])

    @property
    def identity(self) -> str:
        """A digest that models and registrations use to name their mask. Grey does not count."""
        return hashlib.sha256(self.cells.tobytes()).hexdigest()[:16]

    @property
    def glass(self) -> np.ndarray:
        """One tile of transmissions: view (r, c) of pixel (y, x) at row 9y + r, column 9x + c."""
        side = self.tile_px * VIEWS_PER_SIDE
        return self.transmission.transpose(2, 0, 3, 1).reshape(side, side)

    @classmethod
    def from_glass(cls, glass: np.ndarray) -> Mask:
        tile_px = len(glass) // VIEWS_PER_SIDE
        return cls(glass.reshape(tile_px, 9, tile_px, 9).transpose(1, 3, 0, 2))

    def to_json(self) -> dict[str, Any]:
        bits = np.packbits(self.cells).tobytes().hex()
        stored = {"identity": self.identity, "tile_px": self.tile_px, "cells_hex": bits}
        if self.grey is not None:
            stored["grey_base64"] = base64.b64encode(self.grey.tobytes()).decode()
        return stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Mask:
        tile_px = int(stored["tile_px"])
        bits: Any = np.unpackbits(np.frombuffer(bytes.fromhex(stored["cells_hex"]), np.uint8))
        if "grey_base64" in stored:
            bits = np.frombuffer(base64.b64decode(stored["grey_base64"]), np.uint8) / _GREY_LEVELS
        mask = cls(bits[: 81 * tile_px**2].reshape(9, 9, tile_px, tile_px))
        if mask.identity != stored["identity"]:
            raise ValueError("the mask's cells do not match its identity")
        return mask
