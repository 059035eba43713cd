"""The paper's real-world test: the points between a flat target and the wall behind it."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.evaluation.surface_metrics import Board
from masktof_cam.optics.lens import large_regions
from masktof_cam.refine.repeats import repeat_factor

_ON_PLANE_MM = 10.0
_MIN_GAP_MM = 50.0
_MIN_SHARE = 0.02
_MAX_TILT_DEG = 25.0
_SAMPLE_POINTS, _TRIALS = 6000, 400
#: Points this far from the target's outline cannot be its flying pixels.
_RIM_PX = 20
_LEAST_WALL_SHARE = 0.4
#: In a room: how far mixing reaches, and the noise of the target and of what lies behind it.
_MIXED_PX, _NOISE_MEDIANS, _ROOM_NOISE_SHARE = 3, 4.5, 0.02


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
    def find(cls, points_mm: np.ndarray) -> TargetAndWall | None:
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
            return None
        target, wall = sorted((first, second), key=lambda plane: plane[2])
        on_target = valid & (np.abs(_behind_mm(points_mm, target)) < 2 * _ON_PLANE_MM)
        solid = cv2.morphologyEx(
            on_target.view(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8)
        )
        if not solid.any():
            return None
        solid = large_regions(solid).view(np.uint8)
        near_target = cv2.dilate(solid, np.ones((2 * _RIM_PX + 1,) * 2, np.uint8)) > 0
        return cls(
            target, wall, near_target, float(-np.median(_behind_mm(points_mm[on_target], wall)))
        )

    @property
    def target_mm(self) -> float:
        return float(self.target[2])

    def misses_mm(self, points_mm: np.ndarray) -> np.ndarray:
        """How far each point between the planes is from the closer one; 0 for any other."""
        behind_target_mm = _behind_mm(points_mm, self.target)
        return np.minimum(behind_target_mm, -_behind_mm(points_mm, self.wall)).clip(0)


@dataclass(frozen=True)
class TargetAndRoom:
    """With no flat wall, what the raw frames show beyond the target's rim stands for one."""

    #: Stacked images: the two ends of the target's depth, noise included, and of the room's.
    ends_mm: np.ndarray
    near_target: np.ndarray
    gap_mm: float
    target_mm: float

    @classmethod
    def find(cls, raw_mm: np.ndarray) -> TargetAndRoom | None:
        """From N x H x W frames of a still scene."""
        factor = repeat_factor(raw_mm[0])
        raw_mm = raw_mm[:, ::factor, ::factor]
        median_mm = np.ascontiguousarray(np.median(raw_mm, axis=0))
        if (board := Board.find(median_mm)) is None:
            return None
        noise_mm = _NOISE_MEDIANS * np.median(np.abs(raw_mm - board.plane_mm)[:, board.face])
        rim = cv2.dilate(board.face.view(np.uint8), np.ones((2 * _MIXED_PX + 1,) * 2, np.uint8))
        room_mm = cv2.medianBlur(median_mm, 3) * (rim == 0)
        window = np.ones((6 * _MIXED_PX + 1,) * 2, np.uint8)
        near_mm = cv2.erode(np.where(room_mm > 0, room_mm, np.float32(np.inf)), window)
        far_mm = cv2.dilate(room_mm, window)
        counted = board.rim & (far_mm > 0)
        ends_mm = np.stack(
            [
                *(board.plane_mm + sign * noise_mm for sign in (-1, 1)),
                near_mm * (1 - _ROOM_NOISE_SHARE),
                far_mm * (1 + _ROOM_NOISE_SHARE),
            ]
        )
        ends_mm, at_full_size = (
            each.repeat(factor, -2).repeat(factor, -1) for each in (ends_mm, counted)
        )
        gap_mm, target_mm = (far_mm - board.plane_mm)[counted], board.plane_mm[board.face]
        return cls(ends_mm, at_full_size, float(np.median(gap_mm)), float(np.median(target_mm)))

    def misses_mm(self, points_mm: np.ndarray) -> np.ndarray:
        """From the closer surface. Across metres, mixed pixels also land before the target."""
        depth_mm, ends_mm = points_mm[..., 2], self.ends_mm
        on_target, on_room = depth_mm.clip(*ends_mm[:2]), depth_mm.clip(*ends_mm[2:])
        return np.minimum(np.abs(depth_mm - on_target), np.abs(depth_mm - on_room))


def find_target(
    points_mm: np.ndarray, raw_mm: np.ndarray, origin: object
) -> TargetAndWall | TargetAndRoom:
    """From the points of the first frame, and the depths of all."""
    if planes := TargetAndWall.find(points_mm):
        on_wall = np.abs(_behind_mm(points_mm, planes.wall)) < 2 * _ON_PLANE_MM
        behind = _behind_mm(points_mm, planes.target) > _MIN_GAP_MM
        if on_wall[planes.near_target & behind].mean() > _LEAST_WALL_SHARE:
            return planes
    if (in_a_room := TargetAndRoom.find(raw_mm)) is not None:
        warn(
            f"{origin} has no flat wall behind its target. Points on the target's rim are held "
            "against the raw points beyond it, and --margin-mm adds to the noise of both."
        )
    if found := in_a_room or planes:
        return found
    raise MaskTofError(
        f"{origin} does not show two planes, or a board that stands clear of a room. "
        f"Face a flat target at least {_MIN_GAP_MM:g} mm before a wall."
    )
