"""An Azure Kinect's Matroska recording: its DEPTH and IR tracks, and its calibration."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any, Iterator, NamedTuple

import numpy as np

from masktof_cam.errors import MaskTofError, first_line, import_extra, warn
from masktof_cam.frame import check_image_size

_CALIBRATION = "calibration.json"
#: A recorder stamps the two images of one exposure alike, to within its rounding.
_SAME_EXPOSURE_NS = 8_000_000


class Exposure(NamedTuple):
    depth_mm: np.ndarray
    amplitude: np.ndarray | None
    time_ns: int


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    av = import_extra("av", "mkv")
    try:
        # As a file object and with its format named, so that FFmpeg opens nothing else.
        with path.open("rb") as file, av.open(
            file, "r", "matroska", metadata_errors="replace"
        ) as video:
            yield video
    except (av.FFmpegError, OSError, ValueError) as error:
        raise MaskTofError(
            f"{path} is not a Matroska recording, or is damaged: {first_line(error)}"
        ) from error


def _track(video: Any, name: str, path: Path) -> Any:
    for track in video.streams.video:
        tags = {key.lower(): value for key, value in track.metadata.items()}
        if tags.get("title", "").upper() == name or f"k4a_{name.lower()}_track" in tags:
            if track.codec_context is None or not str(track.codec_context.pix_fmt).startswith(
                "gray16"
            ):
                raise MaskTofError(f"The {name} track of {path} does not hold 16-bit images.")
            check_image_size(track.codec_context.width, track.codec_context.height, path)
            return track
    return None


def _images(path: Path, name: str) -> Iterator[tuple[np.ndarray, int]]:
    with _opened(path) as video:
        if (track := _track(video, name, path)) is None:
            return
        for image in video.decode(track):
            plane, order = image.planes[0], ">" if image.format.name.endswith("be") else "<"
            rows = np.frombuffer(plane, order + "u2").reshape(-1, plane.line_size // 2)
            counts = rows[: image.height, : image.width].astype(np.uint16)
            yield counts, int((image.pts or 0) * track.time_base * 10**9)


def stored_calibration(path: Path) -> bytes | None:
    with _opened(path) as video:
        for stream in video.streams:
            if stream.type == "attachment" and stream.metadata.get("filename") == _CALIBRATION:
                if not hasattr(stream, "data"):
                    warn(f"This PyAV is too old to read the lens in {path}. Pass --intrinsics.")
                return getattr(stream, "data", None)
    return None


def exposures(path: Path) -> Iterator[Exposure]:
    with _opened(path) as video:
        if _track(video, "DEPTH", path) is None:
            raise MaskTofError(f"{path} has no track named DEPTH, as an Azure Kinect records it.")
    lights = _images(path, "IR")
    light = next(lights, None)
    for depth_mm, time_ns in _images(path, "DEPTH"):
        while light is not None and light[1] < time_ns - _SAME_EXPOSURE_NS:
            light = next(lights, None)
        amplitude = light[0] if light and light[1] <= time_ns + _SAME_EXPOSURE_NS else None
        yield Exposure(depth_mm, amplitude, time_ns)
