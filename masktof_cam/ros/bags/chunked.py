"""What ROS 1 bags and MCAP files share: messages in chunks, each followed by its index."""

from __future__ import annotations

import abc
import collections
import heapq
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Collection, Iterator, NamedTuple

from masktof_cam.errors import warn
from masktof_cam.formats.compression import check_unpacked_size, unpacked
from masktof_cam.ros.bags.base import Bag, Messages, Replacement, not_a_bag

#: What a record that is damaged or cut short raises.
MALFORMED = (struct.error, KeyError, ValueError, EOFError, OverflowError)
#: Messages are sorted among chunks that overlap in time, for as long as they fit in this.
_MAX_SORTED_BYTES = 128 << 20


@dataclass
class Chunk:
    start: int  # of its records in the file
    stored_bytes: int
    size: int  # once unpacked
    compression: str
    crc: int = 0  # if it has one
    is_cut: bool = False  # the file ends within it
    first_ns: int = 0
    #: Messages by channel; None until its index or its records have been read.
    counts: collections.Counter[int] | None = None


class Channel(NamedTuple):
    topic: str
    type: str
    is_ros1: bool


class Entry(NamedTuple):
    """A message in a chunk's records."""

    channel: int
    logged_ns: int
    start: int  # of its whole record
    data: slice


class ChunkedBag(Bag):
    """A file that was cut short has no index, so its chunks are read to the last whole message."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._chunks: list[Chunk] = []
        self._channels: dict[int, Channel] = {}
        self._damaged: set[int] = set()
        self.is_whole = False
        with path.open("rb") as file:
            try:
                self._list_chunks(file, path.stat().st_size)
            except MALFORMED as error:
                if not self._chunks:
                    raise not_a_bag(path, "it is damaged or cut short at its start") from error
            for chunk in self._chunks:
                is_known = chunk.counts is not None and chunk.counts.keys() <= self._channels.keys()
                if not (self.is_whole and is_known):
                    entries = list(self._entries(self._records(file, chunk)))
                    chunk.counts = collections.Counter(each.channel for each in entries)
                    chunk.first_ns = min((each.logged_ns for each in entries), default=0)
        counts: collections.Counter[int] = collections.Counter()
        for chunk in self._chunks:
            counts.update(chunk.counts)
        self._topic_of = {
            number: channel.topic
            for number, channel in self._channels.items()
            if self._count(*channel, counts[number])
        }
        if not self.is_whole:
            warn(
                f"{path} was not finished (a crash, a full disk or a partial copy). "
                f"Its {sum(counts.values())} intact messages are read."
            )

    @abc.abstractmethod
    def _list_chunks(self, file: BinaryIO, file_bytes: int) -> None:
        """Fills in chunks and channels, and sets `is_whole` on reaching the file's proper end."""

    @abc.abstractmethod
    def _walk(self, records: bytes) -> Iterator[Entry]:
        """Also notes the channels that it passes."""

    def _entries(self, records: bytes) -> Iterator[Entry]:
        try:
            yield from self._walk(records)
        except MALFORMED:
            if self.is_whole:
                warn(f"{self.path} has a damaged record. The rest of its chunk is skipped.")

    def _records(self, file: BinaryIO, chunk: Chunk) -> bytes:
        origin = f"A chunk of {self.path}"
        check_unpacked_size(max(chunk.size, chunk.stored_bytes), chunk.stored_bytes, origin)
        file.seek(chunk.start)
        records = unpacked(file.read(chunk.stored_bytes), chunk.compression, origin)
        if chunk.is_cut or (
            len(records) == chunk.size and (not chunk.crc or zlib.crc32(records) == chunk.crc)
        ):
            return records
        if chunk.start not in self._damaged:
            self._damaged.add(chunk.start)
            lost = f"{sum(chunk.counts.values())} messages" if chunk.counts else "messages"
            warn(f"{self.path} has a damaged chunk at byte {chunk.start}. Its {lost} are skipped.")
        return b""

    def intact_messages(self, topic: str) -> int:
        numbers = self._numbers_of([topic])
        intact = (chunk for chunk in self._chunks if chunk.start not in self._damaged)
        return sum(chunk.counts[number] for chunk in intact if chunk.counts for number in numbers)

    def _numbers_of(self, topics: Collection[str]) -> set[int]:
        return {number for number, topic in self._topic_of.items() if topic in topics}

    def messages(self, topics: Collection[str]) -> Messages:
        wanted = self._numbers_of(topics)
        chunks = [chunk for chunk in self._chunks if wanted.intersection(chunk.counts or ())]
        waiting: list[tuple[int, tuple[int, int], str, bytes]] = []
        held_bytes = 0
        with self.path.open("rb") as file:
            for chunk in [*sorted(chunks, key=lambda chunk: chunk.first_ns), None]:
                while waiting and (
                    chunk is None
                    or waiting[0][0] <= chunk.first_ns
                    or held_bytes > _MAX_SORTED_BYTES
                ):
                    logged_ns, place, topic, data = heapq.heappop(waiting)
                    held_bytes -= len(data)
                    yield self._message(topic, logged_ns, data, place)
                if chunk is None:
                    return
                records = self._records(file, chunk)
                for channel, logged_ns, start, span in self._entries(records):
                    if channel in wanted:
                        held_bytes += span.stop - span.start
                        entry = (
                            logged_ns,
                            (chunk.start, start),
                            self._topic_of[channel],
                            records[span],
                        )
                        heapq.heappush(waiting, entry)

    def _copied(
        self, file: BinaryIO, chunk: Chunk, topics: Collection[str], replacement: Replacement
    ) -> Iterator[tuple[Entry, bytes, bytes]]:
        """Each message of a chunk, its record up to its data, and the data that it should have."""
        records, wanted = self._records(file, chunk), self._numbers_of(topics)
        for entry in self._entries(records):
            data = records[entry.data]
            if entry.channel in wanted:
                new = replacement((chunk.start, entry.start))
                data = self._stored_like(self._topic_of[entry.channel], data, new)
            if entry.channel in self._channels:
                yield entry, records[entry.start : entry.data.start], data
