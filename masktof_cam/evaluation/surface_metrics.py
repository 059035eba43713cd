"""What a user sees in a shaded surface, and a mean error hides: stripes, lips and lost detail."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from masktof_cam.evaluation.planes import (
    MIN_FLAT_POINTS,
    fitted_plane_mm,
    flat_regions,
    largest_part,
)
from masktof_cam.optics.lens import Rays

_SURROUNDINGS_PX = 9
_SMOOTH_SHARE = 0.03
_RIM_PX, _LIP_MM, _LEAST_GAP_MM = 2, 60.0, 300.0


def _square(radius_px: int) -> np.ndarray:
    return np.ones((2 * radius_px + 1,) * 2, np.uint8)


def normals(depth_mm: np.ndarray, rays: Rays) -> np.ndarray:
    """H x W x 3, of no set length, from the next point down and across.

    Differences between opposite neighbours would be blind to stripes that are one pixel wide.
    """
    depth_mm = depth_mm.astype(np.float64)
    points_mm = np.dstack([*rays.xy_mm(depth_mm), depth_mm])
    down, across = np.diff(points_mm, axis=0)[:, :-1], np.diff(points_mm, axis=1)[:-1]
    return np.pad(np.cross(down, across), ((0, 1), (0, 1), (0, 0)), mode="edge")


def smooth_parts(raw_mm: np.ndarray) -> np.ndarray:
    """Pixels whose surroundings hold no hole, and no step of 3 % between neighbours."""
    step_mm = cv2.morphologyEx(raw_mm, cv2.MORPH_GRADIENT, _square(1))
    is_even = (step_mm < _SMOOTH_SHARE * raw_mm).view(np.uint8)
    return cv2.erode(is_even, _square(_SURROUNDINGS_PX // 2 + 1), borderValue=(0,)) > 0


def normal_error_deg(depth_mm: np.ndarray, rays: Rays, region: np.ndarray) -> float:
    """The median angle between a pixel's normal and that of its 9 x 9 surroundings."""
    own = normals(depth_mm, rays)
    own, around = own[region], cv2.blur(own, (_SURROUNDINGS_PX,) * 2)[region]
    angles = np.arctan2(np.linalg.norm(np.cross(own, around), axis=1), (own * around).sum(1))
    return float(np.degrees(np.median(angles)))


@dataclass(frozen=True)
class Board:
    """A flat thing that stands before its surroundings."""

    plane_mm: np.ndarray
    face: np.ndarray
    rim: np.ndarray  # within 2 px of its outline, where there is a gap behind it
    half_gap_mm: np.ndarray

    @classmethod
    def find(cls, raw_mm: np.ndarray) -> Board | None:
        """The first flat region with a gap behind most of its outline."""
        smooth_mm = cv2.medianBlur(raw_mm, 3)
        behind_mm = cv2.dilate(smooth_mm, _square(2 * _RIM_PX))
        for region in flat_regions(raw_mm):
            plane_mm = fitted_plane_mm(raw_mm, region & (raw_mm > 0))
            is_near = cv2.dilate(region.view(np.uint8), _square(12)) > 0
            on_plane = largest_part(is_near & (np.abs(smooth_mm - plane_mm) < _LIP_MM))
            face = cv2.morphologyEx(on_plane.view(np.uint8), cv2.MORPH_CLOSE, _square(_RIM_PX))
            outline = cv2.morphologyEx(face, cv2.MORPH_GRADIENT, _square(_RIM_PX)) > 0
            rim = outline & (behind_mm - plane_mm > _LEAST_GAP_MM)
            if face.sum() >= MIN_FLAT_POINTS and rim.sum() > 0.5 * outline.sum():
                return cls(plane_mm, face > 0, rim, (behind_mm - plane_mm) / 2)
        return None

    def lip_points(self, depth_mm: np.ndarray) -> int:
        """On the rim, those on the board's side of the gap that are over 60 mm from its plane."""
        behind_mm = depth_mm - self.plane_mm
        is_lip = (np.abs(behind_mm) > _LIP_MM) & (behind_mm < self.half_gap_mm)
        return int((is_lip & self.rim & (depth_mm > 0)).sum())
