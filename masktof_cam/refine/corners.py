"""Smooths the image's four corners, whose pixels have no opposite neighbours to go by."""

from __future__ import annotations

import functools

import numpy as np

_SIDE_PX = 7
#: A corner that is further from its plane than this share of its depth holds an edge or a hole.
_FLAT_SHARE = 0.006
#: The corner's pixels, from the corner outwards.
_ROWS, _COLUMNS = np.array(sorted(np.ndindex(_SIDE_PX, _SIDE_PX), key=sum)).T
_PLANE = np.c_[_ROWS, _COLUMNS, np.ones(_SIDE_PX**2)]
_ONTO_PLANE = _PLANE @ np.linalg.pinv(_PLANE)
#: The corner itself, and the pixel on either side of it.
_SMOOTHED = 3


@functools.lru_cache(maxsize=4)
def _corner_pixels(height: int, width: int) -> np.ndarray:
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
    if min(refined_mm.shape) < _SIDE_PX:
        return
    pixels = _corner_pixels(*refined_mm.shape)
    depths_mm = np.maximum(refined_mm.take(pixels), 1e-6)
    off_shares = (1 / depths_mm) @ _ONTO_PLANE * depths_mm - 1
    is_flat = (np.abs(off_shares).max(1) < _FLAT_SHARE) & (depths_mm[:, 0] > 1)
    off_mm, smoothed = (
        (share * depths_mm * off_shares)[is_flat, :_SMOOTHED],
        pixels[is_flat, :_SMOOTHED],
    )
    for image in (refined_mm, correction_mm):
        image.flat[smoothed] -= off_mm
