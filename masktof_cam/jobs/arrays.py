"""Bare arrays in, and bare arrays out."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Sequence

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.model_files import Model, load_model
from masktof_cam.frame import Frame, StreamInfo, check_image_size
from masktof_cam.optics.lens import Intrinsics, as_intrinsics
from masktof_cam.refine.refiner import Refiner

#: No camera measures so near, so a frame whose median is below this is in metres.
_LEAST_MEDIAN_MM = 20.0


def _image(array: Any, argument: str) -> np.ndarray:
    try:
        image = np.ma.filled(array, 0)
    except ValueError as error:
        raise MaskTofError(f"`{argument}` must be an H x W array of numbers.") from error
    if image.ndim != 2 or image.dtype.kind not in "iuf":
        raise MaskTofError(
            f"`{argument}` must be an H x W array of numbers, "
            f"not {image.dtype} of shape {image.shape}."
        )
    check_image_size(image.shape[1], image.shape[0], f"`{argument}`")
    return image


def _depth(array: Any, argument: str) -> np.ndarray:
    """Float32, with 0 in holes."""
    image = _image(array, argument)
    with np.errstate(invalid="ignore", over="ignore"):
        depth = image.astype(np.float32)
        is_hole = ~(np.isfinite(depth) & (depth > 0))
    if image.dtype.kind == "u" and image.itemsize == 2:
        is_hole |= image == 0xFFFF
    depth[is_hole] = 0
    return depth


def refine_depth(
    depth_mm: Any, amplitude: Any = None, *, model: str | Path = "open", **settings: Any
) -> np.ndarray:
    """An H x W depth image in millimetres, refined: float32, with 0 where there was no point.

    `amplitude` is of the same shape, on any linear scale. The settings are `Refiner`'s, such as
    `smoothing=0`. For a stream of frames, or for each point's confidence, use a `Refiner`.
    """
    frame = Frame(
        _depth(depth_mm, "depth_mm"), None if amplitude is None else _image(amplitude, "amplitude")
    )
    height, width = shape = frame.depth_mm.shape
    if frame.amplitude is not None and frame.amplitude.shape != shape:
        raise MaskTofError(
            f"`amplitude` has shape {frame.amplitude.shape}, and `depth_mm` {shape}."
        )
    if frame.valid.any() and (median := np.median(frame.depth_mm[frame.valid])) < _LEAST_MEDIAN_MM:
        raise MaskTofError(
            f"The median of `depth_mm` is {median:g}. If that is metres, multiply by 1000."
        )
    loaded = model if isinstance(model, Model) else load_model(model or "open")
    if loaded.info.mask is not None:
        raise MaskTofError(
            f"The model {loaded.name} is for the mask rig, and a bare array does not say where "
            "the mask lies. Use open or open-fast; or pass the `info` of an `open_source` with a "
            "calibration to a `Refiner`."
        )
    return Refiner(StreamInfo("depth_mm", width, height), loaded, **settings).refine(frame).depth_mm


def depth_to_points(
    depth: Any, intrinsics: Intrinsics | Sequence[float] | np.ndarray
) -> np.ndarray:
    """H x W x 3 float32 of x, y and z in the depth's own units, with NaN where there is no point.

    `intrinsics` is (fx, fy, cx, cy), with any of OpenCV's distortion terms after them.
    """
    z = _depth(depth, "depth")
    z[z == 0] = np.nan
    return np.dstack([*as_intrinsics(intrinsics).rays(z.shape[1], z.shape[0]).xy_mm(z), z])
