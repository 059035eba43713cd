"""Any driver's sensor messages, from ROS 1's bytes or ROS 2's, with the attributes of rclpy's."""

from __future__ import annotations

import functools
import re
import struct
from types import SimpleNamespace
from typing import Any

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.ros.messages import CAMERA_INFO, FIELDS, FLOAT_ARRAY, IMAGE, STRING

_CODES = {"bool": "?", "uint8": "B", "int32": "i", "uint32": "I", "float32": "f", "float64": "d"}
_CDR_HEAD_BYTES = 4
_DTYPE_OF_OWN_ENCODING: dict[str, np.dtype] = {
    "32FC1": np.dtype("<f4"),
    "mono16": np.dtype("<u2"),
    "rgb8": np.dtype("3u1"),
}
#: Of a cloud's fields, or a lens's distortion terms.
_MAX_ITEMS = 1024


@functools.lru_cache(maxsize=None)
def _layout(kind: str) -> list[tuple[str, str, str]]:
    """Each field's type, any brackets, and its name. Constants are left out."""
    fields = (re.fullmatch(r"([\w/]+)(\[\d*\]|) (\w+)", each) for each in FIELDS[kind].split(";"))
    return [(found[1], found[2], found[3]) for found in fields if found]


class _Reader:
    """ROS 2 aligns each number to its size, and ends a string with a zero. ROS 1 does neither."""

    def __init__(self, data: bytes, is_ros1: bool) -> None:
        self._data, self._is_ros1 = memoryview(data), is_ros1
        self.order = "<" if is_ros1 or data[1:2] == b"\x01" else ">"
        self.position = 0 if is_ros1 else _CDR_HEAD_BYTES
        #: Where the last array of bytes lies.
        self.span = slice(0, 0)

    def _number(self, code: str) -> Any:
        size = struct.calcsize(code)
        self.position += size if self._is_ros1 else (_CDR_HEAD_BYTES - self.position) % size + size
        return struct.unpack_from(self.order + code, self._data, self.position - size)[0]

    def _bytes(self, item_bytes: int = 1) -> slice:
        size = self._number("I") * item_bytes
        self.position += size
        if self.position > len(self._data):
            raise struct.error
        return slice(self.position - size, self.position)

    def value(self, kind: str, brackets: str = "") -> Any:
        if (kind, brackets) == ("uint8", "[]"):
            self.span = self._bytes()
            return self._data[self.span]
        if (kind, brackets) == ("float32", "[]"):
            return np.frombuffer(self._data[self._bytes(4)], self.order + "f4")
        if brackets:
            if (count := int(brackets[1:-1] or self._number("I"))) > _MAX_ITEMS:
                raise struct.error
            return [self.value(kind) for _ in range(count)]
        if kind in _CODES:
            return self._number(_CODES[kind])
        if kind == "string":
            return bytes(self._data[self._bytes()]).rstrip(b"\0").decode(errors="replace")
        if kind == "std_msgs/Header" and self._is_ros1:
            _sequence = self._number("I")
        return SimpleNamespace(**{name: self.value(*field) for *field, name in _layout(kind)})


def decode(data: bytes, kind: str, is_ros1: bool, origin: object) -> Any:
    """The message's `trailer` is whatever follows its last field."""
    reader = _Reader(data, is_ros1)
    try:
        message = reader.value(kind)
    except struct.error as error:
        raise MaskTofError(f"A message on {origin} is damaged, or is not a {kind}.") from error
    message.trailer = data[reader.position :] if is_ros1 else b""
    message.encoded = data, reader.span, reader.order
    return message


def with_data(message: Any, data: bytes, has_new_holes: bool = False) -> bytes:
    """A decoded message's own bytes, with others in its `data`. A cloud with holes is not dense."""
    encoded, span, order = message.encoded
    length = struct.pack(order + "I", len(data))
    rest = b"\0" + encoded[span.stop + 1 :] if has_new_holes else encoded[span.stop :]
    return b"".join([encoded[: span.start - len(length)], length, data, rest])


def _own(data: bytes, kind: str) -> Any:
    """A message of one of our recordings, whose reader skips a frame at a `struct.error`."""
    return _Reader(data, is_ros1=False).value(kind)


def decode_stamp_ns(data: bytes) -> int:
    """Of any message that begins with a header."""
    stamp = _own(data, "builtin_interfaces/Time")
    return int(stamp.sec * 10**9 + stamp.nanosec)


def decode_string(data: bytes) -> str:
    return str(_own(data, STRING).data)


def decode_image(data: bytes) -> np.ndarray:
    image = _own(data, IMAGE)
    dtype = _DTYPE_OF_OWN_ENCODING[image.encoding]
    return np.frombuffer(image.data, dtype).reshape(image.height, image.width, *dtype.shape).copy()


def decode_float_array(data: bytes) -> np.ndarray:
    array = _own(data, FLOAT_ARRAY)
    return array.data.reshape([axis.size for axis in array.layout.dim]).copy()


def decode_camera_info(data: bytes) -> Intrinsics:
    info = _own(data, CAMERA_INFO)
    fx, _, cx, _, fy, cy, *_ = info.k
    return Intrinsics(fx, fy, cx, cy, tuple(info.d), info.distortion_model == "equidistant")
