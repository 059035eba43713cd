"""The arrays in one loose file: images of depth or of x, y and z, or a list of points."""

from __future__ import annotations

import itertools
import math
import re
from pathlib import Path
from typing import Iterator

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.arrays import MAX_UNSTREAMED_BYTES, StoredArray
from masktof_cam.formats.csv_images import read_table
from masktof_cam.formats.images import read_image
from masktof_cam.frame import MAX_SIDE_PX, check_image_size, is_point_list
from masktof_cam.sources.data_checks import check_not_correlations
from masktof_cam.sources.files import file_names
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.reading import Units

#: Type and channels.
_RAW_LAYOUTS = {
    "abcy16": ("<u2", 4),
    "abcy16s": ("<u2", 4),
    "abc16": ("<u2", 3),
    "abc16s": ("<u2", 3),
    "abc32f": ("<f4", 3),
    "uint16": ("<u2", 1),
    "int16": ("<i2", 1),
    "float32": ("<f4", 1),
    "float64": ("<f8", 1),
}


def read_images(path: Path, options: SourceOptions) -> Iterator[np.ndarray]:
    suffix = path.suffix.lower()
    if suffix in file_names.RAW_SUFFIXES:
        return raw_buffers(path, options)
    if suffix == ".npy":
        return stored_images(StoredArray(path), path)
    if suffix in file_names.TABLE_SUFFIXES:
        return iter([read_table(path)])
    image = read_image(path)
    if image.ndim == 3 and (image[..., :3] == image[..., :1]).all():
        image = image[..., 0]
    if image.ndim == 2:
        return iter([image])
    if image.dtype.itemsize == 1 or suffix == ".png" or image.shape[2] < 3:
        raise MaskTofError(f"{path} is a colour image. Depth and amplitude have one channel.")
    # OpenCV reverses the first three channels, so files that it wrote hold z first.
    with np.errstate(invalid="ignore"):
        is_z_last = (image[..., 2] < 0).sum() < (image[..., 0] < 0).sum()
    return iter([image if is_z_last else image[..., [2, 1, 0, 3][: image.shape[2]]]])


def raw_buffers(path: Path, options: SourceOptions) -> Iterator[np.ndarray]:
    layout, size = options.raw_format, options.size
    if layout not in _RAW_LAYOUTS or size is None:
        raise MaskTofError(
            f"{path} has no header. Pass --size WIDTHxHEIGHT and --raw-format "
            f"{'|'.join(_RAW_LAYOUTS)}."
        )
    dtype, channels = _RAW_LAYOUTS[layout]
    shape = (size[1], size[0], channels) if channels > 1 else (size[1], size[0])
    count, extra = divmod(path.stat().st_size, np.dtype(dtype).itemsize * math.prod(shape))
    if extra or not count:
        raise MaskTofError(
            f"{path} has {path.stat().st_size} bytes: not whole {size[0]} x {size[1]} {layout} "
            "frames. Check --size and --raw-format."
        )

    def buffers() -> Iterator[np.ndarray]:
        with path.open("rb") as stream:
            for _ in range(count):
                yield np.fromfile(stream, dtype, math.prod(shape)).reshape(shape)

    return buffers()


def units_in_name(path: Path) -> Units | None:
    stated = re.findall(r"depth_(mm?)(?![a-z])", path.stem.lower())
    return Units({"mm": 1.0, "m": 1000.0}[stated[-1]], "its name") if stated else None


def as_point_list(table: np.ndarray) -> np.ndarray | None:
    """A view with one row for each point, if that is what the array is."""
    table = table[:, 0] if table.ndim == 3 and table.shape[1] == 1 else table
    table = table[0] if table.ndim == 3 and len(table) == 1 else table
    return next((each for each in (table, table.T) if is_point_list(each.shape)), None)


def holds_point_list(array: StoredArray) -> bool:
    return array.size > 0 and as_point_list(np.broadcast_to(0, array.shape)) is not None


def stored_images(array: StoredArray, path: Path) -> Iterator[np.ndarray]:
    shape = array.shape
    if holds_point_list(array):
        return iter(
            [array.read(min(4 * MAX_SIDE_PX**2, MAX_UNSTREAMED_BYTES // array.dtype.itemsize))]
        )
    if len(shape) > 2 and shape[-3] == 4 and min(shape[-2:]) > 4:
        check_image_size(shape[-1], shape[-2], path)
        for planes in itertools.islice(array.images(3), 1) if len(shape) < 6 else ():
            check_not_correlations(planes, path)
    has_channels = len(shape) == 4 or (
        len(shape) == 3 and shape[2] <= 4 and (shape[0] > 32 or min(shape[:2]) > 8)
    )
    if not 2 <= len(shape) <= 4 or (has_channels and shape[-1] not in (1, 3, 4)):
        raise MaskTofError(
            f"{path} holds an array of shape {shape}. Images are H x W, or H x W x 1, 3 or 4; "
            "a sequence has N in front."
        )
    height, width = shape[-3:-1] if has_channels else shape[-2:]
    check_image_size(width, height, path)
    if has_channels:
        return (image[..., 0] if shape[-1] == 1 else image for image in array.images(3))
    if len(shape) == 3 and shape[0] in (3, 4) and array.dtype.kind in "if":
        return _frames_or_planes(array)
    return array.images(2)


def _frames_or_planes(array: StoredArray) -> Iterator[np.ndarray]:
    """Three frames of depth, or planes of x, y and z: only x and y take many values below 0."""
    images = list(array.images(2))
    with np.errstate(invalid="ignore"):
        are_planes = all(len(np.unique(plane[plane < 0])) > 8 for plane in images[:2])
    yield from [np.dstack(images)] if are_planes else images
