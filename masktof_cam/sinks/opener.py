"""The one way to open an output."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any, Iterable

from masktof_cam.errors import UsageError
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.sinks.bag import BagSink
from masktof_cam.sinks.base import Sink
from masktof_cam.sinks.cloud import CloudOptions
from masktof_cam.sinks.folder import FolderSink, SingleFileSink
from masktof_cam.sinks.frame_files import WRITERS

FORMATS = (*WRITERS, "mcap")
_NOT_FOR_IMAGES = ("normals", "voxel_mm", "xyz_only", "color")
_UNHONOURED = {
    "png": _NOT_FOR_IMAGES,
    "npz": _NOT_FOR_IMAGES,
    "mcap": ("normals", "voxel_mm", "units"),
}


def check_options(kind: str, options: CloudOptions, what: str) -> None:
    for name in _UNHONOURED.get(kind, ()):
        if getattr(options, name) != getattr(CloudOptions, name):
            raise UsageError(f"--{name.replace('_', '-')} does not apply to {what}.")


def format_for(output: Path, wanted: str | None) -> str:
    """By default the output's own suffix, or else PLY."""
    suffix = output.suffix.lower()[1:]
    if wanted not in (None, *FORMATS):
        raise UsageError(f"The formats are {', '.join(FORMATS)}, not {wanted!r}.")
    return wanted or (suffix if suffix in FORMATS else "ply")


def open_sink(
    output: Path,
    kind: str,
    options: CloudOptions,
    overwrite: bool,
    numbers: range = range(sys.maxsize),
) -> Sink:
    check_options(kind, options, f"{kind} output")
    if kind == "mcap":
        return BagSink(output, options, overwrite)
    is_file = output.suffix.lower() == f".{kind}" and not output.is_dir()
    return (SingleFileSink if is_file else FolderSink)(output, kind, options, overwrite, numbers)


def export(
    output: str | Path,
    frames: Iterable[Frame],
    stream: StreamInfo,
    *,
    format: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> int:
    """Write frames as the `export` command does, without refining them. Returns their number.

    `format` is ply, pcd, png, npz or mcap, and the options are those of `write_ply`.
    """
    kind = format_for(Path(output), format)
    with open_sink(Path(output), kind, CloudOptions(**options), overwrite) as sink:
        for frame in frames:
            sink.write(frame, stream)
    return sink.frames_written
