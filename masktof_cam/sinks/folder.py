"""A folder with one file for each frame."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.intrinsics import intrinsics_to_json
from masktof_cam.formats.output import check_writable, locked, make_folder, shortened, write_json
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.sinks.base import Sink
from masktof_cam.sinks.cloud import CloudOptions
from masktof_cam.sinks.frame_files import WRITERS, lens_for_depth_images

_MAX_NAME_BYTES = 150


class FolderSink(Sink):
    """Writes frame_NNNNNN[_NAME].FORMAT, numbered by the frame's index."""

    def __init__(
        self, folder: Path, kind: str, options: CloudOptions, overwrite: bool, numbers: range
    ) -> None:
        """It refuses now, not halfway through, if a frame in `numbers` is already there."""
        super().__init__(options)
        self._folder, self._kind, self._overwrite = folder, kind, overwrite
        self._shared_lens: object = None
        make_folder(folder)
        with contextlib.ExitStack() as held:
            held.enter_context(locked(folder))
            named = (
                re.fullmatch(rf"frame_([0-9]{{6,}}).*\.{kind}", name) for name in os.listdir(folder)
            )
            self._earlier = {found[0]: int(found[1]) for found in named if found}
            for name in sorted(self._earlier) if not overwrite else ():
                if self._earlier[name] in numbers:
                    raise MaskTofError(
                        f"{folder / name} already exists. Choose another folder, "
                        "or pass --overwrite."
                    )
            self._held = held.pop_all()

    def _write(self, frame: Frame, stream: StreamInfo) -> int:
        # The name may come from a recording, so it is never trusted as a path.
        name = shortened(re.sub(r"[^\w.-]+", "_", frame.name)[:60], _MAX_NAME_BYTES)
        stem = f"frame_{frame.index:06d}" + (f"_{name}" if name else "")
        if self._kind == "png":
            stem += "" if stem.endswith("depth_mm") else "_depth_mm"
            self._write_lens(frame, stream, stem)
        path = self._folder / f"{stem}.{self._kind}"
        self._earlier.pop(path.name, None)
        return WRITERS[self._kind](path, frame, stream, self.options, self._overwrite)

    def _write_lens(self, frame: Frame, stream: StreamInfo, stem: str) -> None:
        """Under the names by which the images find it again."""
        lens, shared = lens_for_depth_images(frame, stream), self._folder / "intrinsics.json"
        if lens is None:
            return
        document = intrinsics_to_json(lens, stream.width, stream.height)
        if self._shared_lens is None and not (shared.exists() and not self._overwrite):
            write_json(shared, document, self._overwrite)
            self._shared_lens = document
        elif document != self._shared_lens:
            write_json(self._folder / f"{stem}.json", document, self._overwrite)

    def close(self, is_whole: bool) -> None:
        self._held.close()
        if self._earlier and self.frames_written:
            warn(
                f"{self._folder} also holds {len(self._earlier)} frames of an earlier run, such as "
                f"{min(self._earlier)}. They were not removed; "
                "use an empty folder to keep runs apart."
            )


class SingleFileSink(Sink):
    """For an output named like a file. A second frame makes it a folder of that name instead."""

    def __init__(
        self, path: Path, kind: str, options: CloudOptions, overwrite: bool, numbers: range
    ) -> None:
        super().__init__(options)
        check_writable(path, overwrite)
        self._path, self._kind, self._overwrite, self._numbers = path, kind, overwrite, numbers
        self._first: tuple[Frame, StreamInfo] | None = None
        self._folder: FolderSink | None = None

    def write(self, frame: Frame, stream: StreamInfo) -> None:
        if self._first is None:
            self._first = frame, stream
            return
        if self._folder is None:
            if self._path.exists():
                raise MaskTofError(
                    f"{self._path} is a file, and there are several frames. Name a folder, "
                    "or pass --frames 1."
                )
            warn(f"There are several frames, so {self._path} becomes a folder.")
            self._folder = FolderSink(
                self._path, self._kind, self.options, self._overwrite, self._numbers
            )
            super().write(*self._first)
        super().write(frame, stream)

    def _write(self, frame: Frame, stream: StreamInfo) -> int:
        if self._folder is not None:
            return self._folder._write(frame, stream)
        return WRITERS[self._kind](self._path, frame, stream, self.options, self._overwrite)

    def close(self, is_whole: bool) -> None:
        if self._folder is not None:
            self._folder.close(is_whole)
        elif self._first is not None and is_whole:
            super().write(*self._first)
