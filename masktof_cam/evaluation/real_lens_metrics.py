"""Depth error under the real-lens protocol, where a pixel has several true depths."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

MIN_LIMIT_MM, LIMIT_SHARE = 5.0, 0.006
_CONFIDENCE_BINS = 10


@dataclass(frozen=True)
class RealLensScores:
    """Percentages are of the points that are kept."""

    flying_percent: float
    wrong_percent: float
    mae_mm: float
    harmed_percent: float
    kept_percent: float
    point_count: int
    #: The mean gap between confidence and the share of points that are right, in ten bins.
    calibration_error: float | None = None
    #: The share of harmed points whose confidence is among the lowest tenth of the frame's.
    harmed_doubted_percent: float | None = None


def miss_mm(depth_mm: np.ndarray, samples_mm: np.ndarray) -> np.ndarray:
    """Each point's distance to the closest true sample within its own pixel."""
    return np.abs(samples_mm - depth_mm).min(axis=0)


def limit_mm(samples_mm: np.ndarray) -> np.ndarray:
    return np.maximum(MIN_LIMIT_MM, LIMIT_SHARE * np.median(samples_mm, axis=0))


def flying_points(depth_mm: np.ndarray, samples_mm: np.ndarray) -> np.ndarray:
    """Over twice the limit from every sample within one more pixel."""
    height, width = depth_mm.shape
    padded = np.pad(samples_mm, ((0, 0), (1, 1), (1, 1)), mode="edge")
    misses_mm = [
        miss_mm(depth_mm, padded[:, row : row + height, column : column + width])
        for row, column in np.ndindex(3, 3)
    ]
    return (depth_mm > 0) & (np.min(misses_mm, axis=0) > 2 * limit_mm(samples_mm))


def _calibration_error(confidence: np.ndarray, is_right: np.ndarray) -> float:
    bins = np.minimum(confidence * _CONFIDENCE_BINS, _CONFIDENCE_BINS - 1).astype(int)
    return float(np.abs(np.bincount(bins, confidence - is_right)).sum() / len(bins))


def score_real_lens(
    depth_mm: np.ndarray,
    raw_mm: np.ndarray,
    samples_mm: np.ndarray,
    confidence: np.ndarray | None = None,
) -> RealLensScores:
    kept, limit = (depth_mm > 0) & (raw_mm > 0), limit_mm(samples_mm)
    count, miss = max(int(kept.sum()), 1), miss_mm(depth_mm, samples_mm)
    is_wrong = kept & (miss > limit)
    is_harmed = is_wrong & (miss_mm(raw_mm, samples_mm) <= limit / 2)
    calibration = doubted = None
    if confidence is not None and kept.any():
        calibration = _calibration_error(confidence[kept], ~is_wrong[kept])
        if is_harmed.any():
            doubted = 100 * float(
                np.mean(confidence[is_harmed] <= np.quantile(confidence[kept], 0.1))
            )
    return RealLensScores(
        flying_percent=100 * int((flying_points(depth_mm, samples_mm) & kept).sum()) / count,
        wrong_percent=100 * int(is_wrong.sum()) / count,
        mae_mm=float(miss[kept].sum(dtype=np.float64) / count),
        harmed_percent=100 * int(is_harmed.sum()) / count,
        kept_percent=100 * count / max(int((raw_mm > 0).sum()), 1),
        point_count=count,
        calibration_error=calibration,
        harmed_doubted_percent=doubted,
    )
