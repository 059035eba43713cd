"""Notices depth that was stored with each pixel repeated, which hides its edges from a net."""

from __future__ import annotations

from typing import Any

import numpy as np

from masktof_cam.refine.backend import Refined
from masktof_cam.refine.images import MAX_INPUT_MM, cleaned

_FACTORS, _COMMON_MULTIPLE = (4, 3, 2), 12
#: Copies differ a little where distance was repeated, and then turned into z along each one's ray.
_COPY_SHARE, _COPY_MM = 0.002, 1.5
_SAMPLED_LINES = 6


def _spread_lines(image: np.ndarray, lines: int) -> np.ndarray:
    return image[:: max(1, len(image) // lines)]


def _differ(first_mm: Any, second_mm: Any) -> Any:
    return abs(second_mm - first_mm) > _COPY_SHARE * second_mm + _COPY_MM


def _has_unequal_pair(line_mm: np.ndarray) -> bool:
    """Of pixels that would be copies at every factor. This settles most frames at no cost."""
    pairs = zip(line_mm[::_COMMON_MULTIPLE].tolist(), line_mm[1::_COMMON_MULTIPLE].tolist())
    return any(0 < second < MAX_INPUT_MM and _differ(first, second) for first, second in pairs)


def _repeats_along_lines(lines_mm: np.ndarray, factor: int) -> bool:
    runs_mm = lines_mm.reshape(len(lines_mm), -1, factor)
    if _differ(runs_mm[..., :-1], runs_mm[..., 1:]).any():
        return False
    within_mm = np.diff(runs_mm, axis=2)
    # Noise shows between runs and not within them. A drawn image has none, and is left alone.
    between_mm = runs_mm[:, 1:, 0] - runs_mm[:, :-1, -1]
    is_seen = (runs_mm[:, 2:, 0] > 0) & (runs_mm[:, 1:-1, 0] > 0) & (runs_mm[:, :-2, 0] > 0)
    if is_seen.sum() < 10:
        return False
    between, within = (
        float(np.percentile(np.abs(np.diff(steps_mm, axis=1))[is_seen], 60))
        for steps_mm in (between_mm, within_mm[:, 1:, 0])
    )
    return between > 3 * within + 0.05


def repeat_factor(depth_mm: np.ndarray) -> int:
    """How many times each pixel is stored along a side."""
    height, width = depth_mm.shape
    if any(map(_has_unequal_pair, _spread_lines(depth_mm, _SAMPLED_LINES))):
        return 1
    for factor in _FACTORS:
        if height % factor or width % factor or min(height, width) < 8 * factor:
            continue
        if all(
            _repeats_along_lines(cleaned(_spread_lines(image, lines)), factor)
            for lines in (_SAMPLED_LINES, 8 * _SAMPLED_LINES)
            for image in (depth_mm, depth_mm.T)
        ):
            return factor
    return 1


def repeated(small: Refined, stored_mm: np.ndarray, factor: int) -> Refined:
    """At the stored size. Each copy keeps its ray."""

    def enlarged(image: np.ndarray) -> np.ndarray:
        return image.repeat(factor, axis=0).repeat(factor, axis=1)

    stored_mm = cleaned(stored_mm)
    ratio = small.depth_mm / np.maximum(small.depth_mm - small.correction_mm, 1e-3)
    depth_mm = enlarged(np.where(small.depth_mm > 0, ratio, np.float32(1))) * stored_mm
    confidence = None if small.confidence is None else enlarged(small.confidence) * (stored_mm > 0)
    return Refined(depth_mm, depth_mm - stored_mm, confidence)
