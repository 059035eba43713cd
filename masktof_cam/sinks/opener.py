"""The one way to open an output."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Iterable

from masktof_cam.errors import UsageError
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.ros.mcap_writer import COMPRESSIONS
from masktof_cam.sinks.bag import BagSink
from masktof_cam.sinks.base import Sink
from masktof_cam.sinks.cloud import CloudOptions
from masktof_cam.sinks.folder import FolderSink, Run, SingleFileSink
from masktof_cam.sinks.frame_files import WRITERS

FORMATS = (*WRITERS, "mcap")
_NOT_FOR_IMAGES = ("normals", "voxel_mm", "xyz_only", "color")
_UNHONOURED = {
    "png": _NOT_FOR_IMAGES,
    "npz": _NOT_FOR_IMAGES,
    "mcap": ("normals", "voxel_mm", "units"),
}
#: Suffixes of formats that we do not write, and the way on.
_NOT_WRITTEN = {
    "bag db3 sqlite3": "`masktof-cam clean` keeps a bag's own kind, and `export` writes .mcap",
    "las laz e57 xyz xyzn xyzrgb pts ptx asc obj stl off glb gltf vtk drc": (
        "Export .ply or .pcd, which CloudCompare and PDAL can convert"
    ),
    "tif tiff pgm pfm exr jpg jpeg bmp webp gif raw bin": (
        "Export .png; `masktof-cam clean` keeps a depth image's own kind"
    ),
    "npy csv tsv txt json yaml mat h5 hdf5 pkl parquet": "Export .npz",
    "zip gz tar zst zstd mkv mp4 avi rrd onnx": "Name a folder, or an .mcap file",
}


def check_options(kind: str, options: CloudOptions, what: str) -> None:
    for name in _UNHONOURED.get(kind, ()):
        if getattr(options, name) != getattr(CloudOptions, name):
            raise UsageError(f"--{name.replace('_', '-')} does not apply to {what}.")


def is_named_like_a_file(output: Path) -> bool:
    return output.suffix.lower()[1:] in (*FORMATS, *" ".join(_NOT_WRITTEN).split())


def format_for(output: Path, wanted: str | None) -> str:
    """By default the output's own suffix, or else PLY. A name never says another than it holds."""
    if wanted not in (None, *FORMATS):
        raise UsageError(f"The formats are {', '.join(FORMATS)}, not {wanted!r}.")
    suffix = output.suffix.lower()[1:]
    kind = wanted or (suffix if suffix in FORMATS else "ply")
    if output.is_dir():
        return kind
    for suffixes, way_on in _NOT_WRITTEN.items():
        if suffix in suffixes.split():
            raise UsageError(f"{output} names a format that this does not write. {way_on}.")
    if suffix != kind and (suffix in FORMATS or kind == "mcap"):
        raise UsageError(
            f"{output} would hold {kind.upper()}. End its name in .{kind}"
            + (", or name a folder" if kind != "mcap" else "")
            + "; `masktof-cam export` writes the format that a name ends in."
        )
    return kind


def open_sink(
    output: Path,
    wanted: str | None,
    options: CloudOptions,
    overwrite: bool,
    run: Run | None = None,
    compression: str = "none",
) -> Sink:
    kind = format_for(output, wanted)
    check_options(kind, options, f"{kind} output")
    if compression not in COMPRESSIONS:
        raise UsageError(f"--compression is one of {', '.join(COMPRESSIONS)}, not {compression!r}.")
    if kind == "mcap":
        return BagSink(output, options, overwrite, compression)
    if compression != "none":
        raise UsageError(f"--compression is for bags, and does not apply to {kind} output.")
    is_file = output.suffix.lower() == f".{kind}" and not output.is_dir()
    sink = SingleFileSink if is_file else FolderSink
    return sink(output, kind, options, overwrite, run or Run())


def export(
    output: str | Path,
    frames: Iterable[Frame],
    stream: StreamInfo,
    *,
    format: str | None = None,
    overwrite: bool = False,
    compression: str = "none",
    **options: Any,
) -> int:
    """Write frames as the `export` command does, without refining them. Returns their number.

    `format` is ply, pcd, png, npz or mcap; a bag's `compression` is none, zstd or lz4. The options
    are those of `write_ply`.
    """
    chosen = CloudOptions(**options)
    with open_sink(Path(output), format, chosen, overwrite, compression=compression) as sink:
        for frame in frames:
            sink.write(frame, stream)
    return sink.frames_written
