"""The paper's real-world test: the points between a flat target and the wall behind it."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.optics.lens import large_regions

_ON_PLANE_MM = 10.0
_MIN_GAP_MM = 50.0
_MIN_SHARE = 0.02
_MAX_TILT_DEG = 25.0
_SAMPLE_POINTS, _TRIALS = 6000, 400
#: Points this far from the target's outline cannot be its flying pixels.
_RIM_PX = 20


def _largest_plane(
    points_mm: np.ndarray, like: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray | None:
    """(a, b, c) of z = a x + b y + c, facing the camera, and near parallel to `like` if given."""
    if len(points_mm) < _SAMPLE_POINTS * _MIN_SHARE:
        return None
    design, depth_mm = np.c_[points_mm[:, :2], np.ones(len(points_mm))], points_mm[:, 2]
    triples = rng.integers(len(points_mm), size=(_TRIALS, 3))
    planes = (np.linalg.pinv(design[triples]) @ depth_mm[triples, None])[..., 0]
    tilts = np.hypot(*(planes[:, :2] - (0 if like is None else like[:2])).T)
    planes = planes[tilts < (1 if like is None else np.tan(np.radians(_MAX_TILT_DEG)))]
    support = np.abs(planes @ design.T - depth_mm) < _ON_PLANE_MM
    if not len(planes) or support.sum(axis=1).max() < _SAMPLE_POINTS * _MIN_SHARE:
        return None
    on_plane = support[support.sum(axis=1).argmax()]
    for _ in range(3):
        plane = np.linalg.lstsq(design[on_plane], depth_mm[on_plane], rcond=None)[0]
        on_plane = np.abs(design @ plane - depth_mm) < _ON_PLANE_MM
    return plane


def _behind_mm(points_mm: np.ndarray, plane: np.ndarray) -> np.ndarray:
    return points_mm[..., 2] - points_mm[..., :2] @ plane[:2] - plane[2]


@dataclass(frozen=True)
class TargetAndWall:
    target: np.ndarray
    wall: np.ndarray
    near_target: np.ndarray  # H x W: the pixels that are counted
    gap_mm: float

    @classmethod
    def find(cls, points_mm: np.ndarray, origin: object) -> TargetAndWall:
        """From one H x W x 3 frame, with z = 0 in holes."""
        rng, valid = np.random.default_rng(0), points_mm[..., 2] > 0
        sample = rng.permutation(points_mm[valid])[:_SAMPLE_POINTS].astype(np.float64)
        first = _largest_plane(sample, None, rng)
        second = (
            None
            if first is None
            else _largest_plane(sample[np.abs(_behind_mm(sample, first)) > _MIN_GAP_MM], first, rng)
        )
        if first is None or second is None:
            raise MaskTofError(
                f"{origin} does not show two planes. "
                f"Face a flat target at least {_MIN_GAP_MM:g} mm before a wall."
            )
        target, wall = sorted((first, second), key=lambda plane: plane[2])
        on_target = valid & (np.abs(_behind_mm(points_mm, target)) < 2 * _ON_PLANE_MM)
        solid = cv2.morphologyEx(
            on_target.view(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8)
        )
        if not solid.any():
            raise MaskTofError(
                f"The nearer plane in {origin} is only scattered points, not a target."
            )
        solid = large_regions(solid).view(np.uint8)
        near_target = cv2.dilate(solid, np.ones((2 * _RIM_PX + 1,) * 2, np.uint8)) > 0
        return cls(
            target, wall, near_target, float(-np.median(_behind_mm(points_mm[on_target], wall)))
        )

    def between(self, points_mm: np.ndarray, margin_mm: float) -> np.ndarray:
        """The pixels around the target whose points are clear of both planes."""
        behind_target = _behind_mm(points_mm, self.target) > margin_mm
        before_wall = _behind_mm(points_mm, self.wall) < -margin_mm
        return self.near_target & (points_mm[..., 2] > 0) & behind_target & before_wall
