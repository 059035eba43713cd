"""Bags written by rosbags, as a camera's driver would fill them."""

import contextlib
import struct

import cv2
import numpy as np

from tests import scenes

LENS = scenes.SMALL_LENS
FRAME_ID = "tof_optical"


class Bag:
    def __init__(self, writer, store, is_ros1):
        self._writer, self._store, self._is_ros1, self._connections = writer, store, is_ros1, {}

    def _make(self, name, *values, **named):
        package = {"Time": "builtin_interfaces", "Header": "std_msgs"}.get(name, "sensor_msgs")
        return self._store.types[f"{package}/msg/{name}"](*values, **named)

    def _write(self, topic, name, stamp_ns, *values, frame_id=FRAME_ID):
        header = self._make(
            "Header", *[0] * self._is_ros1, self._make("Time", *divmod(stamp_ns, 10**9)), frame_id
        )
        message, kind = self._make(name, header, *values), f"sensor_msgs/msg/{name}"
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                topic, kind, typestore=self._store
            )
        encode = self._store.serialize_ros1 if self._is_ros1 else self._store.serialize_cdr
        self._writer.write(self._connections[topic], stamp_ns + 777, encode(message, kind))

    def image(self, topic, stamp_ns, image, encoding, padding=0, **header):
        rows = np.pad(np.ascontiguousarray(image).view(np.uint8), ((0, 0), (0, padding)))
        is_big = int(image.dtype.byteorder == ">")
        self._write(
            topic,
            "Image",
            stamp_ns,
            *image.shape,
            encoding,
            is_big,
            rows.shape[1],
            rows.ravel(),
            **header,
        )

    def compressed_depth(self, topic, stamp_ns, depth_mm, is_float):
        scale, offset = 10100.0, -1009.0  # as the ROS plugin quantises, for up to 10 m
        counts = (
            np.where(depth_mm > 0, scale / np.maximum(depth_mm / 1000, 0.1) + offset, 0)
            if is_float
            else depth_mm
        )
        data = (
            struct.pack("<iff", 0, scale, offset)
            + cv2.imencode(".png", np.rint(counts).astype(np.uint16))[1].tobytes()
        )
        label = f"{'32FC1' if is_float else '16UC1'}; compressedDepth png"
        self._write(topic, "CompressedImage", stamp_ns, label, np.frombuffer(data, np.uint8))

    def lens(self, topic, stamp_ns, size=(160, 120), lens=LENS, binning=0):
        k = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1.0]])
        matrices = (
            np.array(lens.distortion, float),
            k.ravel(),
            np.eye(3).ravel(),
            np.c_[k, [0, 0, 0]].ravel(),
        )
        roi = self._make("RegionOfInterest", 0, 0, 0, 0, False)
        self._write(
            topic,
            "CameraInfo",
            stamp_ns,
            *size[::-1],
            "plumb_bob",
            *matrices,
            binning,
            binning,
            roi,
        )

    def cloud(self, topic, stamp_ns, planes):
        points = np.dstack([*planes[:3], planes[0] * 0, planes[3]]).astype("<f4")
        fields = [
            self._make("PointField", name, at, 7, 1)
            for name, at in (("x", 0), ("y", 4), ("z", 8), ("intensity", 16))
        ]
        height, width, _ = points.shape
        self._write(
            topic,
            "PointCloud2",
            stamp_ns,
            height,
            width,
            fields,
            False,
            20,
            20 * width,
            points.view(np.uint8).ravel(),
            False,
        )


@contextlib.contextmanager
def new_bag(path, storage="mcap", compression=None):
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_typestore

    if storage == "ros1":
        writer = rosbag1.Writer(path)
        if compression:
            writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    elif not hasattr(rosbag2, "StoragePlugin"):  # on Python 3.8 it writes SQLite alone
        writer = rosbag2.Writer(path)
    else:
        writer = rosbag2.Writer(
            path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()]
        )
        if compression:
            writer.set_compression(
                rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD
            )
    with writer:
        store = get_typestore(Stores.ROS1_NOETIC if storage == "ros1" else Stores.ROS2_HUMBLE)
        yield Bag(writer, store, storage == "ros1")
