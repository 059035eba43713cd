"""A recording, or the parts of a split one, as a source."""

from __future__ import annotations

import collections
import dataclasses
from pathlib import Path
from typing import Iterator

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.ros.recording import parts_of, whole_of
from masktof_cam.ros.recording_reader import RecordingReader
from masktof_cam.sources.base import Source
from masktof_cam.sources.lenses import given_lens
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.reading import Reading, Units, lens_words


def _readable_parts(whole: Path) -> list[RecordingReader]:
    """One part that cannot be read does not cost the others."""
    readers: list[RecordingReader] = []
    for path in parts_of(whole).values():
        try:
            readers.append(RecordingReader(path).without_rays())
        except MaskTofError as error:
            warn(f"{error} This part is skipped.")
    if not readers:
        raise MaskTofError(f"No part of {whole} can be read.")
    return readers


def _in_recorded_order(readers: list[RecordingReader], whole: Path) -> list[RecordingReader]:
    """By what each part says of itself, whatever it is called now."""
    identity = collections.Counter(each.identity for each in readers).most_common(1)[0][0]
    by_start: dict[int, RecordingReader] = {}
    for reader in readers:
        if reader.identity != identity:
            warn(f"{reader.path} is a part of another recording than {whole}, and is skipped.")
        elif (first := by_start.setdefault(reader.first_sequence, reader)) is not reader:
            warn(f"{reader.path} is a duplicate of {first.path.name}, and is skipped.")
    if list(by_start) != sorted(by_start):
        warn(f"The parts of {whole} are named out of order. They are read as they were recorded.")
    return [by_start[start] for start in sorted(by_start)]


def _warn_of_lost_parts(readers: list[RecordingReader], whole: Path) -> bool:
    """Returns whether there are any."""
    lost = (readers[0].first_sequence > 0) + sum(
        count is not None and later.first_sequence > reader.first_sequence + count
        for reader, later in zip(readers, readers[1:])
        for count in [reader.info.frame_count]
    )
    numbers = parts_of(whole).keys()
    if missing := sorted(set(range(1, max(numbers))) - numbers):
        warn(f"{whole} lacks {len(missing)} of its parts, the first of them number {missing[0]}.")
    elif lost:
        warn(f"{whole} lacks at least {lost} of its parts, before its last.")
    if readers[-1].is_continued:
        warn(f"{whole} lacks its last part: the recording went on after {readers[-1].path.name}.")
    return bool(lost or readers[-1].is_continued)


def recording_reading(path: Path, stream: StreamInfo) -> Reading:
    lens = lens_words(stream, "as recorded")
    return Reading(str(path), Units(1, "the recording"), lens, "as recorded")


class ReplaySource(Source):
    def __init__(self, path: Path, options: SourceOptions | None = None) -> None:
        if path.exists():
            self._readers, self.paths = [RecordingReader(path)], [path]
        else:
            self._readers = _in_recorded_order(_readable_parts(path), path)
            self.paths = list(parts_of(path).values())
            self.is_whole = not _warn_of_lost_parts(self._readers, path)
        counts = [reader.info.frame_count for reader in self._readers]
        self.is_whole &= None not in counts
        first = self._readers[0]
        self._first = first if path.exists() else RecordingReader(first.path)
        self.info = dataclasses.replace(
            self._first.info, frame_count=None if None in counts else sum(filter(None, counts))
        )
        self.reading = recording_reading(path, self.info)
        if options is not None and options.intrinsics is not None:
            if self.info.rays is not None:
                raise UsageError(f"--intrinsics does not apply to {path}, which stores its lens.")
            lens = given_lens(options, (self.info.width, self.info.height))
            self.info = dataclasses.replace(self.info, intrinsics=lens)
            self.reading = self.reading._replace(lens=lens_words(self.info, "from --intrinsics"))
        if (whole := whole_of(path)) and not whole.exists() and len(parts_of(whole)) > 1:
            warn(f"This is one part of a split recording. The name {whole} opens them all.")
        for reader in self._readers:
            if reader.info.frame_count is None:
                warn(
                    f"{reader.path} was not finished (a crash, a full disk or a partial copy), or "
                    "its index is damaged. Its intact frames are read; `masktof-cam recover` "
                    "writes an indexed copy for other tools."
                )

    @property
    def skipped(self) -> int:
        """The damaged frames that iteration has passed."""
        return sum(reader.skipped for reader in self._readers)

    def __iter__(self) -> Iterator[Frame]:
        expected = None
        for reader in self._readers:
            for sequence, frame in reader.frames(expected, self._first.geometry):
                expected = sequence + 1
                yield frame
