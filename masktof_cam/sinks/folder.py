"""A folder with one file for each frame."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.claims import FileClaim, FolderClaim, check_replaceable, shortened, writing
from masktof_cam.formats.intrinsics import intrinsics_to_json
from masktof_cam.formats.output import json_bytes
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.sinks.base import Sink
from masktof_cam.sinks.cloud import CloudOptions
from masktof_cam.sinks.frame_files import WRITERS, lens_for_depth_images

_MAX_NAME_BYTES = 150


class Run(NamedTuple):
    """What a sink is told of the frames to come."""

    numbers: range = range(sys.maxsize)
    #: Its frames cannot be made again, so each is published at once, even over an earlier one.
    is_live: bool = False


class FolderSink(Sink):
    """Writes frame_NNNNNN[_NAME].FORMAT, numbered by the frame's index.

    Each file appears as soon as it is whole. Files that replace an earlier run's appear together.
    """

    def __init__(
        self, folder: Path, kind: str, options: CloudOptions, overwrite: bool, run: Run
    ) -> None:
        """It refuses now, not halfway through, if one of the run's frames is already there."""
        super().__init__(options)
        self._folder, self._kind, self._claim = folder, kind, FolderClaim(folder, overwrite)
        self._shared_lens: object = None
        self._number = -1
        try:
            named = (
                re.fullmatch(rf"frame_([0-9]{{6,}}).*\.{kind}", name) for name in os.listdir(folder)
            )
            self._earlier = {found[0]: int(found[1]) for found in named if found}
            in_the_way = [name for name, number in self._earlier.items() if number in run.numbers]
            if in_the_way and not overwrite:
                raise MaskTofError(
                    f"{folder / min(in_the_way)} already exists. Choose another folder, "
                    "or pass --overwrite."
                )
        except BaseException:
            self._claim.release()
            raise
        self.replaces_output = bool(in_the_way) and not run.is_live

    def _write(self, frame: Frame, stream: StreamInfo) -> int:
        # Frames that were built by hand, or joined from several sources, may repeat an index.
        self._number = max(frame.index, self._number + 1)
        # The name may come from a recording, so it is never trusted as a path.
        name = shortened(re.sub(r"[^\w.-]+", "_", frame.name)[:60], _MAX_NAME_BYTES)
        stem = f"frame_{self._number:06d}" + (f"_{name}" if name else "")
        stem += "_depth_mm" if self._kind == "png" and not stem.endswith("depth_mm") else ""
        name = f"{stem}.{self._kind}"
        self._earlier.pop(name, None)
        with writing(self._folder / name), (self._claim.partial / name).open("wb") as file:
            points = WRITERS[self._kind](file, frame, stream, self.options)
            if self._kind == "png":
                self._write_lens(frame, stream, stem)
        if not self.replaces_output:
            self._claim.publish()
        return points

    def _write_lens(self, frame: Frame, stream: StreamInfo, stem: str) -> None:
        """Under the names by which the images find it again."""
        lens, shared = lens_for_depth_images(frame, stream), self._folder / "intrinsics.json"
        if lens is None:
            return
        document = intrinsics_to_json(lens, stream.width, stream.height)
        if self._shared_lens is None and (self._claim.overwrite or not shared.exists()):
            check_replaceable(shared, self._claim.overwrite)
            (self._claim.partial / shared.name).write_bytes(json_bytes(document))
            self._shared_lens = document
        elif document != self._shared_lens:
            (self._claim.partial / f"{stem}.json").write_bytes(json_bytes(document))

    def close(self, is_whole: bool) -> None:
        with self._claim:
            if is_whole:
                self._claim.publish()
        if self._earlier and self.frames_written and is_whole:
            warn(
                f"{self._folder} also holds {len(self._earlier)} frames of an earlier run, such as "
                f"{min(self._earlier)}. They were not removed; "
                "use an empty folder to keep runs apart."
            )


class SingleFileSink(Sink):
    """For an output named like a file. A second frame makes it a folder of that name instead."""

    def __init__(
        self, path: Path, kind: str, options: CloudOptions, overwrite: bool, run: Run
    ) -> None:
        super().__init__(options)
        self._path, self._kind, self._run = path, kind, run
        self._claim, self.replaces_output = FileClaim(path, overwrite), path.exists()
        self._first: tuple[Frame, StreamInfo] | None = None
        self._folder: FolderSink | None = None

    def check(self) -> None:
        check_replaceable(self._path, self._claim.overwrite)

    def write(self, frame: Frame, stream: StreamInfo) -> None:
        if self._first is None:
            self._first = frame, stream
            return
        if self._folder is None:
            if self._path.exists():
                raise MaskTofError(
                    f"{self._path} is a file, and there are several frames. Name a folder, "
                    "or write one frame."
                )
            warn(f"There are several frames, so {self._path} becomes a folder.")
            self._folder = FolderSink(
                self._path, self._kind, self.options, self._claim.overwrite, self._run
            )
            super().write(*self._first)
        super().write(frame, stream)

    def _write(self, frame: Frame, stream: StreamInfo) -> int:
        if self._folder is not None:
            return self._folder._write(frame, stream)
        with writing(self._path), self._claim.partial.open("wb") as file:
            return WRITERS[self._kind](file, frame, stream, self.options)

    def close(self, is_whole: bool) -> None:
        with self._claim:
            if self._folder is not None:
                self._folder.close(is_whole)
            elif self._first is not None and is_whole:
                super().write(*self._first)
                self._claim.publish()
