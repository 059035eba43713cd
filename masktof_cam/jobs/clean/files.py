"""Cleans a depth file, or those in a folder and its subfolders."""

from __future__ import annotations

import dataclasses
import itertools
from pathlib import Path
from typing import Iterator, Sequence

import numpy as np

from masktof_cam.errors import UsageError, warn
from masktof_cam.formats.array_edits import write_npy_with, write_npz_with
from masktof_cam.formats.arrays import StoredArray
from masktof_cam.formats.cloud_edits import with_points_edited
from masktof_cam.formats.exr import write_exr_with
from masktof_cam.formats.image_edits import with_pixels
from masktof_cam.formats.images import read_image
from masktof_cam.formats.stored_depth import PointEdits
from masktof_cam.formats.trees import Tree
from masktof_cam.frame import StreamInfo
from masktof_cam.jobs.clean.refining import StoredRefiner
from masktof_cam.jobs.supervisor import Supervisor
from masktof_cam.ros.bags.opener import BAG_SUFFIXES
from masktof_cam.sources.clouds.organised import Loaded
from masktof_cam.sources.files import file_names, folders
from masktof_cam.sources.files.clouds import CloudFile
from masktof_cam.sources.files.depth_images import read_images, stored_images
from masktof_cam.sources.files.reader import FileReader, depth_member, holds_phases
from masktof_cam.sources.options import SourceOptions

_NOT_WRITTEN = {".mkv": "a video", **dict.fromkeys(file_names.TABLE_SUFFIXES, "a table as text")}
_MOST_NAMES_LISTED = 6


def _not_cleaned(path: Path, what: str) -> UsageError:
    return UsageError(
        f"{path} is {what}, which `clean` does not write. `masktof-cam export` converts it."
    )


class _Sequence:
    """The depth files of one folder, or one file."""

    def __init__(self, paths: list[Path], options: SourceOptions, supervisor: Supervisor) -> None:
        self._options, self._supervisor = options, supervisor
        self.reader = FileReader(paths, options, is_cleaning=True)
        self._stream: tuple[object, StreamInfo] | None = None
        self._frames_done = 0
        for path in paths:
            if what := _NOT_WRITTEN.get(path.suffix.lower()):
                raise _not_cleaned(path, what)
            if holds_phases(path, options):
                raise _not_cleaned(path, "a file of raw phases")

    def _loaded(self, path: Path) -> Iterator[tuple[Loaded, StreamInfo]]:
        for loaded in self.reader.read(path):
            if self._stream is None or self._stream[0] != loaded.geometry:
                self._stream = loaded.geometry, loaded.stream(str(path))
            reading = self.reader.reading(path, loaded, self._stream[1])
            self._supervisor.note_input(reading.radial_if(self._options.radial))
            frame = dataclasses.replace(loaded.frame, index=self._frames_done)
            self._frames_done += 1
            yield loaded._replace(frame=frame), self._stream[1]

    def _point_edits(self, path: Path, refiner: StoredRefiner) -> PointEdits:
        takes = (refiner.point_edits(*each) for each in self._loaded(path))
        return PointEdits(*(np.concatenate(parts, -1) for parts in zip(*takes)))

    def _arrays(
        self, path: Path, stored: Iterator[np.ndarray], refiner: StoredRefiner
    ) -> Iterator[np.ndarray]:
        loads = self._loaded(path)
        for array in stored:
            edited = array.copy()
            if (table := self.reader.point_list(path, edited)) is not None:
                points = CloudFile.of_table(table).vertices
                self._point_edits(path, refiner).apply(points, may_be_zeros=True)
                table[:, :3] = np.stack([points[axis] for axis in "xyz"], 1)
                yield edited
                return
            loaded, stream = next(loads)
            if array.ndim != 2:
                raise _not_cleaned(path, "an image of x, y and z")
            yield loaded.coding.stretched(array, refiner.factors(loaded.frame, stream))
        next(loads, None)  # which checks that the amplitude has ended too

    def clean(self, path: Path, destination: Path, refiner: StoredRefiner) -> None:
        suffix = path.suffix.lower()
        if suffix in file_names.CLOUD_SUFFIXES:
            destination.write_bytes(with_points_edited(path, self._point_edits(path, refiner)))
            return
        if suffix == ".npz":
            stored = stored_images(StoredArray(path, depth_member(path)), path)
            write_npz_with(
                path, depth_member(path), self._arrays(path, stored, refiner), destination
            )
            return
        if suffix not in file_names.DEPTH_SUFFIXES:
            self.reader.read(path)  # which says what is known
        arrays = self._arrays(path, read_images(path, self._options), refiner)
        if suffix == ".npy":
            write_npy_with(path, arrays, destination)
        elif suffix == ".exr":
            write_exr_with(path, next(arrays), destination)
        elif suffix in file_names.RAW_SUFFIXES:
            with destination.open("wb") as file:
                file.writelines(image.tobytes() for image in arrays)
        else:
            depth, picture = next(arrays), read_image(path)
            if picture.ndim == 3:  # grey, stored as colour
                depth = np.dstack([depth, depth, depth, picture[..., 3:]])
            destination.write_bytes(with_pixels(path.read_bytes(), depth, path))


def _depth_in(tree: Tree, only: Sequence[str], options: SourceOptions) -> list[Path]:
    """A link to another file in the tree stays a link. One that leads outside is read."""
    files = [path for path in tree.entries if path.is_file()]
    files.sort(key=lambda path: (path.parent, file_names.natural_key(path)))
    if only:
        depth = folders.matching(tree.root, files, only)
    else:
        selection = folders.Selection(tree.root, files, options.raw_format is not None)
        depth = selection.depth
        for why, paths in selection.doubted.items():
            warn(
                f"{len(paths)} {why}, such as {paths[0].relative_to(tree.root)}, are copied as "
                "they are. If they are depth, choose all that is with --only."
            )
    for path in tree.entries:
        if path.is_symlink() and path.is_dir() and tree.target_inside(path) is None:
            warn(
                f"{path} is a link to another folder. It stays one, and that folder is not cleaned."
            )
        elif path.suffix.lower() in BAG_SUFFIXES:
            warn(f"{path} is a bag, and is copied as it is. To clean it, name it.")
    if not depth:
        raise folders.no_depth_files(tree.root, "If some are depth, choose them with --only.")
    chosen = set(depth)
    return [path for path in depth if tree.target_inside(path) not in chosen]


class FileCleaning:
    def __init__(
        self,
        path: Path,
        tree: Tree | None,
        only: Sequence[str],
        options: SourceOptions,
        supervisor: Supervisor,
    ) -> None:
        """A folder comes with its `tree`."""
        self._tree, self._is_radial = tree, options.radial
        self._paths = _depth_in(tree, only, options) if tree else [path]
        self._sequences = [
            _Sequence(list(paths), options, supervisor)
            for _, paths in itertools.groupby(self._paths, lambda path: path.parent)
        ]
        counts = [each.reader.frame_count for each in self._sequences]
        self.frame_count = None if None in counts else sum(filter(None, counts))
        self.companions = [path for each in self._sequences for path in each.reader.companions()]

    def announce(self, supervisor: Supervisor) -> None:
        if self._tree is None:
            return
        series: dict[object, list[str]] = {}
        for path in self._paths:
            name = path.relative_to(self._tree.root).as_posix()
            series.setdefault(file_names.series_of(path), []).append(name)
        others = sum(not path.is_dir() for path in self._tree.entries) - len(self._paths)
        supervisor.note(f"Refining these {len(self._paths)} files, and copying {others} others:")
        for names in series.values():
            is_long = len(names) > _MOST_NAMES_LISTED
            listed = (
                f"{names[0]} to {names[-1]}, {len(names)} files" if is_long else ", ".join(names)
            )
            supervisor.note(f"  {listed}")

    def write(self, destination: Path, refiner: StoredRefiner) -> None:
        for sequence in self._sequences:
            own = refiner.for_another_camera(self._is_radial)
            for path in sequence.reader.depth_paths:
                name = path.relative_to(self._tree.root) if self._tree else ""
                sequence.clean(path, destination / name, own)
