"""PLY and PCD files as frames."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Iterator

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.formats import pcd, ply
from masktof_cam.formats.helios import UNSIGNED_OFFSET_MM
from masktof_cam.formats.intrinsics import read_intrinsics, read_lens_and_size
from masktof_cam.frame import MAX_DEPTH_MM, OPTICAL_AXES, Frame, check_image_size
from masktof_cam.optics.axes import plausible_axes, to_optical
from masktof_cam.optics.lens_fit import Lens
from masktof_cam.sources.depth_values import clean_amplitude, stated_mm_per_unit
from masktof_cam.sources.files import close_range, ply_grid
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.organised import Loaded, OrganisedClouds, intensity_and_color

#: Nearer points are the camera's junk; no Helios mode measures there.
_JUNK_BELOW_MM = 100.0
#: An invalid pixel, where the SDK's writer was told to keep them: count 65535 of 0.25 mm.
_INVALID_MM = 16383.75
_FEW_LOST_SHARE = 0.002


@dataclasses.dataclass(frozen=True)
class _Cloud:
    path: Path
    points_mm: np.ndarray  # 3 x N, 0 where there is no point
    intensity: np.ndarray | None
    color: np.ndarray | None  # N x 3
    size: tuple[int, int] | None  # if the file says that it is organised

    def only(self, chosen: np.ndarray | slice) -> _Cloud:
        intensity, color = (
            None if each is None else each[chosen] for each in (self.intensity, self.color)
        )
        return _Cloud(self.path, self.points_mm[:, chosen], intensity, color, None)


def _read_cloud(path: Path, mm_per_unit: float | None) -> _Cloud:
    size: tuple[int, int] | None
    if path.suffix.lower() == ".pcd":
        vertices, size = pcd.read_pcd(path)
        comments = ["units mm"] if pcd.states_millimetres(path) else []
    else:
        vertices, comments = ply.read_vertices(path)
        size = ply.stated_size(comments)
    with np.errstate(invalid="ignore"):  # a signalling NaN in the file
        points = np.stack([vertices[axis].astype(np.float64) for axis in "xyz"])
    points[:, ~(np.abs(points) < 1e30).all(axis=0) | (points[2] == _INVALID_MM)] = 0
    is_large = np.abs(points[2]).max(initial=0) > _JUNK_BELOW_MM
    if mm_per_unit is None:
        if "units m" in comments or (path.suffix.lower() == ".pcd" and not (comments or is_large)):
            mm_per_unit = 1000.0
        elif "units mm" in comments or is_large or not points.any():
            mm_per_unit = 1.0
        else:
            raise MaskTofError(f"{path} does not state its units. Pass --depth-units m or mm.")
    points *= mm_per_unit
    present = points[2] != 0
    for axis in points[:2] if present.any() else ():
        if np.median(np.abs(axis[present] - UNSIGNED_OFFSET_MM)) < min(
            np.median(np.abs(axis[present])), np.median(np.abs(points[2, present])) + 500
        ):
            axis -= UNSIGNED_OFFSET_MM * present
    is_organised = size is not None and min(size) > 1 and size[0] * size[1] == len(vertices)
    return _Cloud(path, points, *intensity_and_color(vertices), size if is_organised else None)


class CloudReader:
    """For one input, whose files share a pixel grid where they can."""

    def __init__(self, options: SourceOptions) -> None:
        self._options, self._organised = options, OrganisedClouds()
        self.is_one_take = True  # in each file so far
        self._grid: tuple[Lens, tuple[int, int]] | None = None

    def read(self, path: Path, amplitude: np.ndarray | None) -> Iterator[Loaded]:
        cloud, size = _read_cloud(path, stated_mm_per_unit(self._options)), self._options.size
        if amplitude is not None:
            size = size or (amplitude.shape[1], amplitude.shape[0])
            if amplitude.shape != (cloud.size or size)[::-1]:
                raise MaskTofError(f"The amplitude for {path} is not the size of its image.")
            if amplitude.size == cloud.points_mm.shape[1]:  # every pixel, so in the image's order
                cloud = dataclasses.replace(cloud, size=size)
        if cloud.size is not None:
            loads = [self._from_grid(cloud, cloud.size)]
        else:
            loads = self._from_list(cloud, size)
        for loaded in loads:
            if amplitude is not None:
                self._check_anchored(loaded.frame, path, len(loads))
                loaded = loaded._replace(
                    frame=dataclasses.replace(loaded.frame, amplitude=clean_amplitude(amplitude))
                )
            yield loaded

    def _check_anchored(self, frame: Frame, path: Path, takes: int) -> None:
        """A fitted grid is right only up to whole pixels, unless the points reach every border."""
        rims = frame.valid[0], frame.valid[-1], frame.valid[:, 0], frame.valid[:, -1]
        is_known = self._grid is None or self._options.intrinsics or all(rim.any() for rim in rims)
        if takes > 1 or not is_known:
            raise UsageError(
                f"--amplitude cannot be lined up with {path}, which holds several takes or does "
                "not reach the image's borders. Pass --intrinsics, or leave it out."
            )

    def _from_grid(self, cloud: _Cloud, size: tuple[int, int]) -> Loaded:
        check_image_size(*size, cloud.path)
        shape, spec = size[::-1], self._options.intrinsics
        return self._organised.frame(
            cloud.points_mm.reshape(3, *shape),
            1.0,
            cloud.path,
            None if cloud.intensity is None else cloud.intensity.reshape(shape),
            None if cloud.color is None else cloud.color.reshape(*shape, 3),
            None if spec is None else read_intrinsics(spec, *size),
        )

    def _from_list(self, cloud: _Cloud, size: tuple[int, int] | None) -> list[Loaded]:
        cloud = cloud.only(np.flatnonzero(cloud.points_mm.any(axis=0)))
        failure = None
        for axes in plausible_axes(
            cloud.points_mm[:, np.abs(cloud.points_mm).max(0) > _JUNK_BELOW_MM]
        ) or [OPTICAL_AXES]:
            turned = dataclasses.replace(cloud, points_mm=to_optical(cloud.points_mm, axes))
            usable = (turned.points_mm[2] >= _JUNK_BELOW_MM) & (turned.points_mm[2] < MAX_DEPTH_MM)
            try:
                self._find_grid(turned.only(usable), size)
            except MaskTofError as error:
                failure = failure or error
                continue
            if junk := int((~usable).sum()):
                warn(
                    f"{cloud.path.name}: left out {junk} junk points nearer than "
                    f"{_JUNK_BELOW_MM:g} mm, behind the camera or out of range."
                )
            return [loaded._replace(axes=axes) for loaded in self._placed(turned.only(usable))]
        assert failure is not None
        raise failure

    def _find_grid(self, cloud: _Cloud, size: tuple[int, int] | None) -> None:
        points_mm, spec = cloud.points_mm, self._options.intrinsics
        if spec is not None:
            lens, size = read_lens_and_size(spec, size)
            size = size or ply_grid.size_for(Lens(lens), points_mm)
            self._grid = Lens(read_intrinsics(spec, *size)), size
        elif self._grid is None or not ply_grid.fits(*self._grid, points_mm):
            self._grid = _recovered_grid(cloud, size)
            if self._grid is None:
                warn(
                    f"{cloud.path.name} is too close to show its lens, so its pixels follow from "
                    "the order of its points. Their x, y and z are as measured."
                )
                self._grid = close_range.guess_lens(points_mm), size or ply_grid.HELIOS_SIZE

    def _placed(self, cloud: _Cloud) -> Iterator[Loaded]:
        assert self._grid is not None
        lens, size = self._grid
        takes = ply_grid.takes(lens.project(cloud.points_mm))
        if len(takes) > 1:
            self.is_one_take = False
            warn(f"{cloud.path.name} holds {len(takes)} takes; each becomes a frame.")
        for take in map(cloud.only, takes):
            positions, is_close = (
                lens.project(take.points_mm),
                close_range.is_too_close(take.points_mm),
            )
            indices = ply_grid.pixel_indices(positions, size)
            if is_close and 0 < np.sum(indices < 0) <= _FEW_LOST_SHARE * len(indices):
                indices = ply_grid.pixel_indices(positions, size, reach_px=3)
            is_crowded = is_close and np.sum(indices < 0) > _FEW_LOST_SHARE * len(indices)
            if is_crowded or close_range.hides_its_grid(take.points_mm):
                yield _by_order(take, lens, size)
            else:
                yield Loaded(_organise(take, indices, size), lens)


def _recovered_grid(
    cloud: _Cloud, size: tuple[int, int] | None
) -> tuple[Lens, tuple[int, int]] | None:
    """None if the cloud is too close to show one."""
    if close_range.hides_its_grid(cloud.points_mm):
        return None
    try:
        return ply_grid.recover_lens(cloud.path, cloud.points_mm, size)
    except MaskTofError:
        if close_range.is_too_close(cloud.points_mm):
            return None
        raise


def _by_order(cloud: _Cloud, lens: Lens, size: tuple[int, int]) -> Loaded:
    """The image grows if it must, so that no point is lost."""
    pixels = close_range.place_by_order(lens, cloud.points_mm)
    low, high = pixels.min(1), pixels.max(1)
    width, height = (int(side) for side in np.maximum(size, high - low + 1))
    check_image_size(width, height, cloud.path)
    shift = np.clip(0, -low, np.array([width, height]) - 1 - high)
    columns, rows = pixels + shift[:, None]
    found = lens.intrinsics
    moved = dataclasses.replace(found, cx=found.cx + int(shift[0]), cy=found.cy + int(shift[1]))
    frame = _organise(cloud, rows * width + columns, (width, height))
    return Loaded(frame, Lens(moved, lens.centre_z_mm))


def _organise(cloud: _Cloud, indices: np.ndarray, size: tuple[int, int]) -> Frame:
    placed = indices >= 0
    if lost := int((~placed).sum()):
        warn(
            f"{cloud.path.name}: {lost} of {len(indices)} points found no pixel of their own in "
            f"{size[0]} x {size[1]}, and are left out."
            + " If the image is of another size, pass --size."
            * (lost > 0.05 * len(indices))
        )

    def image(values: np.ndarray, dtype: type) -> np.ndarray:
        pixels: np.ndarray = np.zeros((size[1] * size[0], *values.shape[1:]), dtype)
        pixels[indices[placed]] = values[placed]
        return pixels.reshape(size[1], size[0], *values.shape[1:])

    x_mm, y_mm, depth_mm = (image(axis, np.float32) for axis in cloud.points_mm)
    intensity = clean_amplitude(cloud.intensity)
    return Frame(
        depth_mm,
        None if intensity is None else image(intensity, np.float32),
        xy_mm=np.stack([x_mm, y_mm]),
        color=None if cloud.color is None else image(cloud.color, np.uint8),
    )
