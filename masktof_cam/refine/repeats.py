"""Notices depth that was stored with each pixel repeated, which hides its edges from a net."""

from __future__ import annotations

import numpy as np

from masktof_cam.refine.images import cleaned

_FACTORS = (4, 3, 2)
#: Copies differ a little where distance was repeated, and then turned into z along each one's ray.
_COPY_SHARE, _COPY_MM = 0.002, 1.5
_SAMPLED_LINES = 6


def _sampled(image: np.ndarray, lines: int) -> np.ndarray:
    return cleaned(image[:: max(1, len(image) // lines)])


def _could_be_copies(lines_mm: np.ndarray, factor: int) -> bool:
    runs_mm = lines_mm.reshape(-1, factor)
    later_mm = runs_mm[:, 1:]
    return not (np.abs(later_mm - runs_mm[:, :-1]) > _COPY_SHARE * later_mm + _COPY_MM).any()


def _repeats_along_lines(lines_mm: np.ndarray, factor: int) -> bool:
    if not _could_be_copies(lines_mm, factor):
        return False
    runs_mm = lines_mm.reshape(len(lines_mm), -1, factor)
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
    factors = [n for n in _FACTORS if not (height % n or width % n or min(height, width) < 8 * n)]
    # A few lines settle nearly every frame, at next to no cost. Copies in fours are also in twos.
    few_mm = _sampled(depth_mm, _SAMPLED_LINES) if factors else depth_mm
    if not any(_could_be_copies(few_mm, factor) for factor in factors if factor != 4):
        return 1
    for factor in factors:
        if all(
            _repeats_along_lines(_sampled(image, lines), factor)
            for lines in (_SAMPLED_LINES, 8 * _SAMPLED_LINES)
            for image in (depth_mm, depth_mm.T)
        ):
            return factor
    return 1


def repeated(images: np.ndarray, stored_mm: np.ndarray, factor: int) -> np.ndarray:
    """Refined depth, correction and any confidence at the stored size. Each copy keeps its ray."""
    stored_mm = cleaned(stored_mm)
    ratio = images[0] / np.maximum(images[0] - images[1], 1e-3)
    ratio = np.where(images[0] > 0, ratio, np.float32(1))
    large = np.stack([ratio, *images[1:]]).repeat(factor, axis=1).repeat(factor, axis=2)
    large[0] *= stored_mm
    large[1] = large[0] - stored_mm
    large[2:] *= stored_mm > 0
    return large
