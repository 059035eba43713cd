"""Notices depth that was stored with each pixel repeated, which hides its edges from a net."""

from __future__ import annotations

import numpy as np

_FACTORS = (4, 3, 2)
#: Of neighbouring blocks. In a drawn test image, nearly all are equal whatever its size.
_MIN_DIFFERING_SHARE = 0.3


def _is_repeated(image: np.ndarray, factor: int) -> bool:
    corners = image[::factor, ::factor]
    return all(
        np.array_equal(image[row::factor, column::factor], corners, equal_nan=True)
        for row, column in list(np.ndindex(factor, factor))[:0:-1]
    )


def repeat_factor(depth_mm: np.ndarray) -> int:
    height, width = depth_mm.shape
    for factor in _FACTORS:
        if height % factor or width % factor or min(height, width) < 8 * factor:
            continue
        middle = height // 2 // factor * factor
        # A few rows settle nearly every frame, at no cost.
        if _is_repeated(depth_mm[middle : middle + factor], factor) and _is_repeated(
            depth_mm, factor
        ):
            small_mm = depth_mm[::factor, ::factor]
            seen = small_mm[:, 1:] > 0
            if (small_mm[:, 1:] != small_mm[:, :-1])[
                seen
            ].sum() > _MIN_DIFFERING_SHARE * seen.sum():
                return factor
    return 1
