"""Loose depth files, or a folder of them, as a source."""

from __future__ import annotations

import dataclasses
import itertools
import time
from pathlib import Path
from typing import Iterator, NamedTuple

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.formats.arrays import StoredArray, npz_members
from masktof_cam.formats.helios import MM_PER_COUNT, UNSIGNED_OFFSET_MM, PixelCoding
from masktof_cam.formats.intrinsics import intrinsics_from_values, read_intrinsics
from masktof_cam.frame import Frame, StreamInfo, check_image_size
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.lens_fit import Lens
from masktof_cam.sources.base import Source
from masktof_cam.sources.files import file_names, ply_grid
from masktof_cam.sources.files.depth_images import (
    clean_amplitude,
    clean_depth_mm,
    mm_per_unit_in_name,
    raw_buffers,
    read_images,
    stated_mm_per_unit,
    stored_images,
)
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.xyz import RayModel

#: Files have no clock, so their frames are stamped as if taken at 30 fps.
_FRAME_PERIOD_NS = 10**9 // 30
_STACK_SUFFIXES = (".npz", ".npy", *file_names.RAW_SUFFIXES)


class _Loaded(NamedTuple):
    frame: Frame
    lens: Lens | None


class FileSource(Source):
    def __init__(self, path: Path, options: SourceOptions) -> None:
        self._paths = file_names.depth_files(path) if path.is_dir() else [path]
        self._options = options
        given = None if options.amplitude is None else Path(options.amplitude)
        if given is not None and not given.is_dir() and len(self._paths) > 1:
            raise UsageError("For a folder of depth files, --amplitude must be a folder too.")
        if options.size is not None:
            check_image_size(*options.size, "--size")
        self._amplitudes = file_names.AmplitudeFinder(given)
        self._grid: tuple[Lens, tuple[int, int]] | None = None
        self._ray_model: RayModel | None = None
        self._warned_of_amplitude = False
        self._remaining = ((file, loaded) for file in self._paths for loaded in self._read(file))
        first = next(self._remaining, None)
        if first is None:
            raise MaskTofError(f"{path} holds no frames.")
        self._first = first
        frame, self._lens = first[1]
        height, width = frame.depth_mm.shape
        is_one_each = not any(file.suffix.lower() in _STACK_SUFFIXES for file in self._paths)
        self.info = StreamInfo(
            str(path),
            width,
            height,
            rays=self._lens.rays(width, height) if self._lens else None,
            intrinsics=self._lens.intrinsics if self._lens else None,
            frame_count=len(self._paths) if is_one_each else None,
        )

    def __iter__(self) -> Iterator[Frame]:
        started_ns = time.time_ns()
        for index, (path, (frame, lens)) in enumerate(
            itertools.chain([self._first], self._remaining)
        ):
            height, width = frame.depth_mm.shape
            if (height, width) != self.info.shape:
                raise MaskTofError(
                    f"{path} is {width} x {height}, unlike the files before it. "
                    "Name the files one by one instead of their folder."
                )
            if lens != self._lens and frame.xy_mm is None:
                if lens is None:
                    raise MaskTofError(
                        f"{path} has no intrinsics, unlike the files before it. Pass --intrinsics."
                    )
                frame = dataclasses.replace(
                    frame, xy_mm=lens.rays(width, height).xy_mm(frame.depth_mm)
                )
            timestamp_ns = started_ns + index * _FRAME_PERIOD_NS
            yield dataclasses.replace(frame, index=index, timestamp_ns=timestamp_ns, name=path.stem)

    def _read(self, path: Path) -> Iterator[_Loaded]:
        suffix = path.suffix.lower()
        if suffix == ".ply":
            return iter([self._read_ply(path)])
        if suffix == ".npz":
            return self._read_npz(path)
        if suffix in file_names.RAW_SUFFIXES and self._options.raw_format in ("abcy16", "abcy16s"):
            return self._read_xyz(path)
        if suffix not in file_names.DEPTH_SUFFIXES:
            raise MaskTofError(
                f"{path} is not a known kind of file: "
                f".mcap, {', '.join(file_names.DEPTH_SUFFIXES)}."
            )
        depths = read_images(path, self._options)
        mm_per_unit = stated_mm_per_unit(self._options) or mm_per_unit_in_name(path)
        return self._paired(path, depths, mm_per_unit, self._amplitudes_beside(path), None)

    def _amplitudes_beside(self, path: Path) -> Iterator[np.ndarray] | None:
        companion = self._amplitudes.beside(path)
        return read_images(companion, self._options) if companion else None

    def _read_xyz(self, path: Path) -> Iterator[_Loaded]:
        is_signed = self._options.raw_format == "abcy16s"
        count_mm = stated_mm_per_unit(self._options) or MM_PER_COUNT
        offset_mm = 0 if is_signed else -UNSIGNED_OFFSET_MM * count_mm / MM_PER_COUNT
        coding = PixelCoding(is_signed, (count_mm,) * 3, (offset_mm, offset_mm, 0))
        for counts in raw_buffers(path, self._options):
            image = coding.decode(counts)
            seen = image.depth_mm > 0
            if seen.any() and np.median(np.abs(image.xy_mm[0, seen]) / image.depth_mm[seen]) > 1.2:
                raise MaskTofError(
                    f"The points in {path} lie far outside any lens's view. "
                    f"Try --raw-format {'abcy16' if is_signed else 'abcy16s'}."
                )
            if self._ray_model is None:
                self._ray_model = RayModel(
                    image, self._given_intrinsics(image.depth_mm.shape), count_mm
                )
            model = self._ray_model
            lens = (
                Lens(model.intrinsics, model.rays.centre_z_mm)
                if model.intrinsics and model.rays
                else None
            )
            yield _Loaded(model.frame(image), lens)

    def _read_npz(self, path: Path) -> Iterator[_Loaded]:
        members = npz_members(path)
        name = next((name for name in ("depth_mm", "depth_m", "depth") if name in members), None)
        if name is None:
            raise MaskTofError(
                f"{path} has no depth_mm array, only: {', '.join(members) or 'nothing'}."
            )
        mm_per_unit = {"depth_mm": 1.0, "depth_m": 1000.0}.get(name) or stated_mm_per_unit(
            self._options
        )
        if stated_mm_per_unit(self._options) not in (None, mm_per_unit):
            raise UsageError(f"--depth-units contradicts the name of {name} in {path}.")
        amplitudes = intrinsics = None
        if self._options.amplitude is not None:
            amplitudes = self._amplitudes_beside(path)
        elif "amplitude" in members:
            amplitudes = stored_images(StoredArray(path, "amplitude"), path)
        if "intrinsics" in members:
            try:
                intrinsics = intrinsics_from_values(StoredArray(path, "intrinsics").read(16))
            except (ValueError, MaskTofError) as error:
                raise MaskTofError(f"The intrinsics in {path} cannot be used: {error}") from error
        return self._paired(
            path, stored_images(StoredArray(path, name), path), mm_per_unit, amplitudes, intrinsics
        )

    def _given_intrinsics(self, shape: tuple[int, ...]) -> Intrinsics | None:
        spec = self._options.intrinsics
        return None if spec is None else read_intrinsics(spec, shape[1], shape[0])

    def _paired(
        self,
        path: Path,
        depths: Iterator[np.ndarray],
        mm_per_unit: float | None,
        amplitudes: Iterator[np.ndarray] | None,
        own_intrinsics: Intrinsics | None,
    ) -> Iterator[_Loaded]:
        intrinsics = None
        for depth in depths:
            if depth.dtype.itemsize == 1:
                raise MaskTofError(
                    f"{path} has 8 bits a pixel: a picture of depth, not depth itself."
                )
            if mm_per_unit is None:
                raise MaskTofError(
                    f"{path} does not state its units. "
                    "Pass --depth-units m, mm, or the millimetres "
                    "in one count (0.25 for Helios counts)."
                )
            if intrinsics is None:
                intrinsics = self._given_intrinsics(depth.shape) or own_intrinsics
            if intrinsics is None and (beside := file_names.intrinsics_beside(path)):
                intrinsics = read_intrinsics(beside, depth.shape[1], depth.shape[0])
            amplitude = None if amplitudes is None else next(amplitudes, np.empty(0))
            if amplitude is not None and amplitude.shape != depth.shape:
                raise MaskTofError(
                    f"The amplitude for {path} does not have the shape of its depth."
                )
            frame = Frame(clean_depth_mm(depth, mm_per_unit, path), clean_amplitude(amplitude))
            if amplitude is None and not self._warned_of_amplitude:
                self._warned_of_amplitude = True
                warn(
                    f"{path.name} has no amplitude, which helps refinement. "
                    "If you have one, pass --amplitude."
                )
            yield _Loaded(frame, Lens(intrinsics) if intrinsics else None)
        if amplitudes is not None and next(amplitudes, None) is not None:
            raise MaskTofError(f"The amplitude for {path} has more frames than its depth.")

    def _read_ply(self, path: Path) -> _Loaded:
        points_mm, intensity = ply_grid.read_points(path, stated_mm_per_unit(self._options))
        size = self._options.size or ply_grid.HELIOS_SIZE
        if given := self._given_intrinsics(size[::-1]):
            self._grid = Lens(given), size
        elif self._grid is None or not ply_grid.fits(*self._grid, points_mm):
            self._grid = ply_grid.recover_lens(path, points_mm, self._options.size)
        return _Loaded(ply_grid.organise(path, points_mm, intensity, *self._grid), self._grid[0])
