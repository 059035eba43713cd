"""The images in one loose file, and their units."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Iterator

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.formats.arrays import StoredArray
from masktof_cam.formats.images import read_image
from masktof_cam.frame import MAX_DEPTH_MM, check_image_size
from masktof_cam.sources.files import file_names
from masktof_cam.sources.options import SourceOptions

_RAW_CHANNELS = {"uint16": 1, "abcy16": 4, "abcy16s": 4}
_SATURATED_COUNT = 65535


def stated_mm_per_unit(options: SourceOptions) -> float | None:
    stated = options.depth_units
    if stated is None:
        return None
    try:
        mm_per_unit = float({"m": 1000, "mm": 1}.get(str(stated), stated))
    except ValueError:
        mm_per_unit = math.nan
    if not 0 < mm_per_unit < math.inf:
        raise UsageError(
            f"--depth-units takes m, mm or the millimetres in one count, not {stated!r}."
        )
    return mm_per_unit


def read_images(path: Path, options: SourceOptions) -> Iterator[np.ndarray]:
    if path.suffix.lower() in file_names.RAW_SUFFIXES:
        return (counts[..., 0] for counts in raw_buffers(path, options))
    if path.suffix.lower() == ".npy":
        return stored_images(StoredArray(path), path)
    image = read_image(path)
    if image.ndim == 3:
        if not (image[..., :3] == image[..., :1]).all():
            raise MaskTofError(f"{path} is a colour image. Depth and amplitude have one channel.")
        image = image[..., 0]
    return iter([image])


def raw_buffers(path: Path, options: SourceOptions) -> Iterator[np.ndarray]:
    layout, size = options.raw_format, options.size
    if layout not in _RAW_CHANNELS or size is None:
        raise MaskTofError(
            f"{path} has no header. Pass --size WIDTHxHEIGHT and --raw-format "
            f"{'|'.join(_RAW_CHANNELS)}."
        )
    shape = size[1], size[0], _RAW_CHANNELS[layout]
    count, extra = divmod(path.stat().st_size, 2 * math.prod(shape))
    if extra or not count:
        raise MaskTofError(
            f"{path} has {path.stat().st_size} bytes: not whole {size[0]} x {size[1]} {layout} "
            "frames. Check --size and --raw-format."
        )

    def buffers() -> Iterator[np.ndarray]:
        with path.open("rb") as stream:
            for _ in range(count):
                yield np.fromfile(stream, "<u2", math.prod(shape)).reshape(shape)

    return buffers()


def mm_per_unit_in_name(path: Path) -> float | None:
    stated = re.search(r"depth_(mm?)(?![a-z])", path.stem.lower())
    return {"mm": 1.0, "m": 1000.0}[stated[1]] if stated else None


def stored_images(array: StoredArray, path: Path) -> Iterator[np.ndarray]:
    if len(array.shape) not in (2, 3) or (
        len(array.shape) == 3 and array.shape[2] <= 4 < array.shape[0] / 8
    ):
        raise MaskTofError(
            f"{path} holds an array of shape {array.shape}; images are H x W or N x H x W."
        )
    check_image_size(array.shape[-1], array.shape[-2], path)
    return array.images()


def clean_depth_mm(depth: np.ndarray, mm_per_unit: float, path: Path) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        depth_mm = (depth.astype(np.float64) * mm_per_unit).astype(np.float32, order="C")
        usable = np.isfinite(depth_mm) & (depth_mm > 0)
    if depth.dtype.kind == "u" and depth.dtype.itemsize == 2:
        usable &= depth != _SATURATED_COUNT
    too_far = usable & (depth_mm > MAX_DEPTH_MM)
    if usable.any() and not 20 < np.median(depth_mm[usable]) <= MAX_DEPTH_MM:
        raise MaskTofError(
            f"The median depth in {path} would be {np.median(depth_mm[usable]):g} mm. "
            "Check its units (--depth-units)."
        )
    if too_far.any():
        warn(
            f"{path.name}: {int(too_far.sum())} points beyond {MAX_DEPTH_MM / 1000:g} m "
            "count as invalid."
        )
    depth_mm[~usable | too_far] = 0
    return depth_mm


def clean_amplitude(amplitude: np.ndarray | None) -> np.ndarray | None:
    if amplitude is None:
        return None
    if amplitude.dtype.kind == "u" and amplitude.dtype.itemsize <= 2:
        return np.ascontiguousarray(amplitude, np.uint16)
    with np.errstate(over="ignore"):
        return np.fmax(np.nan_to_num(amplitude.astype(np.float32, order="C"), posinf=0), 0)
