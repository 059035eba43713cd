"""What can be measured on real captures, which have no ground truth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Iterator

import cv2
import numpy as np

_AGREE_MM, _AGREE_SHARE = 50.0, 0.03
_SETTLED_AGREEING, _FAR_MOVE_MM = 22, 500.0
_STRAY_MM, _STRAY_MIN_NEIGHBOURS = 300.0, 6
_FLICKER_MM = 300.0
_MIN_FLAT_POINTS = 1000


def _around(depth_mm: np.ndarray, radius_px: int) -> Iterator[np.ndarray]:
    """Each shift of the image within a window, its own place included."""
    height, width = depth_mm.shape
    padded = np.pad(depth_mm, radius_px)
    for row, column in np.ndindex(2 * radius_px + 1, 2 * radius_px + 1):
        yield padded[row : row + height, column : column + width]


def settled_points(depth_mm: np.ndarray) -> np.ndarray:
    """Those within 50 mm, or 3 %, of at least 22 points of their 5 x 5 window."""
    tolerance_mm = np.maximum(_AGREE_MM, _AGREE_SHARE * depth_mm)
    agreeing = sum(np.abs(other - depth_mm) <= tolerance_mm for other in _around(depth_mm, 2))
    return (depth_mm > 0) & (agreeing >= _SETTLED_AGREEING)


def isolated_strays(depth_mm: np.ndarray) -> np.ndarray:
    """Points over 300 mm from all of at least six neighbours, which agree to within 300 mm."""
    others = np.delete(np.stack(list(_around(depth_mm, 1))), 4, 0)
    nearest_mm, farthest_mm = np.where(others > 0, others, 1e9).min(0), others.max(0)
    is_apart = (depth_mm < nearest_mm - _STRAY_MM) | (depth_mm > farthest_mm + _STRAY_MM)
    is_surrounded = (others > 0).sum(0) >= _STRAY_MIN_NEIGHBOURS
    return (depth_mm > 0) & is_apart & is_surrounded & (farthest_mm - nearest_mm < _STRAY_MM)


def _plane_terms(shape: tuple[int, ...]) -> np.ndarray:
    """Through a pinhole, one over a plane's depth is linear in these."""
    rows, columns = np.indices(shape) / max(shape)
    return np.dstack([columns, rows, np.ones(shape)])


def largest_flat_region(depth_mm: np.ndarray) -> np.ndarray | None:
    """The largest connected area within 2 % of one plane, less a rim of 5 px."""
    smooth_mm, terms = cv2.medianBlur(depth_mm, 5), _plane_terms(depth_mm.shape)
    valid, rng = smooth_mm > 0, np.random.default_rng(0)
    if valid.sum() < _MIN_FLAT_POINTS:
        return None
    chosen = rng.permutation(int(valid.sum()))[:3000]
    design, sample_mm = terms[valid][chosen], smooth_mm[valid][chosen]
    triples = rng.integers(len(chosen), size=(600, 3))
    planes = (np.linalg.pinv(design[triples]) @ (1 / sample_mm[triples, None]))[..., 0]
    plane = planes[(np.abs(planes @ design.T * sample_mm - 1) < 0.02).sum(1).argmax()]
    on_plane = (np.abs(terms @ plane * smooth_mm - 1) < 0.02).view(np.uint8)
    closed = cv2.morphologyEx(on_plane, cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))
    inner = cv2.erode(closed, np.ones((11, 11), np.uint8))
    _, labels, statistics, _ = cv2.connectedComponentsWithStats(inner)
    areas = statistics[1:, cv2.CC_STAT_AREA]
    return labels == 1 + areas.argmax() if areas.max(initial=0) >= _MIN_FLAT_POINTS else None


def _flatness_mm(depth_mm: np.ndarray, region: np.ndarray) -> float:
    inside = region & (depth_mm > 0)
    design, z_mm = _plane_terms(depth_mm.shape)[inside], depth_mm[inside].astype(np.float64)
    if len(z_mm) < 3:
        return 0.0
    plane = np.linalg.lstsq(design * z_mm[:, None], np.ones(len(z_mm)), rcond=None)[0]
    return float(np.sqrt(np.mean(np.square(z_mm - 1 / (design @ plane)))))


@dataclass(frozen=True)
class CaptureScores:
    flatness_mm: float | None  # RMS about the plane of the largest flat region
    noise_mm: float | None  # the median change from one frame to the next, as a sigma
    flicker_percent: float | None  # of points that change by over 300 mm
    settled_moved: int  # points that agreed with their window, and moved over 0.5 m
    strays: int  # of the raw frames' isolated strays, those that still are
    kept_percent: float


def score_capture(depths_mm: np.ndarray, raw_mm: np.ndarray) -> CaptureScores:
    """From N x H x W sequences. Noise and flicker mean something only if the scene is still."""
    region = largest_flat_region(raw_mm[0])
    flatness_mm = noise_mm = flicker_percent = None
    if region is not None:
        flatness_mm = float(np.mean([_flatness_mm(depth_mm, region) for depth_mm in depths_mm]))
    # From the middle on, once a temporal filter has had some frames to go by.
    later_mm = depths_mm[(len(depths_mm) - 1) // 2 :]
    changes_mm = np.abs(np.diff(later_mm, axis=0))[(later_mm[1:] > 0) & (later_mm[:-1] > 0)]
    if changes_mm.size:
        noise_mm = float(np.median(changes_mm)) / (0.6745 * 2**0.5)
        flicker_percent = 100 * float(np.mean(changes_mm > _FLICKER_MM))
    moved = strays = 0
    for after, before in zip(depths_mm, raw_mm):
        moved += int(
            (settled_points(before) & (after > 0) & (np.abs(after - before) > _FAR_MOVE_MM)).sum()
        )
        strays += int((isolated_strays(before) & isolated_strays(after)).sum())
    kept_percent = 100 * float((depths_mm > 0).sum() / max((raw_mm > 0).sum(), 1))
    return CaptureScores(flatness_mm, noise_mm, flicker_percent, moved, strays, kept_percent)
