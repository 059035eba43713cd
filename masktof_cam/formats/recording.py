"""Recordings: MCAP with standard ROS 2 messages. docs/formats.md has the layout."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import struct
import time
from pathlib import Path
from typing import Any, Iterator

import numpy as np
from mcap.reader import SeekingReader
from mcap.writer import CompressionType, Writer

from masktof_cam import __version__
from masktof_cam.errors import MaskTofError, check_format_version, warn
from masktof_cam.formats import ros_messages as ros
from masktof_cam.formats.helios import MM_PER_COUNT
from masktof_cam.formats.mcap_records import MessageScan
from masktof_cam.formats.output import check_writable
from masktof_cam.frame import Frame, StreamInfo, check_image_size
from masktof_cam.optics.lens import Intrinsics, Rays
from masktof_cam.optics.registration import Registration

FORMAT_VERSION = 1
STREAM, RAYS, FRAME = "/masktof/stream", "/masktof/rays", "/masktof/frame"
DEPTH, CAMERA_INFO = "/masktof/depth/image", "/masktof/depth/camera_info"
AMPLITUDE = "/masktof/amplitude/image"
EXACT_DEPTH, EXACT_AMPLITUDE, XY = (
    f"/masktof/exact/{name}" for name in ("depth_mm", "amplitude", "xy_mm")
)
_TYPE_OF_TOPIC = {
    STREAM: ros.STRING,
    RAYS: ros.FLOAT_ARRAY,
    FRAME: ros.STRING,
    DEPTH: ros.IMAGE,
    CAMERA_INFO: ros.CAMERA_INFO,
    AMPLITUDE: ros.IMAGE,
    EXACT_DEPTH: ros.FLOAT_ARRAY,
    EXACT_AMPLITUDE: ros.FLOAT_ARRAY,
    XY: ros.FLOAT_ARRAY,
}
_FRAME_FIELDS = ("index", "timestamp_ns", "missed_before", "camera_timestamp_ns", "name")
_MALFORMED = (KeyError, TypeError, ValueError, struct.error)


def _counts_to_mm(depth_m: np.ndarray) -> np.ndarray:
    """Undoes the rounding of metres for a depth in whole camera counts. NaN becomes 0."""
    depth_mm = np.rint(depth_m * np.float32(1000 / MM_PER_COUNT))
    depth_mm *= np.float32(MM_PER_COUNT)
    return np.fmax(depth_mm, 0, out=depth_mm)


def _image_messages(frame: Frame) -> Iterator[tuple[str, bytes]]:
    """The images that ROS tools show, and exact copies where those lose something."""
    depth_m = frame.depth_mm / np.float32(1000)
    np.copyto(depth_m, np.nan, where=depth_m == 0)
    yield DEPTH, ros.encode_image(depth_m, frame.timestamp_ns)
    if not np.array_equal(_counts_to_mm(depth_m), frame.depth_mm):
        yield EXACT_DEPTH, ros.encode_float_array(frame.depth_mm)
    amplitude = frame.amplitude
    if amplitude is not None and amplitude.dtype != np.uint16:
        yield EXACT_AMPLITUDE, ros.encode_float_array(amplitude)
        amplitude = (amplitude / max(float(amplitude.max()), 1e-30) * 65535).astype(np.uint16)
    if amplitude is not None:
        yield AMPLITUDE, ros.encode_image(amplitude, frame.timestamp_ns)
    if frame.xy_mm is not None:
        yield XY, ros.encode_float_array(frame.xy_mm)


class RecordingWriter:
    """Each frame is one chunk, handed to the system at once: a crash loses at most that frame."""

    def __init__(self, path: Path, stream: StreamInfo, overwrite: bool = False) -> None:
        check_writable(path, overwrite)
        self._path, self._stream = path, stream
        self.frames_written = 0
        self._has_started = self._has_failed = False
        self._file = path.open("wb" if overwrite else "xb")
        self._writer = Writer(self._file, chunk_size=1 << 30, compression=CompressionType.NONE)
        with self._writing():
            self._writer.start(profile="ros2", library=f"masktof-cam {__version__}")
            schemas = {
                name: self._writer.register_schema(name, "ros2msg", ros.schema_text(name))
                for name in dict.fromkeys(_TYPE_OF_TOPIC.values())
            }
            self._channels = {
                topic: self._writer.register_channel(
                    topic, "cdr", schemas[name], {"offered_qos_profiles": ""}
                )
                for topic, name in _TYPE_OF_TOPIC.items()
            }

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._has_failed = True
            raise MaskTofError(
                f"Cannot write {self._path}: {error.strerror or error}. Its first "
                f"{self.frames_written} frames are safe; `masktof-cam recover` indexes them."
            ) from error

    def _add(self, topic: str, data: bytes, timestamp_ns: int) -> None:
        self._writer.add_message(
            self._channels[topic], timestamp_ns, data, timestamp_ns, self.frames_written
        )

    def _start(self, timestamp_ns: int) -> None:
        """Stamped like the first frame, so that a player's timeline has no gap before it."""
        stream, self._has_started = self._stream, True
        description = {
            "format_version": FORMAT_VERSION,
            **{
                key: getattr(stream, key)
                for key in ("source", "width", "height", "serial", "settings")
            },
            "intrinsics": stream.intrinsics and dataclasses.asdict(stream.intrinsics),
            "centre_z_mm": stream.rays and stream.rays.centre_z_mm,
            "registration": stream.registration and stream.registration.to_json(),
        }
        if stream.rays is not None:
            self._add(RAYS, ros.encode_float_array(stream.rays.slopes), timestamp_ns)
        self._add(STREAM, ros.encode_string(json.dumps(description)), timestamp_ns)
        self._writer.flush()

    def write(self, frame: Frame) -> None:
        stream, timestamp_ns = self._stream, frame.timestamp_ns
        with self._writing():
            if not self._has_started:
                self._start(timestamp_ns)
            for topic, data in _image_messages(frame):
                self._add(topic, data, timestamp_ns)
            if stream.intrinsics is not None:
                lens = ros.encode_camera_info(
                    stream.intrinsics, stream.width, stream.height, timestamp_ns
                )
                self._add(CAMERA_INFO, lens, timestamp_ns)
            # Last, as it marks the frame complete.
            details = {key: getattr(frame, key) for key in _FRAME_FIELDS}
            self._add(FRAME, ros.encode_string(json.dumps(details)), timestamp_ns)
            self._writer.flush()
        self.frames_written += 1

    def close(self) -> None:
        try:
            if not self._has_failed and not self._file.closed:
                with self._writing():
                    if not self._has_started:
                        self._start(time.time_ns())
                    self._writer.finish()
                    self._file.flush()
                    if self._path.is_file():
                        os.fsync(self._file.fileno())
        finally:
            with contextlib.suppress(OSError):
                self._file.close()


def _indexed_frame_count(path: Path) -> int | None:
    try:
        with path.open("rb") as stream:
            summary = SeekingReader(stream, record_size_limit=1 << 28).get_summary()
    except Exception:  # no index, in any of the ways that a torn file can lack one
        return None
    if summary is None or summary.statistics is None:
        return None
    counts = summary.statistics.channel_message_counts
    return sum(
        counts.get(key, 0) for key, channel in summary.channels.items() if channel.topic == FRAME
    )


def _stream_info(path: Path, stored: dict[str, Any], slopes: np.ndarray | None) -> StreamInfo:
    check_format_version(stored["format_version"], FORMAT_VERSION, path)
    width, height, lens = int(stored["width"]), int(stored["height"]), stored["intrinsics"]
    check_image_size(width, height, path)
    return StreamInfo(
        str(stored["source"]),
        width,
        height,
        None
        if slopes is None
        else Rays(slopes.reshape(2, height, width), float(stored["centre_z_mm"])),
        Intrinsics(**{**lens, "distortion": tuple(lens["distortion"])}) if lens else None,
        str(stored["serial"]),
        dict(stored["settings"]),
        Registration.from_json(stored["registration"], path) if stored["registration"] else None,
        _indexed_frame_count(path),
    )


def read_stream_info(path: Path) -> StreamInfo:
    slopes = None
    try:
        for topic, data in MessageScan(path):
            if topic == RAYS:
                slopes = ros.decode_float_array(data)
            elif topic == STREAM:
                return _stream_info(path, json.loads(ros.decode_string(data)), slopes)
    except _MALFORMED as error:
        raise MaskTofError(f"The description in {path} is damaged: {error!r}.") from error
    raise MaskTofError(
        f"{path} has no {STREAM} message: "
        "it is another tool's file, or ends before its first frame."
    )


def _frame(parts: dict[str, bytes], shape: tuple[int, int]) -> Frame:
    def exact(topic: str, *planes: int) -> np.ndarray | None:
        return (
            ros.decode_float_array(parts[topic]).reshape(*planes, *shape)
            if topic in parts
            else None
        )

    depth_mm, amplitude = exact(EXACT_DEPTH), exact(EXACT_AMPLITUDE)
    if depth_mm is None:
        depth_mm = _counts_to_mm(ros.decode_image(parts[DEPTH]).reshape(shape))
    if amplitude is None and AMPLITUDE in parts:
        amplitude = ros.decode_image(parts[AMPLITUDE]).reshape(shape)
    details = json.loads(ros.decode_string(parts[FRAME]))
    return Frame(
        depth_mm, amplitude, xy_mm=exact(XY, 2), **{key: details[key] for key in _FRAME_FIELDS}
    )


def read_frames(path: Path, stream: StreamInfo) -> Iterator[Frame]:
    """Every complete frame. A damaged one is counted as missed before the next."""
    scan, parts = MessageScan(path), {}
    delivered = counted_damage = 0
    for topic, data in scan:
        parts[topic] = data
        if topic != FRAME:
            continue
        try:
            frame = _frame(parts, stream.shape)
        except _MALFORMED:
            scan.damaged_chunks += 1
        else:
            missed = frame.missed_before + scan.damaged_chunks - counted_damage
            counted_damage = scan.damaged_chunks
            yield dataclasses.replace(frame, missed_before=missed)
            delivered += 1
        parts = {}
    if scan.damaged_chunks:
        warn(f"{path} has {scan.damaged_chunks} damaged frames, which were skipped.")
    if stream.frame_count is not None and delivered + scan.damaged_chunks < stream.frame_count:
        warn(
            f"{path} is damaged: only {delivered} of its {stream.frame_count} frames "
            "can be reached."
        )
