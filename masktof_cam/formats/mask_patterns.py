"""Masks by name: the patterns that training can start from."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.mask_files import read_mask_npy
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.views import VIEW_OFFSETS

PATTERNS = (
    "open",
    "disc:DIAMETER",
    "square:SIDE",
    "gaussian",
    "bernoulli:SHARE",
    "barcode",
    "scattered",
)


def pattern_mask(spec: str, tile_px: int, rng: np.random.Generator) -> Mask:
    """One of `PATTERNS`, or the mask in a `.npy` file."""
    name, _, argument = spec.partition(":")
    row, column = (axis.reshape(9, 9, 1, 1) for axis in VIEW_OFFSETS.T)
    tile = np.ones((9, 9, tile_px, tile_px), bool)
    per_pixel = (tile_px, tile_px)
    try:
        if spec.lower().endswith(".npy"):
            return read_mask_npy(Path(spec))
        if spec == "open":
            return Mask(tile)
        if name == "disc":
            return Mask(tile & (np.hypot(row, column) <= (float(argument) - 1) / 2))
        if name == "square":
            return Mask(tile & (np.maximum(np.abs(row), np.abs(column)) < float(argument) / 2))
        if name == "bernoulli":
            return Mask(rng.random(tile.shape) < float(argument or 0.5))
    except ValueError as error:
        raise MaskTofError(f"The mask {spec!r} needs a number after the colon.") from error
    if spec == "gaussian":
        radius = np.clip(rng.normal(2.0, 0.8, per_pixel), 1.0, 5.0)
        return Mask(np.hypot(row, column) <= radius)
    if spec == "scattered":  # one 3 x 3 hole, anywhere in each pixel
        hole_row, hole_column = rng.integers(-3, 4, (2, *per_pixel))
        return Mask(np.maximum(np.abs(row - hole_row), np.abs(column - hole_column)) <= 1)
    if spec == "barcode":
        across = np.where(rng.random(per_pixel) < 0.5, row, column)
        return Mask(
            np.abs(across - rng.integers(-2, 3, per_pixel)) <= rng.integers(0, 2, per_pixel)
        )
    raise MaskTofError(f"Unknown mask {spec!r}. Use {', '.join(PATTERNS)} or a .npy file.")
