"""Scene folders with ground truth: the 4D Light Field Benchmark's and Middlebury's layouts."""

from __future__ import annotations

import configparser
import re
from pathlib import Path

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.images import read_image
from masktof_cam.formats.text import read_text
from masktof_cam.optics.views import CENTRE_VIEW, VIEW_COUNT
from masktof_cam.simulation.lightfield import (
    LightField,
    ViewWarper,
    fill_with_lowest,
    light_from_brightness,
    warp_light_field,
)
from masktof_cam.simulation.solids import Surfaces

_FAR_MM = 1000.0
_MARKERS = ("parameters.cfg", "calib.txt")


def find_scene_folders(path: Path) -> list[Path]:
    """The folder itself if it is a scene, else the scenes below it."""
    folders = sorted({found.parent for marker in _MARKERS for found in path.rglob(marker)})
    if not folders:
        raise MaskTofError(
            f"{path} holds no scene. A scene folder has parameters.cfg (4D Light Field Benchmark) "
            "or calib.txt (Middlebury). To score a real sequence, run "
            "`masktof-cam evaluate --capture SOURCE`."
        )
    return folders


def load_scene(folder: Path) -> LightField:
    """Read a scene, scaled so that its 99.9th percentile of depth is 1 m."""
    if (folder / "parameters.cfg").exists():
        return _load_benchmark(folder)
    return _load_middlebury(folder)


def _read_colors(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    image = read_image(path, cv2.IMREAD_COLOR)
    if image.shape[:2] != shape:
        raise MaskTofError(f"{path} is not the size of the scene's disparity map.")
    return image[..., ::-1].astype(np.float32) / 255


def _read_light(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    return light_from_brightness(_read_colors(path, shape))


def _load_benchmark(folder: Path) -> LightField:
    config = configparser.ConfigParser(interpolation=None)
    try:
        config.read_string(read_text(folder / "parameters.cfg"))
        focal_mm = config.getfloat("intrinsics", "focal_length_mm")
        sensor_mm = config.getfloat("intrinsics", "sensor_size_mm")
        baseline_mm = config.getfloat("extrinsics", "baseline_mm")
        focus_m = config.getfloat("extrinsics", "focus_distance_m")
    except (configparser.Error, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise MaskTofError(f"{folder / 'parameters.cfg'} cannot be used: {reason}") from error
    disparity = read_image(folder / "gt_disp_lowres.pfm")
    per_px = 1000 * sensor_mm / (baseline_mm * focal_mm * max(disparity.shape))
    centre_m = 1 / (per_px * disparity + 1 / focus_m)
    centre_light = _read_light(folder / f"input_Cam{CENTRE_VIEW:03d}.png", disparity.shape)
    warper = ViewWarper(centre_m, disparity)
    depth_m = np.empty((VIEW_COUNT, *disparity.shape), np.float32)
    light = np.empty_like(depth_m)
    for view in range(VIEW_COUNT):
        seen = warper.seen_by(view)
        own_depth = folder / f"gt_depth_lowres_Cam{view:03d}.pfm"
        own_image = folder / f"input_Cam{view:03d}.png"
        depth_m[view] = read_image(own_depth) if own_depth.exists() else centre_m.ravel()[seen]
        light[view] = (
            _read_light(own_image, seen.shape) if own_image.exists() else centre_light.ravel()[seen]
        )
    depth_m *= _FAR_MM / np.percentile(depth_m[CENTRE_VIEW], 99.9)
    every_point = np.arange(light.size, dtype=np.int32).reshape(light.shape)
    return LightField(depth_m.ravel(), light.ravel(), every_point)


def _calibration_value(folder: Path, name: str, example: str) -> float:
    path = folder / "calib.txt"
    end = r"\s" if example.startswith("[") else r"\s*$"
    match = re.search(rf"{name}\s*=\s*\[?\s*(-?\d+(?:\.\d*)?){end}", read_text(path), re.M)
    if match is None:
        raise MaskTofError(f"{path} has no line like '{name}={example}'.")
    return float(match[1])


def _read_disparity(folder: Path) -> np.ndarray:
    """Unknown disparity is +inf."""
    path = folder / "disp0GT.pfm"
    disparity = read_image(path if path.exists() else folder / "disp0.pfm")
    return np.where(np.isfinite(disparity), disparity, np.inf)


def _load_middlebury(folder: Path) -> LightField:
    offset_px, disparity = _calibration_value(folder, "doffs", "31.34"), _read_disparity(folder)
    light = _read_light(folder / "im0.png", disparity.shape)
    height, width = disparity.shape
    crop = np.s_[: min(height, 480) // 16 * 16, : min(width, 640) // 16 * 16]
    disparity = fill_with_lowest(disparity[crop])
    depth = 1 / (disparity + offset_px)
    low, high = np.percentile(disparity, [1, 99])
    per_view_px = np.clip((disparity - low) / max(high - low, 1e-6) * 3 - 1.5, -2, 2)
    return warp_light_field(depth * _FAR_MM / np.percentile(depth, 99.9), light[crop], per_view_px)


def load_room(folder: Path) -> Surfaces | None:
    """A Middlebury scene at its true size, 2 x 2 samples a pixel; None for other layouts."""
    if not (folder / "calib.txt").exists():
        return None
    disparity = fill_with_lowest(_read_disparity(folder))
    red = _read_colors(folder / "im0.png", disparity.shape)[..., 0]
    focal_px = _calibration_value(folder, "cam0", "[999.4 0 294.2; ...]")
    baseline_mm = _calibration_value(folder, "baseline", "193.0")
    depth_mm = baseline_mm * focal_px / (disparity + _calibration_value(folder, "doffs", "31.34"))
    even = np.s_[: len(red) // 2 * 2, : red.shape[1] // 2 * 2]
    return Surfaces(depth_mm[even], 0.2 + 0.7 * red[even], 2)
