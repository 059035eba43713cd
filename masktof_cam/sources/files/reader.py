"""Reads loose depth files, each with its amplitude, its lens and its units."""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path
from typing import Iterator

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.formats import kinect_video
from masktof_cam.formats.arrays import StoredArray, npz_members
from masktof_cam.formats.intrinsics import kinect_intrinsics
from masktof_cam.frame import Frame, StreamInfo, check_image_size
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.lens_fit import Lens, RayTable
from masktof_cam.optics.phases import Phases, common_range_mm
from masktof_cam.sources.clouds.organised import Loaded
from masktof_cam.sources.corrections import depth_per_distance
from masktof_cam.sources.data_checks import check_not_interleaved
from masktof_cam.sources.depth_values import (
    DepthDecoder,
    clean_amplitude,
    stated_units,
    warn_if_named_radial,
)
from masktof_cam.sources.files import file_names, folders
from masktof_cam.sources.files.captures import capture_of
from masktof_cam.sources.files.clouds import CloudFile, CloudReader
from masktof_cam.sources.files.depth_images import (
    as_point_list,
    read_images,
    stored_images,
    units_in_name,
)
from masktof_cam.sources.files.lens_finder import LensFinder, npz_intrinsics
from masktof_cam.sources.files.raw_phases import CORRELATIONS, PhaseFile
from masktof_cam.sources.files.xyz_arrays import XyzReader
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.reading import IN_MM, Reading, Units

_STACK_SUFFIXES = (".npz", ".npy", ".mkv", *file_names.RAW_SUFFIXES)


def depth_member(path: Path) -> str:
    members = npz_members(path)
    for name in file_names.NPZ_DEPTHS:
        if name in members:
            return name
    raise MaskTofError(f"{path} has no depth_mm array, only: {', '.join(members) or 'nothing'}.")


def holds_phases(path: Path, options: SourceOptions) -> bool:
    """An archive that has depth beside its phases is read by its depth."""
    if path.suffix.lower() != ".npz":
        return path.suffix.lower() == ".npy" and bool(options.frequency_mhz)
    members = set(npz_members(path))
    return CORRELATIONS in members and not members & file_names.NPZ_DEPTHS.keys()


class FileReader:
    """For one input: a file, or a sequence of them."""

    def __init__(
        self, paths: list[Path], options: SourceOptions, is_cleaning: bool = False
    ) -> None:
        self.depth_paths, self._options = paths, options
        given = None if options.amplitude is None else Path(options.amplitude)
        if given is not None and not given.is_dir() and len(paths) > 1:
            raise UsageError("For a folder of depth files, --amplitude must be a folder too.")
        if options.size is not None:
            check_image_size(*options.size, "--size")
        self._amplitudes, self._capture = file_names.AmplitudeFinder(given), capture_of(paths[0])
        self._decode = DepthDecoder(options.depth_bits, may_be_swapped=True)
        self.clouds = CloudReader(options, is_cleaning)
        self._warned_of_amplitude = self._has_looked = False
        is_raw = paths[0].suffix.lower() in file_names.RAW_SUFFIXES
        self._xyz = XyzReader(options.raw_format if is_raw else None)
        self._lenses = LensFinder(options, self._capture)
        self._amplitude_from = ""  # of the file that was read last

    @classmethod
    def of(cls, path: Path, options: SourceOptions) -> FileReader:
        """A file, or a folder of them."""
        is_raw = options.raw_format is not None
        return cls(folders.depth_files(path, is_raw) if path.is_dir() else [path], options)

    @property
    def frame_count(self) -> int | None:
        """If that shows without reading them."""
        is_stacked = any(path.suffix.lower() in _STACK_SUFFIXES for path in self.depth_paths)
        return len(self.depth_paths) if self.clouds.lists.is_one_take and not is_stacked else None

    def companions(self) -> Iterator[Path]:
        """The amplitude images and lens files that reading will open."""
        if self._capture is not None:
            yield self._capture.lens_file
        for path in self.depth_paths:
            with contextlib.suppress(MaskTofError):  # told when it is read
                yield from filter(
                    None, (file_names.intrinsics_beside(path), self._amplitudes.beside(path))
                )

    def reading(self, path: Path, loaded: Loaded, stream: StreamInfo) -> Reading:
        """Of the frame that was read last."""
        reading = loaded.reading(stream, str(path), self._lenses.origin or "fitted to its points")
        reading = reading._replace(amplitude=self._amplitude_from or reading.amplitude)
        if phases := loaded.frame.phases:
            listed = ", ".join(f"{hz / 1e6:g}" for hz in phases.frequencies_hz)
            range_m = common_range_mm(phases.frequencies_hz) / 1000
            coding = f"raw phases at {listed} MHz, which wrap at {range_m:.2f} m"
            return reading._replace(coding=coding).radial_if(True)
        if path.suffix.lower() == ".mkv":
            return reading._replace(driver="Azure Kinect", recognised_by="its DEPTH track")
        if capture := self._capture:
            return reading._replace(driver=capture.app, recognised_by=capture.lens_file.name)
        return reading

    def read(self, path: Path) -> Iterator[Loaded]:
        suffix, stated = path.suffix.lower(), stated_units(self._options)
        self._lenses.origin = "from --intrinsics" if self._options.intrinsics else ""
        self._amplitude_from = ""
        if holds_phases(path, self._options):
            return self._read_phases(path)
        if self._options.frequency_mhz:
            raise UsageError(f"--frequency-mhz is for raw phases, and {path} holds none.")
        if suffix in file_names.CLOUD_SUFFIXES:
            return self._read_cloud(CloudFile.read(path), path, stated)
        if suffix == ".npz":
            return self._read_npz(path, stated)
        if suffix == ".mkv":
            return self._read_video(path, stated or IN_MM)
        if suffix == ".r3d":
            raise MaskTofError(f"{path} is Record3D's own format. Export it as EXR + JPG there.")
        if suffix not in file_names.DEPTH_SUFFIXES:
            raise MaskTofError(
                f"{path} is not a known kind of file: "
                f".mcap, .bag, .db3, {', '.join(file_names.DEPTH_SUFFIXES)}."
            )
        units = stated or units_in_name(path) or (self._capture.units if self._capture else None)
        return self._paired(path, read_images(path, self._options), units, None, None)

    def _refuse_radial(self, path: Path) -> None:
        if self._options.radial:
            raise UsageError(f"--radial does not apply to {path}, which holds x, y and z.")

    def _amplitudes_beside(self, path: Path) -> Iterator[np.ndarray] | None:
        companion, options = self._amplitudes.beside(path), self._options
        if companion is None:
            return None
        if options.raw_format and options.raw_format.startswith("abc"):
            options = dataclasses.replace(options, raw_format="uint16")
        self._amplitude_from = companion.name
        return read_images(companion, options)

    def _read_cloud(self, file: CloudFile, path: Path, units: Units | None) -> Iterator[Loaded]:
        self._refuse_radial(path)
        given = self._amplitudes_beside(path) if self._options.amplitude else None
        return self.clouds.read(file, path, units, next(given) if given else None)

    def _read_npz(self, path: Path, stated: Units | None) -> Iterator[Loaded]:
        members, name = npz_members(path), depth_member(path)
        mm_per_unit = file_names.NPZ_DEPTHS[name]
        if mm_per_unit and stated and stated.mm_per_unit != mm_per_unit:
            raise UsageError(f"--depth-units contradicts the name of {name} in {path}.")
        units = Units(mm_per_unit, f"the name {name}") if mm_per_unit else stated
        amplitudes = None
        if "amplitude" in members and self._options.amplitude is None:
            amplitudes = stored_images(StoredArray(path, "amplitude"), path)
        lens = npz_intrinsics(path, members) if "intrinsics" in members else None
        arrays = stored_images(StoredArray(path, name), path)
        return self._paired(path, arrays, units, amplitudes, lens)

    def _read_phases(self, path: Path) -> Iterator[Loaded]:
        if self._options.radial or self._options.amplitude:
            raise UsageError(f"--radial and --amplitude do not apply to the raw phases in {path}.")
        if self._options.depth_units:
            warn(f"--depth-units is ignored: the raw phases in {path} give their own distances.")
        file = PhaseFile(path, self._options)
        members = npz_members(path) if path.suffix.lower() == ".npz" else []
        own_lens = npz_intrinsics(path, members) if "intrinsics" in members else None
        lens = self._lenses.lens(path, file.size, own_lens)
        share = depth_per_distance(lens.rays(*file.size) if lens else None, path)
        for phasors in file:
            phases = Phases(phasors, file.frequencies_hz, share)
            yield Loaded(Frame(*phases.depth_and_amplitude(), phases=phases), lens)

    def _read_video(self, path: Path, units: Units) -> Iterator[Loaded]:
        if self._options.amplitude is not None:
            raise UsageError(f"--amplitude does not apply to {path}, whose IR track is that.")
        lens: Lens | RayTable | None = None
        for number, (counts, light, time_ns) in enumerate(kinect_video.exposures(path)):
            size = counts.shape[1], counts.shape[0]
            if number == 0:
                stored = None if self._options.intrinsics else kinect_video.stored_calibration(path)
                lens = self._lenses.lens(
                    path, size, kinect_intrinsics(stored, size, path) if stored else None
                )
            light = light if light is not None and light.shape == counts.shape else None
            loaded = self._from_image(counts, units, lens, path)
            frame = dataclasses.replace(loaded.frame, amplitude=light, camera_timestamp_ns=time_ns)
            yield self._checked_for_amplitude(loaded._replace(frame=frame))

    def _paired(
        self,
        path: Path,
        arrays: Iterator[np.ndarray],
        units: Units | None,
        amplitudes: Iterator[np.ndarray] | None,
        own_lens: Intrinsics | None,
    ) -> Iterator[Loaded]:
        lens = None
        for number, array in enumerate(arrays):
            if array.dtype.itemsize == 1:
                raise MaskTofError(
                    f"{path} has 8 bits a pixel: a picture of depth, not depth itself."
                )
            if (table := self.point_list(path, array)) is not None:
                yield from self._read_cloud(CloudFile.of_table(table), path, units)
                return
            if number == 0:
                lens = self._lenses.lens(path, (array.shape[1], array.shape[0]), own_lens)
                units = self._lenses.units(path, own_lens, units)
                if path.suffix.lower() != ".npz" or self._options.amplitude is not None:
                    amplitudes = self._amplitudes_beside(path)
            amplitude = None if amplitudes is None else next(amplitudes, np.empty(0))
            if amplitude is not None and amplitude.shape != array.shape[:2]:
                raise MaskTofError(
                    f"The amplitude for {path} does not have the shape of its depth."
                )
            if array.ndim == 3:
                self._refuse_radial(path)
                loaded = self._xyz.read(array, units, lens.intrinsics if lens else None, path)
            else:
                loaded = self._from_image(array, units, lens, path)
            if amplitude is not None:
                frame = dataclasses.replace(loaded.frame, amplitude=clean_amplitude(amplitude))
                loaded = loaded._replace(frame=frame)
            yield self._checked_for_amplitude(loaded)
        if amplitudes is not None and next(amplitudes, None) is not None:
            raise MaskTofError(f"The amplitude for {path} has more frames than its depth.")

    @staticmethod
    def point_list(path: Path, array: np.ndarray) -> np.ndarray | None:
        """A picture or a raw buffer is an image, however narrow."""
        is_image = path.suffix.lower() in file_names.PICTURE_SUFFIXES + file_names.RAW_SUFFIXES
        return None if is_image else as_point_list(array)

    def _checked_for_amplitude(self, loaded: Loaded) -> Loaded:
        if loaded.frame.amplitude is None and not self._warned_of_amplitude:
            self._warned_of_amplitude = True
            warn(
                "The input has no amplitude, which helps refinement. If you have one, "
                "pass --amplitude."
            )
        return loaded

    def _from_image(
        self, stored: np.ndarray, units: Units | None, lens: Lens | RayTable | None, path: Path
    ) -> Loaded:
        if not self._has_looked:
            self._has_looked = True
            warn_if_named_radial(path.name, self._options)
            if path.suffix.lower() in file_names.RAW_SUFFIXES:
                check_not_interleaved(stored, path)
        if units is None:
            raise MaskTofError(
                f"{path} does not state its units. Pass --depth-units m, mm, or the millimetres "
                "in one count (0.25 for Helios counts)."
            )
        depth_mm = self._decode(stored, units, path)
        if isinstance(lens, RayTable):
            depth_mm *= lens.has_ray
        return Loaded(Frame(depth_mm), lens, units=units, coding=self._decode.coding)
