"""PLY and PCD files, and tables of points, as frames."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Iterator, NamedTuple

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError
from masktof_cam.formats import pcd, ply
from masktof_cam.formats.helios import UNSIGNED_OFFSET_MM
from masktof_cam.frame import Frame
from masktof_cam.sources.clouds.listed import (
    JUNK_BELOW_MM,
    ListedClouds,
    PointList,
    reaches_every_border,
)
from masktof_cam.sources.clouds.organised import (
    Loaded,
    OrganisedClouds,
    intensity_and_color,
    unread_fields,
)
from masktof_cam.sources.depth_values import clean_amplitude
from masktof_cam.sources.lenses import given_lens
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.reading import Units

#: An invalid pixel, where the SDK's writer was told to keep them: count 65535 of 0.25 mm.
_INVALID_MM = 16383.75


class CloudFile(NamedTuple):
    vertices: np.ndarray  # structured
    units: Units | None = None  # if it states them
    size: tuple[int, int] | None = None  # if it says that it is organised
    extras: tuple[str, ...] = ()  # what it holds beside its points

    @classmethod
    def read(cls, path: Path) -> CloudFile:
        if path.suffix.lower() == ".pcd":
            vertices, header = pcd.read_pcd(path)
            units = Units(1.0, "its header") if header.states_millimetres else None
            extras = ("VIEWPOINT",) if header.has_viewpoint else ()
            return cls(vertices, units, (header.width, header.height), extras)
        vertices, comments = ply.read_vertices(path)
        stated = [mm for name, mm in (("m", 1000.0), ("mm", 1.0)) if f"units {name}" in comments]
        units = Units(stated[0], "its header") if stated else None
        return cls(vertices, units, ply.stated_size(comments))

    @classmethod
    def of_table(cls, table: np.ndarray) -> CloudFile:
        """Of x, y and z in each row. If there is just one more column, it is the intensity."""
        names = ["x", "y", "z", "intensity"][: 4 if table.shape[1] == 4 else 3]
        extras = (f"{table.shape[1] - 3} more columns",) if table.shape[1] > 4 else ()
        vertices = np.empty(len(table), [(name, table.dtype.newbyteorder("=")) for name in names])
        for name, column in zip(names, table.T):
            vertices[name] = column
        return cls(vertices, extras=extras)


def _units_by_size(points: np.ndarray, path: Path) -> Units:
    """No camera measures within 100 mm throughout, or beyond 100 m."""
    if np.abs(points[2]).max(initial=0) > JUNK_BELOW_MM or not points.any():
        return Units(1.0, "the size of its numbers")
    if (points != np.rint(points)).any():
        return Units(1000.0, "the size of its numbers")
    raise MaskTofError(f"{path} does not state its units. Pass --depth-units m or mm.")


def _in_mm(vertices: np.ndarray, units: Units | None, path: Path) -> tuple[PointList, Units]:
    with np.errstate(invalid="ignore"):  # a signalling NaN in the file
        points = np.stack([vertices[axis].astype(np.float64) for axis in "xyz"])
    points[:, ~(np.abs(points) < 1e30).all(axis=0) | (points[2] == _INVALID_MM)] = 0
    units = units or _units_by_size(points, path)
    points *= units.mm_per_unit
    present = points[2] != 0
    for axis in points[:2] if present.any() else ():
        if np.median(np.abs(axis[present] - UNSIGNED_OFFSET_MM)) < min(
            np.median(np.abs(axis[present])), np.median(np.abs(points[2, present])) + 500
        ):
            axis -= UNSIGNED_OFFSET_MM * present
    looks = intensity_and_color(vertices)
    return PointList(str(path), points, *looks, np.arange(len(vertices))), units


class CloudReader:
    """For one input, whose files share a pixel grid where they can."""

    def __init__(self, options: SourceOptions, is_cleaning: bool) -> None:
        self._options, self._organised = options, OrganisedClouds()
        self.lists = ListedClouds(options, is_cleaning=is_cleaning)
        self.extras: list[str] = []  # of the last file

    def read(
        self, file: CloudFile, path: Path, given: Units | None, amplitude: np.ndarray | None
    ) -> Iterator[Loaded]:
        cloud, units = _in_mm(file.vertices, given or file.units, path)
        self.extras, own_size = [*unread_fields(file.vertices), *file.extras], file.size
        if own_size and (min(own_size) < 2 or own_size[0] * own_size[1] != len(file.vertices)):
            own_size = None
        size = self._options.size
        if amplitude is not None:
            size = size or (amplitude.shape[1], amplitude.shape[0])
            if amplitude.shape != (own_size or size)[::-1]:
                raise MaskTofError(f"The amplitude for {path} is not the size of its image.")
            if amplitude.size == len(cloud.numbers):  # every pixel, so in the image's order
                own_size = size
        loads = [self._from_grid(cloud, own_size)] if own_size else self.lists.frames(cloud, size)
        for loaded in loads:
            frame = loaded.frame
            if amplitude is not None:
                self._check_anchored(frame, path, len(loads))
                frame = dataclasses.replace(frame, amplitude=clean_amplitude(amplitude))
            yield loaded._replace(frame=frame, units=units)

    def _check_anchored(self, frame: Frame, path: Path, takes: int) -> None:
        is_known = (
            self.lists.grid is None or self._options.intrinsics or reaches_every_border(frame)
        )
        if takes > 1 or not is_known:
            raise UsageError(
                f"--amplitude cannot be lined up with {path}, which holds several takes or does "
                "not reach the image's borders. Pass --intrinsics, or leave it out."
            )

    def _from_grid(self, cloud: PointList, size: tuple[int, int]) -> Loaded:
        known = None if self._options.intrinsics is None else given_lens(self._options, size)
        return cloud.as_image(size, self._organised, known)
