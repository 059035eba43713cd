"""Loose depth files, or a folder of them, as a source."""

from __future__ import annotations

import dataclasses
import itertools
import time
from pathlib import Path
from typing import Iterator

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.formats import images, pcd, ply
from masktof_cam.formats.arrays import StoredArray, npz_members
from masktof_cam.formats.intrinsics import intrinsics_from_values, read_intrinsics
from masktof_cam.frame import Frame, StreamInfo, check_image_size
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.lens_fit import Lens
from masktof_cam.sources.base import Source
from masktof_cam.sources.depth_values import (
    DepthCleaner,
    clean_amplitude,
    stated_mm_per_unit,
    warn_if_named_radial,
)
from masktof_cam.sources.files import file_names
from masktof_cam.sources.files.clouds import CloudReader
from masktof_cam.sources.files.depth_images import (
    check_not_interleaved,
    mm_per_unit_in_name,
    raw_buffers,
    read_images,
    stored_images,
)
from masktof_cam.sources.files.xyz_arrays import XyzReader
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.organised import Loaded

#: Files have no clock, so their frames are stamped as if taken at 30 fps.
_FRAME_PERIOD_NS = 10**9 // 30
_STACK_SUFFIXES = (".npz", ".npy", *file_names.RAW_SUFFIXES)
#: Array names in an .npz, and the millimetres in the unit that each states.
_NPZ_DEPTHS = {"depth_mm": 1.0, "depth_m": 1000.0, "depth": None, "xyz_mm": 1.0, "xyz": None}


def _depth_member(path: Path) -> str:
    members = npz_members(path)
    for name in _NPZ_DEPTHS:
        if name in members:
            return name
    raise MaskTofError(f"{path} has no depth_mm array, only: {', '.join(members) or 'nothing'}.")


class FileSource(Source):
    def __init__(self, path: Path, options: SourceOptions) -> None:
        self._paths = file_names.depth_files(path) if path.is_dir() else [path]
        self._options = options
        given = None if options.amplitude is None else Path(options.amplitude)
        if given is not None and not given.is_dir() and len(self._paths) > 1:
            raise UsageError("For a folder of depth files, --amplitude must be a folder too.")
        if options.size is not None:
            check_image_size(*options.size, "--size")
        self._amplitudes, self._clean = file_names.AmplitudeFinder(given), DepthCleaner()
        self._clouds = CloudReader(options)
        self._warned_of_amplitude = self._has_looked = False
        is_raw = self._paths[0].suffix.lower() in file_names.RAW_SUFFIXES
        self._xyz = XyzReader(options.raw_format if is_raw else None)
        self._remaining = ((file, loaded) for file in self._paths for loaded in self._read(file))
        self._ahead = list(itertools.islice(self._remaining, 1))
        if not self._ahead:
            raise MaskTofError(f"{path} holds no frames.")
        frame, self._lens, axes = self._ahead[0][1]
        height, width = frame.depth_mm.shape
        is_one_each = not any(file.suffix.lower() in _STACK_SUFFIXES for file in self._paths)
        self.info = StreamInfo(
            str(path),
            width,
            height,
            rays=self._lens.rays(width, height) if self._lens else None,
            intrinsics=self._lens.intrinsics if self._lens else None,
            frame_count=len(self._paths) if is_one_each and self._clouds.is_one_take else None,
            axes=axes,
        )

    def check(self) -> None:
        """Reads every file's header."""
        for path in self._paths[1:]:
            shape: tuple[int, ...] = self.info.shape
            suffix = path.suffix.lower()
            if suffix in file_names.PICTURE_SUFFIXES:
                header = images.read_header(path)
                shape = header.height, header.width
            elif suffix in (".npy", ".npz"):
                array = StoredArray(path, _depth_member(path) if suffix == ".npz" else None)
                stored_images(array, path)
                shape = (
                    shape if shape in (array.shape[-2:], array.shape[-3:-1]) else array.shape[-2:]
                )
            elif suffix in file_names.RAW_SUFFIXES:
                raw_buffers(path, self._options)
            elif suffix in file_names.CLOUD_SUFFIXES:
                (ply.read_vertices if suffix == ".ply" else pcd.read_pcd)(path, only_header=True)
            self._check_shape(shape, path)

    def _check_shape(self, shape: tuple[int, ...], path: Path) -> None:
        if shape != self.info.shape:
            raise MaskTofError(
                f"{path} is {shape[1]} x {shape[0]}, unlike the files before it. "
                "Name the files one by one instead of their folder."
            )

    def __iter__(self) -> Iterator[Frame]:
        started_ns, (height, width) = time.time_ns(), self.info.shape
        loads = itertools.chain(self._ahead, self._remaining)
        for index, (path, (frame, lens, axes)) in enumerate(loads):
            self._check_shape(frame.depth_mm.shape, path)
            if axes != self.info.axes and frame.valid.any():
                raise MaskTofError(f"{path} has other axes than the first file. Name it apart.")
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

    def _read(self, path: Path) -> Iterator[Loaded]:
        suffix = path.suffix.lower()
        if suffix in file_names.CLOUD_SUFFIXES:
            self._refuse_radial(path)
            given = self._options.amplitude and self._amplitudes_beside(path)
            return self._clouds.read(path, next(given) if given else None)
        if suffix == ".npz":
            return self._read_npz(path)
        if suffix not in file_names.DEPTH_SUFFIXES:
            raise MaskTofError(
                f"{path} is not a known kind of file: "
                f".mcap, .bag, .db3, {', '.join(file_names.DEPTH_SUFFIXES)}."
            )
        arrays = read_images(path, self._options)
        mm_per_unit = stated_mm_per_unit(self._options) or mm_per_unit_in_name(path)
        return self._paired(path, arrays, mm_per_unit, self._amplitudes_beside(path), None)

    def _refuse_radial(self, path: Path) -> None:
        if self._options.radial:
            raise UsageError(f"--radial does not apply to {path}, which holds x, y and z.")

    def _amplitudes_beside(self, path: Path) -> Iterator[np.ndarray] | None:
        companion, options = self._amplitudes.beside(path), self._options
        if options.raw_format and options.raw_format.startswith("abc"):
            options = dataclasses.replace(options, raw_format="uint16")
        return read_images(companion, options) if companion else None

    def _read_npz(self, path: Path) -> Iterator[Loaded]:
        members, name, stated = (
            npz_members(path),
            _depth_member(path),
            stated_mm_per_unit(self._options),
        )
        mm_per_unit = _NPZ_DEPTHS[name] or stated
        if stated not in (None, mm_per_unit):
            raise UsageError(f"--depth-units contradicts the name of {name} in {path}.")
        amplitudes = intrinsics = None
        if self._options.amplitude is not None:
            amplitudes = self._amplitudes_beside(path)
        elif "amplitude" in members:
            amplitudes = stored_images(StoredArray(path, "amplitude"), path)
        if "intrinsics" in members:
            try:
                intrinsics = intrinsics_from_values(StoredArray(path, "intrinsics").read(16))
                for key in (
                    key
                    for key in members
                    if key.lower().startswith("dist") and "distance" not in key.lower()
                ):
                    terms = StoredArray(path, key).read(16).ravel().tolist()
                    intrinsics = dataclasses.replace(
                        intrinsics, distortion=tuple(np.trim_zeros(terms, "b"))
                    )
            except (ValueError, MaskTofError) as error:
                raise MaskTofError(f"The intrinsics in {path} cannot be used: {error}") from error
        return self._paired(
            path, stored_images(StoredArray(path, name), path), mm_per_unit, amplitudes, intrinsics
        )

    def _intrinsics(
        self, path: Path, shape: tuple[int, ...], own: Intrinsics | None
    ) -> Intrinsics | None:
        spec = self._options.intrinsics or (None if own else file_names.intrinsics_beside(path))
        return own if spec is None else read_intrinsics(spec, shape[1], shape[0])

    def _paired(
        self,
        path: Path,
        arrays: Iterator[np.ndarray],
        mm_per_unit: float | None,
        amplitudes: Iterator[np.ndarray] | None,
        own_intrinsics: Intrinsics | None,
    ) -> Iterator[Loaded]:
        intrinsics = None
        for number, array in enumerate(arrays):
            if array.dtype.itemsize == 1:
                raise MaskTofError(
                    f"{path} has 8 bits a pixel: a picture of depth, not depth itself."
                )
            if number == 0:
                intrinsics = self._intrinsics(path, array.shape, own_intrinsics)
            amplitude = None if amplitudes is None else next(amplitudes, np.empty(0))
            if amplitude is not None and amplitude.shape != array.shape[:2]:
                raise MaskTofError(
                    f"The amplitude for {path} does not have the shape of its depth."
                )
            if array.ndim == 3:
                self._refuse_radial(path)
                loaded = self._xyz.read(array, mm_per_unit, intrinsics, path)
            else:
                loaded = Loaded(
                    Frame(self._depth_mm(array, mm_per_unit, path)),
                    Lens(intrinsics) if intrinsics else None,
                )
            if amplitude is not None:
                loaded = loaded._replace(
                    frame=dataclasses.replace(loaded.frame, amplitude=clean_amplitude(amplitude))
                )
            if loaded.frame.amplitude is None and not self._warned_of_amplitude:
                self._warned_of_amplitude = True
                warn(
                    "The input has no amplitude, which helps refinement. If you have one, "
                    "pass --amplitude."
                )
            yield loaded
        if amplitudes is not None and next(amplitudes, None) is not None:
            raise MaskTofError(f"The amplitude for {path} has more frames than its depth.")

    def _depth_mm(self, depth: np.ndarray, mm_per_unit: float | None, path: Path) -> np.ndarray:
        if path == self._paths[0] and not self._has_looked:
            self._has_looked = True
            warn_if_named_radial(path.name, self._options)
            if path.suffix.lower() in file_names.RAW_SUFFIXES:
                check_not_interleaved(depth, path)
        if mm_per_unit is None:
            raise MaskTofError(
                f"{path} does not state its units. Pass --depth-units m, mm, or the millimetres "
                "in one count (0.25 for Helios counts)."
            )
        return self._clean(depth, mm_per_unit, path)
