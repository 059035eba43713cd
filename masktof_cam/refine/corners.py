"""Smooths the image's four corners, whose pixels have no opposite neighbours to go by."""

from __future__ import annotations

import functools

import numpy as np

SIDE_PX = 7
#: A corner that is further from its plane than this share of its depth holds an edge or a hole.
FLAT_SHARE = 0.006
#: The corner's pixels, from the corner outwards.
_ROWS, _COLUMNS = np.array(sorted(np.ndindex(SIDE_PX, SIDE_PX), key=sum)).T
PLANE = np.c_[_ROWS, _COLUMNS, np.ones(SIDE_PX**2)]
_ONTO_PLANE = PLANE @ np.linalg.pinv(PLANE)
#: The corner itself, and the pixel on either side of it.
SMOOTHED = 3


@functools.lru_cache(maxsize=4)
def corner_pixels(height: int, width: int) -> np.ndarray:
    """Flat indices: a row for each corner, which starts at that corner."""
    return np.array(
        [
            rows * width + columns
            for rows in (_ROWS, height - 1 - _ROWS)
            for columns in (_COLUMNS, width - 1 - _COLUMNS)
        ]
    )


def smooth_corners(refined_mm: np.ndarray, correction_mm: np.ndarray, share: float) -> None:
    """In place. On a plane, one over the depth is linear in the pixels."""
    if min(refined_mm.shape) < SIDE_PX:
        return
    pixels = corner_pixels(*refined_mm.shape)
    depths_mm = refined_mm.take(pixels)
    ratios = (1 / (depths_mm + 1e-6)) @ _ONTO_PLANE * depths_mm
    # The net has just emptied the caches, so each NumPy call costs more than this whole loop.
    refined, correction = refined_mm.flat, correction_mm.flat
    for corner, own in zip(pixels[:, :SMOOTHED].tolist(), ratios.tolist()):
        if min(own) > 1 - FLAT_SHARE and max(own) < 1 + FLAT_SHARE:
            for pixel, ratio in zip(corner, own):
                depth_mm = float(refined[pixel])
                off_mm = share * depth_mm * (ratio - 1)
                refined[pixel] = depth_mm - off_mm
                correction[pixel] = float(correction[pixel]) - off_mm
