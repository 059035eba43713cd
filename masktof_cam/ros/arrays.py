"""Decoded sensor_msgs, from a bag or rclpy, as arrays and back. Sizes are checked first."""

from __future__ import annotations

import struct
from typing import Any

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.image_edits import with_pixels
from masktof_cam.formats.images import decode_image
from masktof_cam.formats.stored_depth import DepthCoding
from masktof_cam.frame import MAX_SIDE_PX, check_image_size
from masktof_cam.ros.rvl import decode_rvl, encode_rvl

_DTYPE_OF_ENCODING = {
    "16uc1": "u2",
    "mono16": "u2",
    "16sc1": "i2",
    "32fc1": "f4",
    "64fc1": "f8",
    "mono8": "u1",
    "8uc1": "u1",
}
_DTYPE_OF_FIELD = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), start=1))
#: Before a compressedDepth's image: a format number, and A and B of depth = A / (value - B).
_DEPTH_CODING = struct.Struct("<iff")


def stamp_ns(message: Any) -> int:
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


def is_one_channel(encoding: str) -> bool:
    return encoding.lower() in _DTYPE_OF_ENCODING


def is_empty(message: Any) -> bool:
    """Some drivers send such a message while they start, or when a frame fails."""
    return not (
        len(message.data) and getattr(message, "width", 1) and getattr(message, "height", 1)
    )


def infinities_of(depth: np.ndarray) -> np.ndarray | None:
    """As a frame's `out_of_range`."""
    if depth.dtype.kind != "f" or not np.isinf(depth).any():
        return None
    return np.isposinf(depth).view(np.int8) - np.isneginf(depth).view(np.int8)


def with_infinities(depth: np.ndarray, out_of_range: np.ndarray | None) -> np.ndarray:
    if out_of_range is None:
        return depth
    return np.where(out_of_range, np.copysign(np.float32(np.inf), out_of_range), depth)


def _rows(message: Any, dtype: np.dtype, row_bytes: int, data: Any, origin: object) -> np.ndarray:
    width, height = int(message.width), int(message.height)
    needed = (height - 1) * row_bytes + width * dtype.itemsize
    if row_bytes < width * dtype.itemsize or len(data) < needed:
        raise MaskTofError(
            f"A message on {origin} has {len(data)} bytes in rows of {row_bytes}: too few "
            f"for {width} x {height} values of {dtype.itemsize} bytes."
        )
    return np.ndarray((height, width), dtype, data, strides=(row_bytes, dtype.itemsize))


def _stored_image(message: Any, data: Any, origin: object) -> np.ndarray:
    if not is_one_channel(message.encoding):
        raise MaskTofError(
            f"{origin} has encoding {message.encoding!r}, not one channel such as 16UC1 or 32FC1."
        )
    check_image_size(message.width, message.height, origin)
    code = (">" if message.is_bigendian else "<") + _DTYPE_OF_ENCODING[message.encoding.lower()]
    return _rows(message, np.dtype(code), int(message.step), data, origin)


def _hole_of(depth: np.ndarray) -> float:
    """By REP 118."""
    return np.nan if depth.dtype.kind == "f" else 0


class _Compressed:
    """A CompressedImage: PNG, TIFF or RVL, after the header of compressedDepth if it has one."""

    def __init__(self, message: Any, origin: object) -> None:
        data, label, self._origin = bytes(message.data), str(message.format).lower(), origin
        has_header = "compresseddepth" in label and not data.startswith(b"\x89PNG")
        start = _DEPTH_CODING.size if has_header else 0
        self._header, self._body, self._is_rvl = data[:start], data[start:], "rvl" in label
        self._counts = (decode_rvl if self._is_rvl else decode_image)(self._body, origin)
        if self._counts.ndim != 2:
            raise MaskTofError(f"{origin} is a colour image. Depth and amplitude have one channel.")
        self._is_inverse = label.startswith("32f") and self._counts.dtype.kind != "f"
        if self._is_inverse and not has_header:
            raise MaskTofError(f"{origin} lacks the header that says how its depth was quantised.")

    def values(self) -> np.ndarray:
        if not self._is_inverse:
            return self._counts
        _, scale, offset = _DEPTH_CODING.unpack(self._header)
        with np.errstate(all="ignore"):
            depth = np.where(self._counts > 0, scale / (self._counts.astype(float) - offset), 0)
            return depth.astype(np.float32)

    def stretched(self, factors: np.ndarray, coding: DepthCoding) -> bytes:
        if self._is_inverse:
            offset = _DEPTH_CODING.unpack(self._header)[2]
            counts = np.maximum(self._counts, 1).astype(float)
            inverse = ((counts - offset) / np.where(factors, factors, 1) + offset) / counts
            factors = np.where(np.isin(factors, (0, 1)), factors, inverse)
        new = coding.stretched(self._counts, factors, _hole_of(self._counts))
        body = encode_rvl(new) if self._is_rvl else with_pixels(self._body, new, self._origin)
        return self._header + body


def image_array(message: Any, origin: object) -> np.ndarray:
    """Of an Image or a CompressedImage. Floats are as stored: metres, for depth."""
    if hasattr(message, "format"):
        return _Compressed(message, origin).values()
    stored = _stored_image(message, message.data, origin)
    return stored.astype(stored.dtype.newbyteorder("="))


def stretched_image(
    message: Any, factors: np.ndarray, coding: DepthCoding, origin: object
) -> bytes:
    """The `data` of the same image, with each depth multiplied by its factor."""
    if hasattr(message, "format"):
        return _Compressed(message, origin).stretched(factors, coding)
    data = bytearray(message.data)
    stored = _stored_image(message, data, origin)
    stored[:] = coding.stretched(stored, factors, _hole_of(stored))
    return bytes(data)


def cloud_array(message: Any, origin: object, data: bytearray | None = None) -> np.ndarray:
    """A PointCloud2 as an H x W structured array, over its own data or a copy of that."""
    width, height = int(message.width), int(message.height)
    if not (min(width, height) == 1 and width * height <= MAX_SIDE_PX**2):
        check_image_size(width, height, origin)
    fields = {
        field.name: field
        for field in message.fields
        if field.name and field.datatype in _DTYPE_OF_FIELD
    }
    if not {"x", "y", "z"} <= fields.keys():
        raise MaskTofError(f"The cloud on {origin} has no x, y and z.")
    order = ">" if message.is_bigendian else "<"
    try:
        dtype = np.dtype(
            {
                "names": list(fields),
                "formats": [order + _DTYPE_OF_FIELD[field.datatype] for field in fields.values()],
                "offsets": [int(field.offset) for field in fields.values()],
                "itemsize": int(message.point_step),
            }
        )
    except (ValueError, OverflowError) as error:
        raise MaskTofError(f"The fields of the cloud on {origin} do not fit its points.") from error
    # Some drivers leave the row's length at 0.
    row_bytes = int(message.row_step) or width * dtype.itemsize
    return _rows(message, dtype, row_bytes, message.data if data is None else data, origin)


def damage_of(message: Any, origin: object) -> MaskTofError | None:
    """Why an image or a cloud gives no array, if it gives none."""
    try:
        (cloud_array if hasattr(message, "fields") else image_array)(message, origin)
    except MaskTofError as error:
        return error
    return None
