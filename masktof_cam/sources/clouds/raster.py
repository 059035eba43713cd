"""The rows of a list that holds every pixel. They show without a lens, however wide it is."""

from __future__ import annotations

from typing import Iterable

import numpy as np

from masktof_cam.frame import MAX_SIDE_PX
from masktof_cam.optics.axes import plausible_axes, to_optical

_LEAST_SIDE_PX, _LEAST_PAIRS = 8, 50
_SAMPLE_POINTS = 5000
#: In steps between neighbours: the most between rows, and the least that is a jump.
_ROW_STEPS, _JUMP_STEPS = 3, 6


def _directions(points: np.ndarray) -> np.ndarray:
    """NaN in holes."""
    with np.errstate(all="ignore"):
        points = points.astype(np.float32)
        return points / np.linalg.norm(points, axis=0)


def _angles(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    angles = np.linalg.norm(one - other, axis=0)
    return angles[np.isfinite(angles)]


def _typical_angle(directions: np.ndarray, apart: int) -> float:
    each = 1 + directions.shape[1] // _SAMPLE_POINTS
    angles = _angles(directions[:, :-apart:each], directions[:, apart::each])
    return float(np.median(angles)) if len(angles) >= _LEAST_PAIRS else np.inf


def row_length(points: np.ndarray, candidates: Iterable[int]) -> int | None:
    """Of 3 x N points: the distance in the list at which they are neighbours again, if any is."""
    directions = _directions(points)
    angles = {length: _typical_angle(directions, length) for length in candidates}
    best = min(angles, key=angles.__getitem__, default=None)
    return best if best and angles[best] < _ROW_STEPS * _typical_angle(directions, 1) else None


def full_size(points_mm: np.ndarray) -> tuple[int, int] | None:
    """The width and height of an upright image whose every pixel is in the list, holes as 0."""
    count = points_mm.shape[1]
    sides = range(_LEAST_SIDE_PX, MAX_SIDE_PX + 1)
    width = row_length(points_mm, (n for n in sides if not count % n and count // n in sides))
    axes = plausible_axes(points_mm[:, points_mm.any(0)])
    if width is None or not axes:
        return None
    directions = _directions(to_optical(points_mm, axes[0]))
    image, jump = directions.reshape(3, -1, width), _JUMP_STEPS * _typical_angle(directions, 1)
    for axis, before, after in (
        (0, image[..., :-1], image[..., 1:]),
        (1, image[:, :-1], image[:, 1:]),
    ):
        # A list that lacks some points, or holds several takes, jumps within its rows or columns.
        has_jumps = np.sum(_angles(before, after) > jump) > 0.05 * min(image.shape[1:])
        if has_jumps or np.nansum(after[axis] - before[axis]) < 0.5 * _angles(before, after).sum():
            return None
    return width, count // width
