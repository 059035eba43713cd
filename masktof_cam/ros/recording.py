"""Recordings as messages: MCAP with standard ROS 2 types. docs/formats.md has the layout."""

from __future__ import annotations

import dataclasses
import json
import re
from pathlib import Path
from typing import Any, Iterator

import numpy as np

from masktof_cam.errors import check_format_version
from masktof_cam.formats.helios import MM_PER_COUNT
from masktof_cam.frame import Frame, StreamInfo, check_image_size
from masktof_cam.optics.axes import OPTICAL_AXES, CameraPose
from masktof_cam.optics.lens import Intrinsics, Rays
from masktof_cam.optics.registration import Registration
from masktof_cam.ros import decoding
from masktof_cam.ros import messages as ros
from masktof_cam.ros.arrays import infinities_of, with_infinities

FORMAT_VERSION = 1
LIBRARY = "masktof-cam"
STREAM, RAYS, FRAME = "/masktof/stream", "/masktof/rays", "/masktof/frame"
DEPTH, CAMERA_INFO = "/masktof/depth/image", "/masktof/depth/camera_info"
AMPLITUDE, COLOR = "/masktof/amplitude/image", "/masktof/color/image"
EXACT_DEPTH, EXACT_AMPLITUDE, XY = (
    f"/masktof/exact/{name}" for name in ("depth_mm", "amplitude", "xy_mm")
)
#: One message, at the end of each part of a split recording but the last.
NEXT_PART = "/masktof/next_part"
#: Channels are numbered from 1 in this order, which is how a damaged file's are known. Only append.
TYPE_OF_TOPIC = {
    STREAM: ros.STRING,
    RAYS: ros.FLOAT_ARRAY,
    FRAME: ros.STRING,
    DEPTH: ros.IMAGE,
    CAMERA_INFO: ros.CAMERA_INFO,
    AMPLITUDE: ros.IMAGE,
    EXACT_DEPTH: ros.FLOAT_ARRAY,
    EXACT_AMPLITUDE: ros.FLOAT_ARRAY,
    XY: ros.FLOAT_ARRAY,
    COLOR: ros.IMAGE,
    NEXT_PART: ros.STRING,
}
_FRAME_FIELDS = ("index", "timestamp_ns", "missed_before", "camera_timestamp_ns", "name")
_PART = re.compile(r"(.*)\.part([0-9]{3,})(\.mcap)", re.I | re.S)


def part_path(whole: Path, number: int) -> Path:
    return whole.with_name(f"{whole.stem}.part{number:03d}{whole.suffix}")


def whole_of(part: Path) -> Path | None:
    """The name that opens all the parts of a split recording."""
    found = _PART.fullmatch(part.name)
    return part.with_name(found[1] + found[3]) if found else None


def parts_of(whole: Path) -> dict[int, Path]:
    """By number, in order."""
    beside = whole.parent.iterdir() if whole.parent.is_dir() else ()
    parts = [path for path in beside if whole_of(path) == whole]
    return dict(sorted((int(path.stem.rpartition(".")[2][4:]), path) for path in parts))


def counts_to_mm(depth_m: np.ndarray) -> np.ndarray:
    """Undoes the rounding of metres for a depth in whole camera counts. Holes become 0."""
    depth_mm = np.rint(depth_m * np.float32(1000 / MM_PER_COUNT))
    depth_mm *= np.float32(MM_PER_COUNT)
    np.copyto(depth_mm, 0, where=depth_mm == np.inf)
    return np.fmax(depth_mm, 0, out=depth_mm)


def frame_messages(frame: Frame, stream: StreamInfo) -> Iterator[tuple[str, bytes]]:
    """The images that ROS tools show, and exact copies where those lose something."""
    header = frame.timestamp_ns, frame.frame_id
    depth_m = frame.depth_mm / np.float32(1000)
    np.copyto(depth_m, np.nan, where=depth_m == 0)
    yield DEPTH, ros.encode_image(with_infinities(depth_m, frame.out_of_range), *header)
    if not np.array_equal(counts_to_mm(depth_m), frame.depth_mm):
        yield EXACT_DEPTH, ros.encode_float_array(frame.depth_mm)
    amplitude = frame.amplitude
    if amplitude is not None and amplitude.dtype != np.uint16:
        yield EXACT_AMPLITUDE, ros.encode_float_array(amplitude)
        amplitude = (amplitude / max(float(amplitude.max()), 1e-30) * 65535).astype(np.uint16)
    for topic, image in ((AMPLITUDE, amplitude), (COLOR, frame.color)):
        if image is not None:
            yield topic, ros.encode_image(image, *header)
    if frame.xy_mm is not None:
        yield XY, ros.encode_float_array(frame.xy_mm)
    if stream.intrinsics is not None:
        lens = ros.encode_camera_info(stream.intrinsics, stream.width, stream.height, *header)
        yield CAMERA_INFO, lens
    # Last, as it marks the frame complete.
    details = {key: getattr(frame, key) for key in _FRAME_FIELDS}
    details.update({"frame_id": frame.frame_id} if frame.frame_id else {})
    yield FRAME, ros.encode_string(json.dumps(details))


def frame_from_messages(messages: dict[str, bytes], shape: tuple[int, int]) -> Frame:
    def exact(topic: str, *planes: int) -> np.ndarray | None:
        if topic not in messages:
            return None
        return decoding.decode_float_array(messages[topic]).reshape(*planes, *shape)

    def image(topic: str, *channels: int) -> np.ndarray:
        return decoding.decode_image(messages[topic]).reshape(*shape, *channels)

    depth_mm, amplitude = exact(EXACT_DEPTH), exact(EXACT_AMPLITUDE)
    depth_m = image(DEPTH)
    details = json.loads(decoding.decode_string(messages[FRAME]))
    return Frame(
        counts_to_mm(depth_m) if depth_mm is None else depth_mm,
        image(AMPLITUDE) if amplitude is None and AMPLITUDE in messages else amplitude,
        xy_mm=exact(XY, 2),
        color=image(COLOR, 3) if COLOR in messages else None,
        out_of_range=infinities_of(depth_m),
        frame_id=str(details.get("frame_id", "")),
        **{key: details[key] for key in _FRAME_FIELDS},
    )


def lens_fields(lens: Intrinsics) -> dict[str, Any]:
    """Earlier releases open any lens that lacks the last."""
    return {key: value for key, value in dataclasses.asdict(lens).items() if value is not False}


def geometry_of(description: dict[str, Any]) -> list[Any]:
    """What may change within a recording."""
    keys = "width height intrinsics centre_z_mm axes camera_pose"
    return [description.get(key) for key in keys.split()]


def describe(stream: StreamInfo) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        **{
            key: getattr(stream, key) for key in ("source", "width", "height", "serial", "settings")
        },
        "intrinsics": stream.intrinsics and lens_fields(stream.intrinsics),
        "centre_z_mm": stream.rays and stream.rays.centre_z_mm,
        "registration": stream.registration and stream.registration.to_json(),
        "axes": stream.axes,
        "camera_pose": stream.camera_pose,
        "optical_frame_id": stream.optical_frame_id,
    }


def stream_from_description(
    stored: dict[str, Any], slopes: np.ndarray | None, path: Path
) -> StreamInfo:
    """Without their own message, the rays follow from the lens."""
    check_format_version(stored["format_version"], FORMAT_VERSION, path)
    width, height, lens = int(stored["width"]), int(stored["height"]), stored["intrinsics"]
    check_image_size(width, height, path)
    intrinsics = Intrinsics(**{**lens, "distortion": tuple(lens["distortion"])}) if lens else None
    rays = None
    if slopes is not None:
        rays = Rays(slopes.reshape(2, height, width), float(stored["centre_z_mm"]))
    elif intrinsics and stored["centre_z_mm"] is not None:
        rays = intrinsics.rays(width, height, float(stored["centre_z_mm"]))
    axes = tuple(stored.get("axes", OPTICAL_AXES))
    if sorted(axis[-1] for axis in axes) != list(OPTICAL_AXES):
        raise ValueError(f"its axes are {axes}")
    return StreamInfo(
        str(stored["source"]),
        width,
        height,
        rays,
        intrinsics,
        str(stored["serial"]),
        dict(stored["settings"]),
        Registration.from_json(stored["registration"], path) if stored["registration"] else None,
        axes=axes,
        camera_pose=CameraPose.of(*stored["camera_pose"]) if stored.get("camera_pose") else None,
        optical_frame_id=str(stored.get("optical_frame_id", "")),
    )
