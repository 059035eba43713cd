"""Lens calibrations as ROS, OpenCV, Open3D and the Azure Kinect store them, or as a flag."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.text import read_text
from masktof_cam.optics.lens import Intrinsics

_MATRIX_KEYS = ("cameramatrix", "k", "intrinsicmatrix", "intrinsics", "mtx", "m")
_DISTORTION_KEYS = ("distortioncoefficients", "distcoeffs", "distortion", "dist", "d", "coeffs")
_TERMS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_MODELS = ("plumbbob", "rationalpolynomial", "none", "brownconrady", "")
#: Azure Kinect depth modes: image size to the binned sensor's side and the crop's corner.
_KINECT_MODES = {
    (640, 576): (1024, 192, 180),
    (320, 288): (512, 96, 90),
    (512, 512): (512, 0, 0),
    (1024, 1024): (1024, 0, 0),
}


def read_intrinsics(spec: str | Path, width: int, height: int) -> Intrinsics:
    """From a file or `fx,fy,cx,cy[,k1,k2,p1,p2,k3...]`, for an image of the given size."""
    try:
        if "," in str(spec) and not Path(spec).is_file():
            values = [float(part) for part in str(spec).split(",")]
            lens = intrinsics_from_values(np.array(values))
        else:
            lens = _from_document(_parse(read_text(Path(spec))), width, height)
    except (KeyError, IndexError, TypeError, ValueError, RecursionError, yaml.YAMLError) as error:
        reason = (
            f"it has no {error}"
            if isinstance(error, KeyError)
            else " ".join(str(error).split())[:200]
        )
        raise MaskTofError(f"Cannot read intrinsics from {spec}: {reason}.") from error
    if (
        not (-0.5 <= lens.cx <= width and -0.5 <= lens.cy <= height)
        or min(lens.fx, lens.fy) < width / 20
    ):
        raise MaskTofError(
            f"The intrinsics in {spec} are not in pixels of a {width} x {height} image: {lens}."
        )
    return lens


def intrinsics_from_values(values: np.ndarray) -> Intrinsics:
    """From a 3 x 3 matrix, or fx, fy, cx, cy and any distortion terms."""
    if values.shape == (3, 3):
        return _from_matrix(values, ())
    if values.size < 4:
        raise ValueError("four numbers are needed: fx,fy,cx,cy")
    fx, fy, cx, cy, *terms = (float(value) for value in values.ravel())
    return Intrinsics(fx, fy, cx, cy, tuple(terms))


def _parse(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        # OpenCV's directive and tags are not YAML; `ros2 topic echo` ends with a separator.
        plain = re.sub(r"^\s*%YAML.*$|!!opencv-[\w-]+", "", text, flags=re.M).expandtabs(4)
    try:
        return next(filter(None, yaml.load_all(plain, yaml.BaseLoader)), None)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise ValueError(f"line {line} is neither JSON nor YAML ({error.problem})") from error


def _fields(document: Any) -> dict[str, Any]:
    if not isinstance(document, dict):
        raise ValueError("it holds no named values")
    return {_plain(key): value for key, value in document.items()}


def _plain(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name).lower())


def _numbers(value: Any) -> np.ndarray:
    items = _fields(value)["data"] if isinstance(value, dict) else value
    if not isinstance(items, list) or len(items) > 16:
        raise ValueError("a matrix is not a short list of numbers")
    rows = [item if isinstance(item, list) else [item] for item in items]
    return np.array([float(number) for row in rows for number in row])


def _from_matrix(matrix: np.ndarray, terms: tuple[float, ...]) -> Intrinsics:
    if matrix[2, :2].any():  # Open3D and MATLAB store the transpose
        matrix = matrix.T
    if matrix[2].tolist() != [0, 0, 1] or matrix[1, 0] or abs(matrix[0, 1]) > 1e-3 * matrix[0, 0]:
        raise ValueError("the camera matrix is not [fx 0 cx, 0 fy cy, 0 0 1]")
    return Intrinsics(
        float(matrix[0, 0]), float(matrix[1, 1]), float(matrix[0, 2]), float(matrix[1, 2]), terms
    )


def _from_document(document: Any, width: int, height: int) -> Intrinsics:
    fields = _fields(document)
    if "calibrationinformation" in fields:
        return _from_kinect(fields["calibrationinformation"], width, height)
    for side, actual in (("width", width), ("height", height)):
        stated = float(fields.get("image" + side, fields.get(side, actual)))
        if stated != actual:
            raise ValueError(f"it is for a {side} of {stated:g} pixels, and the image has {actual}")
    if _plain(fields.get("distortionmodel", "")) not in _MODELS:
        raise ValueError(
            f"distortion model {fields['distortionmodel']!r} is not plumb_bob or "
            "rational_polynomial"
        )
    listed = next((fields[key] for key in _DISTORTION_KEYS if key in fields), None)
    terms = (
        np.array([float(fields.get(term, 0)) for term in _TERMS])
        if listed is None
        else _numbers(listed)
    )
    distortion = tuple(float(term) for term in np.trim_zeros(terms, "b"))
    if "fx" in fields:
        centre = ("ppx", "ppy") if "ppx" in fields else ("cx", "cy")
        fx, fy, cx, cy = (float(fields[key]) for key in ("fx", "fy", *centre))
        return Intrinsics(fx, fy, cx, cy, distortion)
    for key in _MATRIX_KEYS:
        if key in fields:
            return _from_matrix(_numbers(fields[key]).reshape(3, 3), distortion)
    raise ValueError("it has neither camera_matrix nor fx, fy, cx and cy")


def _from_kinect(calibration: dict[str, Any], width: int, height: int) -> Intrinsics:
    if (width, height) not in _KINECT_MODES:
        raise ValueError(f"no Azure Kinect depth mode is {width} x {height}")
    side, left, top = _KINECT_MODES[width, height]
    (camera,) = (entry for entry in calibration["Cameras"] if entry["Purpose"].endswith("Depth"))
    cx, cy, fx, fy, k1, k2, k3, k4, k5, k6, _, _, p2, p1 = map(
        float, camera["Intrinsics"]["ModelParameters"]
    )
    centre = cx * side - left - 0.5, cy * side - top - 0.5
    return Intrinsics(fx * side, fy * side, *centre, (k1, k2, p1, p2, k3, k4, k5, k6))
