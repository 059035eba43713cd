"""The filters that users have today. Each returns the pixels that it keeps."""

from __future__ import annotations

import cv2
import numpy as np

from masktof_cam.errors import import_extra
from masktof_cam.optics.lens import Rays

_WINDOW = np.ones((3, 3), np.uint8)
_JUMP_MM = 20.0
_MIN_RAY_ANGLE_DEG = 10.0
_NEIGHBOURS, _DEVIATIONS = 20, 2.0


def _gaps_mm(depth_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each pixel lies behind the nearest, and before the farthest, of its 3 x 3 window."""
    nearest = cv2.erode(np.where(depth_mm > 0, depth_mm, np.float32(1e9)), _WINDOW)
    return depth_mm - nearest, cv2.dilate(depth_mm, _WINDOW) - depth_mm


def jump_filter(depth_mm: np.ndarray) -> np.ndarray:
    """Like the Helios2's own: deletes a pixel over 20 mm from any of its eight neighbours."""
    return (depth_mm > 0) & (np.maximum(*_gaps_mm(depth_mm)) <= _JUMP_MM)


def freenect2_filter(depth_mm: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    """libfreenect2's edge rule, without its bilateral stage and range limits."""
    behind, before = _gaps_mm(depth_mm)
    light = amplitude.astype(np.float64)
    mean = cv2.blur(light, (3, 3))
    spread = np.sqrt(np.maximum(cv2.blur(light * light, (3, 3)) - mean * mean, 0)) / np.maximum(
        mean, 50
    )
    return (depth_mm > 0) & ~(
        (behind > 50) & (before > 30) & (np.maximum(behind, before) > 100) & (spread >= 0.05)
    )


def _points_mm(depth_mm: np.ndarray, rays: Rays) -> np.ndarray:
    return np.dstack([*rays.xy_mm(depth_mm), depth_mm])


def ray_angle_filter(depth_mm: np.ndarray, rays: Rays) -> np.ndarray:
    """Deletes a pixel if the line to one of its four neighbours is within 10 degrees of its ray."""
    points, valid = _points_mm(depth_mm, rays), depth_mm > 0
    kept = valid.copy()
    for one, other in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        step, ray = points[one] - points[other], points[one]
        lengths = np.linalg.norm(step, axis=-1) * np.linalg.norm(ray, axis=-1)
        grazing = np.abs((step * ray).sum(axis=-1)) > lengths * np.cos(
            np.radians(_MIN_RAY_ANGLE_DEG)
        )
        grazing &= valid[one] & valid[other]
        kept[one] &= ~grazing
        kept[other] &= ~grazing
    return kept


def statistical_filter(depth_mm: np.ndarray, rays: Rays) -> np.ndarray:
    """Open3D's statistical outlier removal, with 20 neighbours and 2 deviations."""
    open3d = import_extra("open3d", "open3d")
    valid = np.flatnonzero(depth_mm > 0)
    points = _points_mm(depth_mm, rays).reshape(-1, 3)[valid].astype(np.float64)
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    kept = np.zeros(depth_mm.shape, bool)
    kept.flat[valid[cloud.remove_statistical_outlier(_NEIGHBOURS, _DEVIATIONS)[1]]] = True
    return kept
