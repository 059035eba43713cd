"""Frames to point clouds."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, import_extra
from masktof_cam.formats.output import atomic_file
from masktof_cam.formats.ply import write_vertices
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.optics.axes import OPTICAL_AXES
from masktof_cam.sinks.frame_colors import COLOR_MODES, color_field
from masktof_cam.sinks.records import Field, packed

_MM_PER_UNIT = {"m": 1000.0, "mm": 1.0}
_NORMAL_NEIGHBOURS = 20
_OTHER_SURFACE_SHARE, _OTHER_SURFACE_MM = 0.03, 30.0
_RGBA = [(channel, "u1") for channel in ("red", "green", "blue", "alpha")]


@dataclass(frozen=True)
class CloudOptions:
    units: str = "m"
    organized: bool = False
    min_depth_mm: float | None = None
    max_depth_mm: float | None = None
    min_confidence: float | None = None
    color: str = "depth"
    normals: bool = False
    voxel_mm: float | None = None
    xyz_only: bool = False

    def __post_init__(self) -> None:
        if self.units not in _MM_PER_UNIT or self.color not in (*COLOR_MODES, "source"):
            raise UsageError(
                f"Units are m or mm, and colours one of {', '.join(COLOR_MODES)}, source."
            )
        if self.max_depth_mm is not None and (self.min_depth_mm or 0) >= self.max_depth_mm:
            raise UsageError("--min-depth-mm must be below --max-depth-mm.")
        if self.organized and self.voxel_mm:
            raise UsageError("--voxel-mm thins the points, so it cannot be --organized.")
        if self.xyz_only and (self.normals or self.color != "depth"):
            raise UsageError("--xyz-only leaves out what --normals and --color would add.")
        if self.normals or self.voxel_mm:
            import_extra("open3d", "open3d")


def frame_xy_mm(frame: Frame, stream: StreamInfo) -> np.ndarray:
    """2 x H x W. Measured x and y are kept, and follow a correction along their own ray."""
    if frame.xy_mm is None:
        if stream.rays is None:
            raise MaskTofError(
                f"The lens of {stream.source} is unknown. Pass --intrinsics FILE or fx,fy,cx,cy."
            )
        return stream.rays.xy_mm(frame.depth_mm)
    if frame.correction_mm is None:
        return frame.xy_mm.copy()
    centre_z_mm = np.float32(0 if stream.rays is None else stream.rays.centre_z_mm)
    measured_mm = np.maximum(frame.depth_mm - frame.correction_mm - centre_z_mm, 0.1)
    return frame.xy_mm * (1 + frame.correction_mm / measured_mm)


def on_another_surface(frame: Frame) -> np.ndarray:
    """The flat indices of the points that refinement moved by far more than noise."""
    moves_mm = np.abs(np.zeros(0) if frame.correction_mm is None else frame.correction_mm).ravel()
    far = np.flatnonzero(moves_mm > _OTHER_SURFACE_MM)
    return far[moves_mm[far] > _OTHER_SURFACE_SHARE * frame.depth_mm.ravel()[far]]


def kept_points(frame: Frame, options: CloudOptions) -> np.ndarray:
    kept = frame.valid
    if options.min_depth_mm:
        kept &= frame.depth_mm >= options.min_depth_mm
    if options.max_depth_mm:
        kept &= frame.depth_mm <= options.max_depth_mm
    if options.min_confidence:
        if frame.confidence is None:
            raise UsageError("--min-confidence needs a model that gives confidence, as ours do.")
        kept &= frame.confidence >= options.min_confidence
    return kept


def xyz_fields(frame: Frame, stream: StreamInfo, per_mm: float) -> list[Field]:
    """In the source's own axes."""
    z = Field(np.asarray(frame.depth_mm, np.float32), per_mm)
    if frame.xy_mm is None and stream.rays is not None:
        along = z._replace(offset=-stream.rays.centre_z_mm * per_mm)
        optical = [*(along._replace(factor=slope) for slope in stream.rays.slopes), z]
    else:
        optical = [*(Field(mm, per_mm) for mm in frame_xy_mm(frame, stream)), z]
    if (pose := stream.camera_pose) is not None:
        turned = pose.turned(np.stack([field.values() for field in optical]))
        return [Field(plane, 1, mm * per_mm) for plane, mm in zip(turned, pose.position_mm)]
    fields = [optical["xyz".index(axis[-1])] for axis in stream.axes]
    return [
        field._replace(scale=-field.scale, offset=-field.offset) if axis[0] == "-" else field
        for axis, field in zip(stream.axes, fields)
    ]


def number_field(image: np.ndarray | None, frame: Frame, scale: float = 1.0) -> Field:
    """All zeros if the frame lacks that image."""
    if image is None:
        image = np.zeros(frame.depth_mm.shape, np.float32)
    return Field(image.astype(np.float32) if image.dtype == np.int32 else image, scale)


def make_vertices(frame: Frame, stream: StreamInfo, options: CloudOptions) -> np.ndarray:
    """The frame's points as PLY stores them, in raster order."""
    per_mm = 1 / _MM_PER_UNIT[options.units]
    numbers = dict(zip("xyz", xyz_fields(frame, stream, per_mm)))
    colors = []
    if not options.xyz_only:
        numbers["intensity"] = number_field(frame.amplitude, frame)
        correction = number_field(frame.correction_mm, frame, per_mm)
        numbers[f"scalar_correction_{options.units}"] = correction
        if frame.confidence is not None:
            numbers["confidence"] = number_field(frame.confidence, frame)
        colors.append(color_field(frame, options.color))
    records = packed([*numbers.values(), *colors], kept_points(frame, options), options.organized)
    vertices = records.ravel().view([(name, "<f4") for name in numbers] + _RGBA * len(colors))
    if options.voxel_mm and len(vertices):
        vertices = _thinned(vertices, options.voxel_mm * per_mm)
    if not options.normals:
        return vertices
    camera_mm = stream.camera_pose.position_mm if stream.camera_pose else (0, 0, 0)
    return _with_normals(vertices, np.multiply(camera_mm, per_mm))


def _open3d_cloud(vertices: np.ndarray) -> Any:
    open3d = import_extra("open3d", "open3d")
    points = np.stack([vertices[axis] for axis in "xyz"], axis=1).astype(np.float64)
    return open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))


def _thinned(vertices: np.ndarray, voxel: float) -> np.ndarray:
    """One measured point per voxel: an average of two surfaces would be a new flying pixel."""
    cloud = _open3d_cloud(vertices)
    try:
        _, _, members = cloud.voxel_down_sample_and_trace(
            voxel, cloud.get_min_bound(), cloud.get_max_bound()
        )
    except RuntimeError as error:
        raise UsageError("--voxel-mm is too small for this cloud.") from error
    return vertices[np.sort([voxel_members[len(voxel_members) // 2] for voxel_members in members])]


def _with_normals(vertices: np.ndarray, camera: np.ndarray) -> np.ndarray:
    extended = np.zeros(
        len(vertices), vertices.dtype.descr + [(f"n{axis}", "<f4") for axis in "xyz"]
    )
    for name in vertices.dtype.names or ():
        extended[name] = vertices[name]
    present = np.isfinite(vertices["z"])
    if present.any():
        cloud = _open3d_cloud(vertices[present])
        cloud.estimate_normals(
            import_extra("open3d", "open3d").geometry.KDTreeSearchParamKNN(_NORMAL_NEIGHBOURS)
        )
        cloud.orient_normals_towards_camera_location(camera)
        for axis, component in zip("xyz", np.asarray(cloud.normals).T):
            extended[f"n{axis}"][present] = component
    return extended


def write_cloud(
    file: BinaryIO, vertices: np.ndarray, stream: StreamInfo, options: CloudOptions
) -> None:
    axes = "frame optical: x right, y down, z forward"
    if stream.axes != OPTICAL_AXES:
        axes = f"frame of the source: x y z are {' '.join(stream.axes)} of the optical frame"
    if stream.camera_pose is not None:
        place = " ".join(f"{mm:.1f}" for mm in stream.camera_pose.position_mm)
        axes = f"frame of the source, with the camera at {place} mm"
    comments = [f"units {options.units}", axes]
    if options.organized:
        comments += [f"width {stream.width}", f"height {stream.height}"]
    write_vertices(file, vertices, comments)


def save_vertices(
    path: Path, vertices: np.ndarray, stream: StreamInfo, options: CloudOptions, overwrite: bool
) -> None:
    with atomic_file(path, overwrite) as file:
        write_cloud(file, vertices, stream, options)


def write_ply(
    path: str | Path, frame: Frame, stream: StreamInfo, *, overwrite: bool = False, **options: Any
) -> int:
    """Write a frame as a PLY file, which appears whole or not at all. Returns its point count.

    The options are `export-ply`'s: units, organized, min_depth_mm, max_depth_mm, min_confidence,
    color, normals, voxel_mm and xyz_only.
    """
    chosen, stream = CloudOptions(**options), frame.stream_or(stream)
    vertices = make_vertices(frame, stream, chosen)
    save_vertices(Path(path), vertices, stream, chosen, overwrite)
    return len(vertices)
