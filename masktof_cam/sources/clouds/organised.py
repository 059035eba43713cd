"""Clouds that still have their pixel grid, from a file or a ROS topic."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.stored_depth import DepthCoding
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.optics.axes import OPTICAL_AXES, CameraPose, to_optical
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.lens_fit import Lens, RayTable
from masktof_cam.optics.viewpoint import Viewpoint, find_viewpoint
from masktof_cam.sources.depth_values import DepthCleaner, clean_amplitude
from masktof_cam.sources.reading import IN_MM, POINTS, Reading, Units, lens_words

_INTENSITY_NAMES = ("intensity", "scalar_intensity", "amplitude", "intensities", "i")
_OF_AN_EXPORT = ("confidence", "scalar_correction_m", "scalar_correction_mm")
_LEAST_POINTS = 10
_PLAIN = DepthCoding()


class Loaded(NamedTuple):
    """A frame, and how it lay in its file or message."""

    frame: Frame
    lens: Lens | RayTable | None
    axes: tuple[str, ...] = OPTICAL_AXES
    pose: CameraPose | None = None
    units: Units = IN_MM  # of what is stored
    coding: DepthCoding = _PLAIN
    #: For a cloud that is a list: which of its points each pixel holds.
    point_numbers: np.ndarray | None = None
    #: The points of such a list that have no pixel: their numbers, and their depths in mm.
    unplaced: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def geometry(self) -> object:
        """Equal for frames that can share a stream."""
        return self.frame.depth_mm.shape, self.lens, self.axes, self.pose

    def stream(self, source: str, **details: Any) -> StreamInfo:
        height, width = self.frame.depth_mm.shape
        rays, lens = (
            (self.lens.rays(width, height), self.lens.intrinsics) if self.lens else (None, None)
        )
        return StreamInfo(
            source, width, height, rays, lens, axes=self.axes, camera_pose=self.pose, **details
        )

    def reading(self, stream: StreamInfo, name: str, lens_from: str) -> Reading:
        """As far as the frame shows it. Any amplitude is taken to be its own."""
        frame = self.frame
        lens = lens_words(stream, lens_from)
        return Reading(
            name,
            self.units,
            lens or (None if frame.xy_mm is None else "not needed"),
            None if frame.amplitude is None else "its own",
            "z" if frame.xy_mm is None else POINTS,
            coding=self.coding.words,
        )


def unread_fields(points: np.ndarray) -> list[str]:
    """Those that a frame has no place for. Padding, and what an export adds, do not count."""
    known = (
        *"xyzrgb",
        "red",
        "green",
        "blue",
        "alpha",
        "rgb",
        "rgba",
        *_INTENSITY_NAMES,
        *_OF_AN_EXPORT,
    )
    return [
        name for name in points.dtype.names or () if name.lower() not in known and name[0] != "_"
    ]


def has_intensity(points: np.ndarray) -> bool:
    """Of its own, and not only a grey colour."""
    names = [name for name in points.dtype.names or () if name.lower() in _INTENSITY_NAMES]
    return any(points[name].any() for name in names)


def intensity_and_color(points: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """From a structured array of any shape."""
    names = {name.lower(): name for name in points.dtype.names or ()}
    color = None
    for channels in (("red", "green", "blue"), ("r", "g", "b")):
        if set(channels) <= names.keys():
            color = np.stack([points[names[name]] for name in channels], -1)
            top = float(np.nanmax(color, initial=0))
            scale = 255 if color.dtype.kind == "f" and top <= 1 else 1 / 257 if top > 255 else 1
            color = np.clip(
                np.rint(np.nan_to_num(color.astype(np.float32)) * scale), 0, 255
            ).astype(np.uint8)
    for packed in names.keys() & {"rgb", "rgba"}:
        if points.dtype[names[packed]].itemsize == 4:
            order = points.dtype[names[packed]].str[0]
            word = points[names[packed]].view(order + "u4")
            color = np.stack([word >> shift for shift in (16, 8, 0)], -1).astype(np.uint8)
    values = next((points[names[name]] for name in _INTENSITY_NAMES if name in names), None)
    # Anything but grey is a palette or another camera's picture, and says nothing of the light.
    if values is None and color is not None and (color == color[..., :1]).all():
        values = points[names["red"]] if "red" in names else color[..., 0]
    is_usable = values is not None and values.shape == points.shape and values.any()
    return (values if is_usable else None), color


class OrganisedClouds:
    """For one input. Its first cloud with points settles the camera's place and lens."""

    def __init__(self, offered: Intrinsics | None = None, may_be_moved: bool = True) -> None:
        """The `offered` lens is used only if it explains the points."""
        self._offered, self._may_be_moved = offered, may_be_moved
        self._clean = DepthCleaner()
        self._viewpoint: Viewpoint | None = None

    def frame(
        self,
        xyz: np.ndarray,
        units: Units,
        origin: object,
        amplitude: np.ndarray | None = None,
        color: np.ndarray | None = None,
        known: Intrinsics | None = None,
    ) -> Loaded:
        """From 3 x H x W coordinates."""
        with np.errstate(over="ignore", invalid="ignore"):
            xyz_mm = xyz.astype(np.float32) * np.float32(units.mm_per_unit)
            xyz_mm[:, ~np.isfinite(xyz_mm.sum(0))] = 0
        self._viewpoint = self._viewpoint or self._find_viewpoint(xyz_mm, known, origin)
        lens, axes, pose = self._viewpoint or Viewpoint(Lens(known) if known else None)
        if pose is not None:
            xyz_mm = pose.to_optical(xyz_mm) * xyz_mm.any(0)
        elif axes != OPTICAL_AXES:
            xyz_mm = to_optical(xyz_mm, axes)
        depth_mm = self._clean(xyz_mm[2], 1, origin)
        xy_mm = xyz_mm[:2] * (depth_mm > 0)
        frame = Frame(depth_mm, clean_amplitude(amplitude), xy_mm=xy_mm, color=color)
        return Loaded(frame, lens, axes, pose, units)

    def _find_viewpoint(
        self, xyz_mm: np.ndarray, known: Intrinsics | None, origin: object
    ) -> Viewpoint | None:
        rows, columns = np.nonzero(xyz_mm.any(0))
        if len(rows) < _LEAST_POINTS:
            return None
        points_mm, pixels = xyz_mm[:, rows, columns], np.stack([columns, rows])
        found = find_viewpoint(points_mm, pixels, known or self._offered, self._may_be_moved)
        if found is None:
            raise MaskTofError(
                f"The points in {origin} do not lie along the rays of a camera. They are a "
                "lidar's, or not x, y and z; or they were moved, and need --intrinsics."
            )
        return found._replace(lens=Lens(known)) if known and not found.pose else found
