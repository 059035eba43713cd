"""The standard ROS 2 messages that we write, in little-endian CDR.

mcap-ros2-support could encode these, but its writer cannot flush, and it packs float arrays
one value at a time. The tests read every type back with rosbags.
"""

from __future__ import annotations

import struct
from typing import Sequence

import numpy as np

from masktof_cam.optics.lens import Intrinsics

FRAME_ID = "masktof_optical"
IMAGE = "sensor_msgs/msg/Image"
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
POINT_CLOUD = "sensor_msgs/msg/PointCloud2"
COMPRESSED_IMAGE = "sensor_msgs/msg/CompressedImage"
FLOAT = "std_msgs/msg/Float32"
STRING = "std_msgs/msg/String"
FLOAT_ARRAY = "std_msgs/msg/Float32MultiArray"

_ENCAPSULATION = b"\x00\x01\x00\x00"
_FLOAT32_FIELD = 7
FIELDS = {
    IMAGE: "std_msgs/Header header;uint32 height;uint32 width;string encoding;uint8 is_bigendian;"
    "uint32 step;uint8[] data",
    CAMERA_INFO: "std_msgs/Header header;uint32 height;uint32 width;string distortion_model;"
    "float64[] d;float64[9] k;float64[9] r;float64[12] p;uint32 binning_x;uint32 binning_y;"
    "sensor_msgs/RegionOfInterest roi",
    POINT_CLOUD: "std_msgs/Header header;uint32 height;uint32 width;"
    "sensor_msgs/PointField[] fields;bool is_bigendian;uint32 point_step;uint32 row_step;"
    "uint8[] data;bool is_dense",
    "sensor_msgs/PointField": "uint8 INT8=1;uint8 UINT8=2;uint8 INT16=3;uint8 UINT16=4;"
    "uint8 INT32=5;uint8 UINT32=6;uint8 FLOAT32=7;uint8 FLOAT64=8;"
    "string name;uint32 offset;uint8 datatype;uint32 count",
    COMPRESSED_IMAGE: "std_msgs/Header header;string format;uint8[] data",
    STRING: "string data",
    FLOAT: "float32 data",
    FLOAT_ARRAY: "std_msgs/MultiArrayLayout layout;float32[] data",
    "std_msgs/Header": "builtin_interfaces/Time stamp;string frame_id",
    "builtin_interfaces/Time": "int32 sec;uint32 nanosec",
    "sensor_msgs/RegionOfInterest": "uint32 x_offset;uint32 y_offset;uint32 height;uint32 width;"
    "bool do_rectify",
    "std_msgs/MultiArrayLayout": "std_msgs/MultiArrayDimension[] dim;uint32 data_offset",
    "std_msgs/MultiArrayDimension": "string label;uint32 size;uint32 stride",
}


def schema_text(name: str) -> bytes:
    """The `ros2msg` definition of a type, followed by those that it uses."""
    names = [name]
    for known in names:
        names += [used for used in FIELDS if used in FIELDS[known] and used not in names]
    sections = [FIELDS[name]] + [f"{'=' * 80};MSG: {used};{FIELDS[used]}" for used in names[1:]]
    return (";".join(sections) + ";").replace(";", "\n").encode()


class _Encoder:
    def __init__(self) -> None:
        self._body = bytearray()

    def put(self, code: str, *values: float) -> _Encoder:
        self._body += bytes(-len(self._body) % struct.calcsize(code)) if values else b""
        self._body += struct.pack(f"<{len(values)}{code}", *values)
        return self

    def text(self, value: str) -> _Encoder:
        encoded = value.encode(errors="backslashreplace") + b"\0"
        self.put("I", len(encoded))._body += encoded
        return self

    def header(self, timestamp_ns: int, frame_id: str) -> _Encoder:
        return self.put("I", *divmod(timestamp_ns, 10**9)).text(frame_id or FRAME_ID)

    def finish(self, tail: np.ndarray | None = None, last: bytes = b"") -> bytes:
        return b"".join([_ENCAPSULATION, self._body, b"" if tail is None else tail.data, last])


def encode_string(value: str) -> bytes:
    return _Encoder().text(value).finish()


def encode_image(image: np.ndarray, timestamp_ns: int, frame_id: str = "") -> bytes:
    """Float32, uint16, or H x W x 3 uint8."""
    encoding = {"f4": "32FC1", "u2": "mono16", "u1": "rgb8"}[image.dtype.str[1:]]
    message = _Encoder().header(timestamp_ns, frame_id).put("I", *image.shape[:2]).text(encoding)
    message.put("B", 0).put("I", image.nbytes // len(image), image.nbytes)
    return message.finish(np.ascontiguousarray(image))


def encode_cloud(
    points: np.ndarray, names: Sequence[str], timestamp_ns: int, frame_id: str
) -> bytes:
    """An organised cloud, from H x W x fields of float32."""
    height, width, count = points.shape
    message = _Encoder().header(timestamp_ns, frame_id).put("I", height, width, count)
    for number, name in enumerate(names):
        message.text(name).put("I", 4 * number).put("B", _FLOAT32_FIELD).put("I", 1)
    message.put("B", 0).put("I", 4 * count, 4 * count * width, points.nbytes)
    return message.finish(np.ascontiguousarray(points), last=b"\0")


def encode_float_array(array: np.ndarray) -> bytes:
    message = _Encoder().put("I", array.ndim)
    for axis, label in enumerate(("plane", "row", "column")[-array.ndim :]):
        message.text(label).put("I", array.shape[axis], int(np.prod(array.shape[axis:])))
    return message.put("I", 0, array.size).finish(np.ascontiguousarray(array, "<f4"))


def encode_camera_info(
    lens: Intrinsics, width: int, height: int, timestamp_ns: int, frame_id: str = ""
) -> bytes:
    model, count = ("rational_polynomial", 8) if len(lens.distortion) > 5 else ("plumb_bob", 5)
    model, count = ("equidistant", 4) if lens.is_fisheye else (model, count)
    terms = (*lens.distortion, *[0.0] * (count - len(lens.distortion)))
    matrix = np.array([[lens.fx, 0, lens.cx, 0], [0, lens.fy, lens.cy, 0], [0, 0, 1, 0]])
    message = _Encoder().header(timestamp_ns, frame_id).put("I", height, width)
    message.text(model).put("I", len(terms))
    message.put("d", *terms, *matrix[:, :3].ravel(), *np.eye(3).ravel(), *matrix.ravel())
    return message.put("I", 0, 0, 0, 0, 0, 0).put("B", 0).finish()
