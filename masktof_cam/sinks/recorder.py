"""Records raw frames, so that a crash loses at most one and a power cut at most a second."""

from __future__ import annotations

import contextlib
import json
import os
import threading
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.claims import RecordingClaim, check_replaceable, locked
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.ros import messages as ros
from masktof_cam.ros import recording
from masktof_cam.ros.mcap_writer import ChunkWriter

_SYNC_EVERY_S = 0.5
#: A description up to this size goes with every frame, so that any intact frame can be read.
_SMALL_DESCRIPTION_BYTES = 1 << 14
_FRAMES_BETWEEN_LARGE_COPIES = 30


@dataclass(frozen=True)
class RecordingOptions:
    compression: str = "none"
    split_mb: float | None = None
    split_seconds: float | None = None

    @property
    def is_split(self) -> bool:
        return bool(self.split_mb or self.split_seconds)


def _files_of(path: Path) -> list[Path]:
    """A name stands for a file, and for the parts of a split recording."""
    return [path, *recording.parts_of(path).values()]


def claim_recording(path: Path, overwrite: bool) -> RecordingClaim:
    for each in _files_of(path):
        check_replaceable(each, overwrite)
    return RecordingClaim(path, overwrite)


class _Part:
    """One file, synced by a thread of its own."""

    def __init__(self, path: Path, compression: str, topics: dict[str, str]) -> None:
        self.path, self.file = path, path.open("wb")
        self._is_regular = path.is_file()
        try:
            self.chunks = ChunkWriter(self.file, topics, compression)
        except BaseException:
            self.file.close()
            raise
        self.failure: OSError | None = None
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._keep_syncing, name="sync", daemon=True)
        self._syncer.start()

    def _keep_syncing(self) -> None:
        with contextlib.suppress(OSError):  # not every system can sync the file's name
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        try:
            while self._is_regular and not self._closing.wait(_SYNC_EVERY_S):
                os.fsync(self.file.fileno())
        except OSError as error:  # raised again by the next write
            self.failure = error

    def close(self, finish: bool) -> None:
        self._closing.set()
        self._syncer.join()
        try:
            if finish:
                if self.failure is not None:
                    raise self.failure
                self.chunks.finish()
                self.file.flush()
                if self._is_regular:
                    os.fsync(self.file.fileno())
        finally:
            with contextlib.suppress(OSError):
                self.file.close()


class RecordingWriter:
    """Each frame is one chunk, handed to the system at once.

    A new recording grows under its own name. One that replaces another grows under a hidden one.
    """

    def __init__(
        self,
        path: Path,
        stream: StreamInfo,
        overwrite: bool = False,
        options: RecordingOptions | None = None,
        is_claimed: bool = False,
    ) -> None:
        """If `is_claimed`, the path is the partial file of the caller's own claim."""
        self._first_stream = self._stream = stream
        self._options = options or RecordingOptions()
        #: Its name. That changes if it was to replace another, and is cut short.
        self.path = self._whole = path
        self.frames_written = self.part_count = 0
        self._has_failed = self._is_closed = False
        self._identity = uuid.uuid4().hex
        self._replacing: RecordingClaim | None = None
        with contextlib.ExitStack() as held, contextlib.ExitStack() as starting:
            if not is_claimed:
                claim = starting.enter_context(claim_recording(path, overwrite))
                if any(each.is_file() for each in _files_of(path)):
                    self._replacing, self._whole = claim, claim.partial / path.name
                    held.push(starting.pop_all())
            self._open_part()
            if not (is_claimed or self._replacing):  # from here on, this keeps other runs out
                held.enter_context(locked(self._part.path))
            self._held = held.pop_all()

    def _open_part(self) -> None:
        self.part_count += 1
        path, topics = self._whole, dict(recording.TYPE_OF_TOPIC)
        if self._options.is_split:
            path = recording.part_path(path, self.part_count)
        else:
            del topics[recording.NEXT_PART]
        with self._writing(path):
            self._part = _Part(path, self._options.compression, topics)
        self._started_ns: int | None = None
        self._first_sequence = self.frames_written
        self._describe(self._stream)

    def _describe(self, stream: StreamInfo) -> None:
        self._stream, lens, rays = stream, stream.intrinsics, stream.rays
        self._lens_gives_rays = rays is None or (
            lens is not None
            and np.array_equal(lens.rays(stream.width, stream.height).slopes, rays.slopes)
        )
        place = {"first_sequence": self._first_sequence, "recording_id": self._identity}
        self._description = ros.encode_string(json.dumps({**recording.describe(stream), **place}))

    @contextlib.contextmanager
    def _writing(self, path: Path) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._has_failed = True
            message = f"Cannot write {path}: {error.strerror or error}."
            if self.frames_written:
                message += f" Its first {self.frames_written} frames are safe; "
                message += "`masktof-cam recover` indexes them."
            raise MaskTofError(message) from error

    def _described(self, with_rays: bool) -> list[tuple[str, bytes]]:
        rays = self._stream.rays
        before = (
            [(recording.RAYS, ros.encode_float_array(rays.slopes))] if rays and with_rays else []
        )
        return [*before, (recording.STREAM, self._description)]

    def _start(self, timestamp_ns: int) -> None:
        """Stamped like the first frame, so that a player's timeline has no gap before it."""
        self._started_ns = timestamp_ns
        self._part.chunks.write(self._described(True), timestamp_ns, self.frames_written)

    def _is_part_full(self, timestamp_ns: int) -> bool:
        options = self._options
        return self._started_ns is not None and (
            self._part.file.tell() >= (options.split_mb or np.inf) * 1e6
            or timestamp_ns - self._started_ns >= (options.split_seconds or np.inf) * 1e9 - 1e3
        )

    def _next_part(self, logged_ns: int) -> None:
        name = recording.part_path(self._whole, self.part_count + 1).name
        marker = [(recording.NEXT_PART, ros.encode_string(name))]
        self._part.chunks.write(marker, logged_ns, self.frames_written)
        self._part.close(finish=True)
        self._open_part()

    def write(self, frame: Frame) -> None:
        with self._writing(self._part.path):
            if self._part.failure is not None:
                raise self._part.failure
            if self._options.is_split and self._is_part_full(frame.logged_ns):
                self._next_part(frame.logged_ns)
            if has_changed := frame.stream_or(self._first_stream) is not self._stream:
                self._describe(frame.stream_or(self._first_stream))
            if self._started_ns is None:
                self._start(frame.logged_ns)
            is_small = self._lens_gives_rays and len(self._description) <= _SMALL_DESCRIPTION_BYTES
            is_due = has_changed or self.frames_written % _FRAMES_BETWEEN_LARGE_COPIES == 1
            messages = self._described(not self._lens_gives_rays) if is_small or is_due else []
            messages += recording.frame_messages(frame, self._stream)
            self._part.chunks.write(messages, frame.logged_ns, self.frames_written)
        self.frames_written += 1

    def close(self, is_whole: bool = True) -> None:
        """One that is not whole is kept too, but replaces no other."""
        if self._is_closed:
            return
        self._is_closed = True
        with self._held:
            try:
                with self._writing(self._part.path), contextlib.ExitStack() as last:
                    last.callback(lambda: self._part.close(finish=not self._has_failed))
                    if self._started_ns is None and not self._has_failed:
                        self._start(time.time_ns())
            finally:
                if self._replacing is not None:
                    self._replace_earlier(self._replacing, is_whole and not self._has_failed)

    def _replace_earlier(self, claim: RecordingClaim, is_whole: bool) -> None:
        if not self.frames_written:
            warn(f"No frame was recorded, so {self.path} is as it was.")
            return
        kept = {each.name for each in claim.partial.iterdir()}
        try:
            if is_whole:
                claim.publish()
        finally:
            if any(claim.partial.iterdir()):
                self.path = claim.keep_aside() / self.path.name
                warn(f"The run was cut short, so {claim.path} is as it was. See {self.path}.")
        for stale in _files_of(claim.path) if is_whole else ():
            if stale.name not in kept and stale.is_file():
                stale.unlink()

    def __enter__(self) -> RecordingWriter:
        return self

    def __exit__(self, failure: object, *_details: object) -> None:
        self.close(is_whole=failure is None)
