"""Depth images and clouds from messages, in millimetres and in the optical frame."""

from __future__ import annotations

import struct
from typing import Any

import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.frame import Frame
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.lens_fit import Lens, inverse_distortion
from masktof_cam.ros.arrays import cloud_array, image_array, infinities_of
from masktof_cam.ros.lenses import image_size_of, lens_of
from masktof_cam.sources.clouds.listed import ListedClouds, PointList, reaches_every_border
from masktof_cam.sources.clouds.organised import Loaded, OrganisedClouds, intensity_and_color
from masktof_cam.sources.clouds.raster import row_length
from masktof_cam.sources.corrections import depth_per_distance
from masktof_cam.sources.depth_values import DepthDecoder, stated_units
from masktof_cam.sources.lenses import given_lens
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.reading import Units
from masktof_cam.sources.ros import names
from masktof_cam.sources.ros.drivers import ANY_OTHER, Scale
from masktof_cam.sources.ros.feed import Feed

#: librealsense puts the metres in one count after each Image of a ROS 1 bag.
_TRAILER = struct.Struct("<f")
_ROS_FLOATS = Units(1000.0, "ROS's convention")
#: For whole numbers whose units ROS does not define.
GUESSED_MM = Units(1.0, "a guess")


class ImageLoader:
    """Depth images of one size and lens."""

    def __init__(self, feed: Feed, info: Any, options: SourceOptions, is_cleaning: bool) -> None:
        self._feed, self._info, self._options = feed, info, options
        self._origin, self._needs_lens = repr(feed.depth.name), not is_cleaning
        self._decode = DepthDecoder(options.depth_bits, may_be_swapped=False)
        self._lens: Lens | None = None
        self._share: np.ndarray | None = None
        self._shape: tuple[int, ...] = ()

    def _find_lens(self, size: tuple[int, int]) -> Intrinsics | None:
        feed, options = self._feed, self._options
        if options.intrinsics is not None:
            return given_lens(options, size)
        if self._info is None or feed.lens is None:
            return None
        own_size = options.intrinsics_size or size
        is_rectified = names.is_rectified(feed.depth.name)
        try:
            lens = lens_of(self._info, own_size, is_rectified, repr(feed.lens.name))
        except MaskTofError:
            if self._needs_lens:
                raise
            return None
        if lens and feed.driver.lens_undistorts:
            lens = inverse_distortion(lens, *own_size)
        return lens.scaled(size[0] / own_size[0], size[1] / own_size[1]) if lens else None

    def _units(self, depth: np.ndarray, message: Any) -> Units:
        driver, trailer = self._feed.driver, getattr(message, "trailer", b"")
        if stated := stated_units(self._options):
            return stated
        if depth.dtype.kind == "f":
            return _ROS_FLOATS
        if len(trailer) == _TRAILER.size and 0 < (metres := _TRAILER.unpack(trailer)[0]) < 1:
            return Units(float(f"{1000 * metres:.6g}"), "its messages")
        if self._feed.units is not None:
            return self._feed.units
        if driver is ANY_OTHER:
            is_defined = self._feed.depth.label.startswith("16uc1")
            return Units(1.0, "ROS's convention") if is_defined else GUESSED_MM
        if not isinstance(known := driver.mm_per_count, Scale):
            return Units(known, "its driver")
        reason = (
            "its bag does not state them"
            if known is Scale.IN_THE_BAG
            else "its driver scales it to the camera's working range or mode"
        )
        raise MaskTofError(
            f"The units of {self._origin} are unknown: {reason}. Pass --depth-units with the "
            "millimetres in one count, or use the driver's cloud."
        )

    def load(self, message: Any) -> Loaded:
        depth, driver = image_array(message, self._origin), self._feed.driver
        if depth.dtype.itemsize == 1:
            raise MaskTofError(f"{self._origin} has 8 bits a pixel: a picture, not depth.")
        units = self._units(depth, message)
        depth_mm = self._decode(depth, units, self._origin)
        if depth.shape != self._shape:
            lens = self._find_lens((depth.shape[1], depth.shape[0]))
            self._lens, self._share = Lens(lens) if lens else None, None
            if self._options.radial or (driver.is_radial and (lens or self._needs_lens)):
                rays = lens.rays(*depth.shape[::-1]) if lens else None
                self._share = depth_per_distance(rays, self._origin)
            self._shape = depth.shape
        depth_mm = depth_mm if self._share is None else depth_mm * self._share
        frame = Frame(depth_mm, out_of_range=infinities_of(depth))
        return Loaded(frame, self._lens, driver.axes, None, units, self._decode.coding)

    def has_the_infos_lens(self, _loaded: Loaded) -> bool:
        return True

    def is_on_known_pixels(self, _loaded: Loaded) -> bool:
        return True


class CloudLoader:
    """Clouds of one lens. Their points are the truth, so a CameraInfo must fit them."""

    def __init__(self, feed: Feed, info: Any, options: SourceOptions, is_cleaning: bool) -> None:
        self._origin, self._options, self._offered = repr(feed.depth.name), options, None
        self._size = options.size or (image_size_of(info) if info else (0, 0))
        try:
            lens = info and lens_of(info, self._size, False, self._origin)
        except MaskTofError:
            lens = None
        if lens and min(self._size) > 1:
            self._offered = (
                inverse_distortion(lens, *self._size) if feed.driver.lens_undistorts else lens
            )
        self._may_be_moved = feed.lens is None or feed.lens.frame_id != feed.depth.frame_id
        self._grids: dict[tuple[int, ...], OrganisedClouds] = {}
        offered = (Lens(self._offered), self._size) if self._offered else None
        self._lists = ListedClouds(options, offered, may_be_small=True, is_cleaning=is_cleaning)
        self._is_swapped: dict[tuple[int, ...], bool] = {}

    def load(self, message: Any) -> Loaded:
        points, options = cloud_array(message, self._origin), self._options
        if points.size == self._size[0] * self._size[1]:
            points = points.reshape(self._size[::-1]) if min(points.shape) < 2 else points
        xyz = np.stack([points[axis] for axis in "xyz"])
        units = stated_units(options) or (_ROS_FLOATS if xyz.dtype.kind == "f" else GUESSED_MM)
        if min(points.shape) < 2:
            return self._from_list(xyz, units, points.ravel())
        if self._has_swapped_sides(xyz):
            points, xyz = points.reshape(points.shape[::-1]), xyz.reshape(3, *points.shape[::-1])
        size = points.shape[1], points.shape[0]
        if size not in self._grids:
            offered = self._offered if size == self._size else None
            self._grids = {size: OrganisedClouds(offered, self._may_be_moved)}
        known = None if options.intrinsics is None else given_lens(options, size)
        looks = intensity_and_color(points)
        return self._grids[size].frame(xyz, units, self._origin, *looks, known=known)

    def _has_swapped_sides(self, xyz: np.ndarray) -> bool:
        """pmd's ROS 2 driver gives its width as its height. The points show which is which."""
        _, height, width = xyz.shape
        if xyz.shape not in self._is_swapped and np.nan_to_num(xyz).any():
            is_swapped = (
                height != width and row_length(xyz.reshape(3, -1), (width, height)) == height
            )
            self._is_swapped[xyz.shape] = is_swapped
            if is_swapped:
                warn(
                    f"The cloud on {self._origin} says that it is {width} x {height}, but its "
                    f"points lie in rows of {height}. It is read as {height} x {width}."
                )
        return self._is_swapped.get(xyz.shape, False)

    def has_the_infos_lens(self, loaded: Loaded) -> bool:
        return self._offered is not None and loaded.lens == Lens(self._offered)

    def is_on_known_pixels(self, loaded: Loaded) -> bool:
        is_given = self._options.intrinsics or self.has_the_infos_lens(loaded)
        return bool(loaded.point_numbers is None or is_given or reaches_every_border(loaded.frame))

    def _from_list(self, xyz: np.ndarray, units: Units, points: np.ndarray) -> Loaded:
        with np.errstate(invalid="ignore", over="ignore"):
            points_mm = xyz.reshape(3, -1).astype(np.float64) * units.mm_per_unit
            points_mm[:, ~(np.abs(points_mm) < 1e30).all(0)] = 0
        cloud = PointList(
            self._origin, points_mm, *intensity_and_color(points), np.arange(points.size)
        )
        loaded, *more = self._lists.frames(cloud, self._options.size)
        if more:
            raise MaskTofError(f"The cloud on {self._origin} is several clouds joined together.")
        return loaded._replace(units=units)
