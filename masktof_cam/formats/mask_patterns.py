"""Masks that are drawn from their names."""

from __future__ import annotations

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.views import VIEW_OFFSETS

PATTERNS = (
    "open",
    "disc:DIAMETER",
    "square:SIDE",
    "views:COUNT",
    "views:NARROW:WIDE:ONE_IN",
    "gaussian",
    "bernoulli:SHARE",
    "barcode",
    "scattered",
)


def _disc(views: int) -> np.ndarray:
    """9 x 9 x 1 x 1: the centred disc with this many open views."""
    squares = np.square(VIEW_OFFSETS).sum(1)
    discs = {int((squares <= most).sum()): squares <= most for most in np.unique(squares)}
    if views not in discs:
        raise MaskTofError(f"A disc has {', '.join(map(str, discs))} views, not {views}.")
    return discs[views].reshape(9, 9, 1, 1)


def _discs(counts: list[int], tile_px: int) -> np.ndarray:
    """One disc everywhere, or a narrow one with a wide one on one pixel in so many."""
    if len(counts) not in (1, 3):
        raise MaskTofError("A mask of views is views:COUNT, or views:NARROW:WIDE:ONE_IN.")
    narrow, wide, one_in = counts if len(counts) == 3 else (*counts, *counts, 4)
    row, column = np.indices((tile_px, tile_px))
    lattices = {
        2: (row + column) % 2 == 0,
        4: (row % 2 == 0) & (column % 2 == 0),
        8: (row % 2 == 0) & ((row + column) % 4 == 0),
        16: (row % 4 == 0) & (column % 4 == 0),
    }
    if one_in not in lattices:
        raise MaskTofError(f"One pixel in 2, 4, 8 or 16 can be wide, not one in {one_in}.")
    return np.where(lattices[one_in], _disc(wide), _disc(narrow))


def pattern_mask(spec: str, tile_px: int, seed: int | np.random.Generator) -> Mask | None:
    """One of `PATTERNS`, if that is what `spec` names."""
    name, _, argument = spec.partition(":")
    row, column = (axis.reshape(9, 9, 1, 1) for axis in VIEW_OFFSETS.T)
    tile = np.ones((9, 9, tile_px, tile_px), bool)
    per_pixel, rng = (tile_px, tile_px), np.random.default_rng(seed)
    try:
        if spec == "open":
            return Mask(tile)
        if name == "disc":
            return Mask(tile & (np.hypot(row, column) <= (float(argument) - 1) / 2))
        if name == "square":
            return Mask(tile & (np.maximum(np.abs(row), np.abs(column)) < float(argument) / 2))
        if name == "views":
            return Mask(_discs([int(count) for count in argument.split(":")], tile_px))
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
    return None
