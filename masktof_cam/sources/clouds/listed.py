"""Clouds that are a list of points in raster order, with the invalid ones left out."""

from __future__ import annotations

import dataclasses
from typing import Iterator, Tuple

import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.frame import MAX_DEPTH_MM, Frame, check_image_size
from masktof_cam.optics.axes import OPTICAL_AXES, plausible_axes, to_optical
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.lens_fit import Lens
from masktof_cam.sources.clouds import close_range, grid, raster
from masktof_cam.sources.clouds.organised import Loaded, OrganisedClouds
from masktof_cam.sources.depth_values import clean_amplitude
from masktof_cam.sources.lenses import given_lens, given_lens_and_size
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.reading import IN_MM

#: Nearer points are the camera's junk; no Helios mode measures there.
JUNK_BELOW_MM = 100.0
_FEW_LOST_SHARE = 0.002
#: A lens and an image size.
Grid = Tuple[Lens, Tuple[int, int]]


@dataclasses.dataclass(frozen=True)
class PointList:
    origin: str  # its name in a message
    points_mm: np.ndarray  # 3 x N, 0 where there is no point
    intensity: np.ndarray | None
    color: np.ndarray | None  # N x 3
    numbers: np.ndarray  # each point's place in the stored list

    def only(self, chosen: np.ndarray | slice) -> PointList:
        intensity, color = (
            None if each is None else each[chosen] for each in (self.intensity, self.color)
        )
        return PointList(
            self.origin, self.points_mm[:, chosen], intensity, color, self.numbers[chosen]
        )

    def as_image(
        self, size: tuple[int, int], reader: OrganisedClouds, known: Intrinsics | None = None
    ) -> Loaded:
        """Of a list that holds every pixel, row by row."""
        check_image_size(*size, self.origin)
        shape = size[::-1]
        intensity = None if self.intensity is None else self.intensity.reshape(shape)
        color = None if self.color is None else self.color.reshape(*shape, 3)
        xyz_mm = self.points_mm.reshape(3, *shape)
        return reader.frame(xyz_mm, IN_MM, self.origin, intensity, color, known)


class ListedClouds:
    """For one input, whose clouds share a pixel grid where they can."""

    def __init__(
        self,
        options: SourceOptions,
        offered: Grid | None = None,
        may_be_small: bool = False,
        is_cleaning: bool = False,
    ) -> None:
        """The `offered` grid is used while points fit it. See `recover_lens` for `may_be_small`."""
        self._options, self.grid, self._may_be_small = options, offered, may_be_small
        self._fate = "left as they are" if is_cleaning else "left out"
        self._organised = OrganisedClouds()
        self._full_size: tuple[int, int] | None = None
        self.is_one_take = True  # in each cloud so far
        self._said: set[tuple[str, str]] = set()

    def _warn_once(self, cloud: PointList, subject: str, message: str) -> None:
        """For each file or topic."""
        if (cloud.origin, subject) not in self._said:
            self._said.add((cloud.origin, subject))
            warn(f"{cloud.origin}{message}")

    def _is_part_of_a_helios_image(self, cloud: PointList) -> bool:
        """A Helios leaves its holes out, so a whole rectangle of points may be only a part."""
        points_mm = to_optical(cloud.points_mm, plausible_axes(cloud.points_mm)[0])
        try:
            lens, size = grid.recover_lens(cloud.origin, points_mm, None, may_be_small=False)
        except MaskTofError:
            return False
        if (
            size == grid.HELIOS_SIZE
            and grid.pixel_indices(lens.project(points_mm), size).min() >= 0
        ):
            self.grid = lens, size
        return self.grid is not None

    def _as_whole_image(self, cloud: PointList, size: tuple[int, int] | None) -> Loaded | None:
        """If it lists every pixel, no lens is needed. The junk of a Helios is sorted out below."""
        reach_mm = np.abs(cloud.points_mm).max(0, initial=0)
        if self._options.intrinsics or ((reach_mm > 0) & (reach_mm < JUNK_BELOW_MM)).any():
            return None
        if self.grid is None and self._full_size is None:
            found = raster.full_size(cloud.points_mm)
            is_plain = found and reach_mm.all() and not size and not self._may_be_small
            if not (is_plain and self._is_part_of_a_helios_image(cloud)):
                self._full_size = found
        found = self._full_size
        if found is None or found[0] * found[1] != len(reach_mm) or size not in (None, found):
            return None
        loaded = cloud.as_image(found, self._organised)
        if isinstance(loaded.lens, Lens):  # for later lists that lack some points
            self.grid = self.grid or (loaded.lens, found)
        return loaded

    def frames(self, cloud: PointList, size: tuple[int, int] | None) -> list[Loaded]:
        if whole := self._as_whole_image(cloud, size):
            return [whole]
        cloud = cloud.only(np.flatnonzero(cloud.points_mm.any(axis=0)))
        failure = None
        for axes in plausible_axes(
            cloud.points_mm[:, np.abs(cloud.points_mm).max(0) > JUNK_BELOW_MM]
        ) or [OPTICAL_AXES]:
            turned = dataclasses.replace(cloud, points_mm=to_optical(cloud.points_mm, axes))
            usable = (turned.points_mm[2] >= JUNK_BELOW_MM) & (turned.points_mm[2] < MAX_DEPTH_MM)
            try:
                self._find_grid(turned.only(usable), size)
            except MaskTofError as error:
                failure = failure or error
                continue
            if junk := int((~usable).sum()):
                self._warn_once(
                    cloud,
                    "junk",
                    f": {junk} junk points are {self._fate}. They are nearer than "
                    f"{JUNK_BELOW_MM:g} mm, behind the camera or out of range.",
                )
            loads = [loaded._replace(axes=axes) for loaded in self._placed(turned.only(usable))]
            return [loads[0]._replace(unplaced=_unplaced(turned, loads)), *loads[1:]]
        assert failure is not None
        raise failure

    def _find_grid(self, cloud: PointList, size: tuple[int, int] | None) -> None:
        points_mm, options = cloud.points_mm, self._options
        if options.intrinsics is not None:
            lens, size = given_lens_and_size(options, size)
            size = size or grid.size_for(Lens(lens), points_mm)
            self.grid = Lens(given_lens(options, size)), size
        elif self.grid is None or not grid.fits(*self.grid, points_mm):
            self.grid = self._recovered_grid(cloud, size)

    def _recovered_grid(self, cloud: PointList, size: tuple[int, int] | None) -> Grid:
        if not close_range.hides_its_grid(cloud.points_mm):
            try:
                return grid.recover_lens(cloud.origin, cloud.points_mm, size, self._may_be_small)
            except MaskTofError:
                if not close_range.is_too_close(cloud.points_mm):
                    raise
        self._warn_once(
            cloud,
            "close",
            " is too close to show its lens, so its pixels follow from the order of its points. "
            "Their x, y and z are as measured.",
        )
        return close_range.guess_lens(cloud.points_mm), size or grid.HELIOS_SIZE

    def _placed(self, cloud: PointList) -> Iterator[Loaded]:
        assert self.grid is not None
        lens, size = self.grid
        takes = grid.takes(lens.project(cloud.points_mm))
        if len(takes) > 1:
            self.is_one_take = False
            self._warn_once(cloud, "takes", f" holds {len(takes)} takes; each becomes a frame.")
        for take in map(cloud.only, takes):
            positions = lens.project(take.points_mm)
            is_close = close_range.is_too_close(take.points_mm)
            indices = grid.pixel_indices(positions, size)
            if is_close and 0 < np.sum(indices < 0) <= _FEW_LOST_SHARE * len(indices):
                indices = grid.pixel_indices(positions, size, reach_px=3)
            lost = int(np.sum(indices < 0))
            is_crowded = is_close and lost > _FEW_LOST_SHARE * len(indices)
            if is_crowded or close_range.hides_its_grid(take.points_mm):
                yield _by_order(take, lens, size)
                continue
            if lost:
                advice = " If the image is of another size, pass --size."
                self._warn_once(
                    take,
                    "lost",
                    f": {lost} of {len(indices)} points found no pixel of their own in "
                    f"{size[0]} x {size[1]}, and are {self._fate}."
                    + (advice if lost > 0.05 * len(indices) else ""),
                )
            yield _organised(take, indices, lens, size)


def _unplaced(cloud: PointList, loads: list[Loaded]) -> tuple[np.ndarray, np.ndarray]:
    is_placed = np.zeros(cloud.numbers.max(initial=0) + 1, bool)
    for loaded in loads:
        assert loaded.point_numbers is not None
        is_placed[loaded.point_numbers[loaded.frame.valid]] = True
    rest = cloud.only(~is_placed[cloud.numbers])
    return rest.numbers, rest.points_mm[2]


def reaches_every_border(frame: Frame) -> bool:
    """If not, a grid that was fitted to its points is right only up to whole pixels."""
    valid = frame.valid
    return all(rim.any() for rim in (valid[0], valid[-1], valid[:, 0], valid[:, -1]))


def _by_order(cloud: PointList, lens: Lens, size: tuple[int, int]) -> Loaded:
    """The image grows if it must, so that no point is lost."""
    pixels = close_range.place_by_order(lens, cloud.points_mm)
    low, high = pixels.min(1), pixels.max(1)
    width, height = (int(side) for side in np.maximum(size, high - low + 1))
    check_image_size(width, height, cloud.origin)
    shift = np.clip(0, -low, np.array([width, height]) - 1 - high)
    columns, rows = pixels + shift[:, None]
    found = lens.intrinsics
    moved = dataclasses.replace(found, cx=found.cx + int(shift[0]), cy=found.cy + int(shift[1]))
    return _organised(cloud, rows * width + columns, Lens(moved, lens.centre_z_mm), (width, height))


def _organised(cloud: PointList, indices: np.ndarray, lens: Lens, size: tuple[int, int]) -> Loaded:
    placed = indices >= 0

    def image(values: np.ndarray, dtype: type) -> np.ndarray:
        pixels: np.ndarray = np.zeros((size[1] * size[0], *values.shape[1:]), dtype)
        pixels[indices[placed]] = values[placed]
        return pixels.reshape(size[1], size[0], *values.shape[1:])

    x_mm, y_mm, depth_mm = (image(axis, np.float32) for axis in cloud.points_mm)
    intensity = clean_amplitude(cloud.intensity)
    frame = Frame(
        depth_mm,
        None if intensity is None else image(intensity, np.float32),
        xy_mm=np.stack([x_mm, y_mm]),
        color=None if cloud.color is None else image(cloud.color, np.uint8),
    )
    return Loaded(frame, lens, point_numbers=image(cloud.numbers, np.int32))
