"""What can be measured on real captures, which have no ground truth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Iterator

import cv2
import numpy as np

from masktof_cam.evaluation.planes import MIN_FLAT_POINTS, fitted_plane_mm, flat_regions
from masktof_cam.evaluation.surface_metrics import Board, normal_error_deg, smooth_parts
from masktof_cam.evaluation.thin_things import thin_lost_share
from masktof_cam.optics.lens import Rays

_AGREE_MM, _AGREE_SHARE = 50.0, 0.03
_SETTLED_DISSENT, _FAR_MOVE_MM = 3, 500.0
_STRAY_MM, _STRAY_MIN_NEIGHBOURS = 300.0, 6
_FLICKER_MM = 300.0
_SURFACE_STEP_SHARE, _LEAST_SURFACE_POINTS = 0.03, 100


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
    return (depth_mm > 0) & (agreeing >= 25 - _SETTLED_DISSENT)


def surface_points(depth_mm: np.ndarray) -> np.ndarray:
    """Those in a connected area of 100 or more, in which each 3 x 3 window spans under 3 %.

    Unlike settled points, these reach to one pixel from an edge, and no guard protects them.
    """
    span_mm = cv2.morphologyEx(depth_mm, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    is_even = span_mm < _SURFACE_STEP_SHARE * depth_mm
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(is_even.view(np.uint8), connectivity=4)
    return is_even & (boxes[:, cv2.CC_STAT_AREA] >= _LEAST_SURFACE_POINTS)[labels]


def isolated_strays(depth_mm: np.ndarray) -> np.ndarray:
    """Points over 300 mm from all of at least six neighbours, which agree to within 300 mm."""
    others = np.delete(np.stack(list(_around(depth_mm, 1))), 4, 0)
    nearest_mm, farthest_mm = np.where(others > 0, others, 1e9).min(0), others.max(0)
    is_apart = (depth_mm < nearest_mm - _STRAY_MM) | (depth_mm > farthest_mm + _STRAY_MM)
    is_surrounded = (others > 0).sum(0) >= _STRAY_MIN_NEIGHBOURS
    return (depth_mm > 0) & is_apart & is_surrounded & (farthest_mm - nearest_mm < _STRAY_MM)


def _flatness_mm(depth_mm: np.ndarray, region: np.ndarray) -> float:
    inside = region & (depth_mm > 0)
    if inside.sum() < 3:
        return 0.0
    return float(np.sqrt(np.mean(np.square(depth_mm - fitted_plane_mm(depth_mm, inside))[inside])))


def _normals_deg(depths_mm: np.ndarray, raw_mm: np.ndarray, rays: Rays | None) -> float | None:
    region = smooth_parts(raw_mm[-1])
    if rays is None or region.sum() < MIN_FLAT_POINTS:
        return None
    return normal_error_deg(depths_mm[-1], rays, region)


def _rim_ratio(depths_mm: np.ndarray, raw_mm: np.ndarray) -> float | None:
    board = Board.find(np.median(raw_mm, axis=0))
    before = sum(map(board.lip_points, raw_mm)) if board else 0
    return sum(map(board.lip_points, depths_mm)) / before if board and before else None


@dataclass(frozen=True)
class CaptureScores:
    flatness_mm: float | None  # RMS about the plane of the largest flat region
    noise_mm: float | None  # the median change from one frame to the next, as a sigma
    flicker_percent: float | None  # of points that change by over 300 mm
    settled_moved: int  # points that agreed with their window, and moved over 0.5 m
    strays: int  # of the raw frames' isolated strays, those that still are
    kept_percent: float
    normals_deg: float | None  # on the smooth parts of the last frame, if its lens is known
    rim_ratio: float | None  # the lip of a board, if one stands there, over the raw frames'
    thrown: int  # points of a large, even surface that moved over 0.5 m
    thin_lost_share: float | None  # of the crests in the raw frames' median, if it has any


def score_capture(
    depths_mm: np.ndarray, raw_mm: np.ndarray, rays: Rays | None = None
) -> CaptureScores:
    """From N x H x W sequences. Noise, flicker and thin things need a still scene."""
    region = next(flat_regions(raw_mm[0]), None)
    flatness_mm = noise_mm = flicker_percent = None
    if region is not None:
        flatness_mm = float(np.mean([_flatness_mm(depth_mm, region) for depth_mm in depths_mm]))
    # From the middle on, once a temporal filter has had some frames to go by.
    later_mm = depths_mm[(len(depths_mm) - 1) // 2 :]
    changes_mm = np.abs(np.diff(later_mm, axis=0))[(later_mm[1:] > 0) & (later_mm[:-1] > 0)]
    if changes_mm.size:
        noise_mm = float(np.median(changes_mm)) / (0.6745 * 2**0.5)
        flicker_percent = 100 * float(np.mean(changes_mm > _FLICKER_MM))
    moved = thrown = strays = 0
    for after, before in zip(depths_mm, raw_mm):
        has_gone = (after > 0) & (np.abs(after - before) > _FAR_MOVE_MM)
        moved += int((settled_points(before) & has_gone).sum())
        thrown += int((surface_points(before) & has_gone).sum())
        strays += int((isolated_strays(before) & isolated_strays(after)).sum())
    kept_percent = 100 * float((depths_mm > 0).sum() / max((raw_mm > 0).sum(), 1))
    return CaptureScores(
        flatness_mm,
        noise_mm,
        flicker_percent,
        moved,
        strays,
        kept_percent,
        _normals_deg(depths_mm, raw_mm, rays),
        _rim_ratio(depths_mm, raw_mm),
        thrown,
        thin_lost_share(depths_mm, raw_mm),
    )
