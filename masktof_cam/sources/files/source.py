"""Loose depth files, or a folder of them, as a source."""

from __future__ import annotations

import dataclasses
import itertools
import time
from pathlib import Path
from typing import Iterator

from masktof_cam.errors import MaskTofError
from masktof_cam.formats import images, pcd, ply
from masktof_cam.formats.arrays import StoredArray
from masktof_cam.frame import Frame
from masktof_cam.sources.base import Source
from masktof_cam.sources.files import file_names
from masktof_cam.sources.files.depth_images import holds_point_list, raw_buffers, stored_images
from masktof_cam.sources.files.raw_phases import PhaseFile
from masktof_cam.sources.files.reader import FileReader, depth_member, holds_phases
from masktof_cam.sources.options import SourceOptions

#: Frames whose names hold no time are stamped as if taken at 30 fps.
_FRAME_PERIOD_NS = 10**9 // 30


class FileSource(Source):
    def __init__(self, path: Path, options: SourceOptions) -> None:
        self._options, reader = options, FileReader.of(path, options)
        self._paths = reader.depth_paths
        self._remaining = ((file, loaded) for file in self._paths for loaded in reader.read(file))
        self._ahead = list(itertools.islice(self._remaining, 1))
        if not self._ahead:
            raise MaskTofError(f"{path} holds no frames.")
        first = self._ahead[0][1]
        self._lens, self.info = first.lens, first.stream(str(path), frame_count=reader.frame_count)
        self.reading = reader.reading(self._paths[0], first, self.info)
        if self._is_stack(reader):
            self._ahead += itertools.islice(self._remaining, 1)
        self.paths = [*self._paths, *reader.companions()]
        self.is_still = (
            not path.is_dir() and len(self._ahead) == 1 and reader.clouds.lists.is_one_take
        )
        if extras := reader.clouds.extras:
            self.left_out = f"a cloud's other fields ({', '.join(extras)})"

    def _is_stack(self, reader: FileReader) -> bool:
        return len(self._paths) == 1 and reader.frame_count is None

    def check(self) -> None:
        """Reads every file's header."""
        for path in self._paths[1:]:
            shape: tuple[int, ...] = self.info.shape
            suffix = path.suffix.lower()
            if suffix in file_names.PICTURE_SUFFIXES:
                header = images.read_header(path)
                shape = header.height, header.width
            elif holds_phases(path, self._options):
                shape = PhaseFile(path, self._options).size[::-1]
            elif suffix in (".npy", ".npz"):
                array = StoredArray(path, depth_member(path) if suffix == ".npz" else None)
                if not holds_point_list(array):
                    stored_images(array, path)
                    shape = shape if shape == array.shape[-3:-1] else array.shape[-2:]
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
        loads, last_path = itertools.chain(self._ahead, self._remaining), None
        for index, (path, loaded) in enumerate(loads):
            frame, lens = loaded.frame, loaded.lens
            self._check_shape(frame.depth_mm.shape, path)
            if (loaded.axes, loaded.pose) != (
                self.info.axes,
                self.info.camera_pose,
            ) and frame.valid.any():
                raise MaskTofError(f"{path} has other axes than the first file. Name it apart.")
            if lens != self._lens and frame.xy_mm is None:
                if lens is None:
                    raise MaskTofError(
                        f"{path} has no intrinsics, unlike the files before it. Pass --intrinsics."
                    )
                frame = dataclasses.replace(
                    frame, xy_mm=lens.rays(width, height).xy_mm(frame.depth_mm)
                )
            if path != last_path and (named_ns := file_names.time_in_name_ns(path)):
                started_ns = named_ns - index * _FRAME_PERIOD_NS
            timestamp_ns, last_path = started_ns + index * _FRAME_PERIOD_NS, path
            if frame.camera_timestamp_ns is not None and len(self._paths) == 1:
                timestamp_ns = started_ns + frame.camera_timestamp_ns
            yield dataclasses.replace(frame, index=index, timestamp_ns=timestamp_ns, name=path.stem)
