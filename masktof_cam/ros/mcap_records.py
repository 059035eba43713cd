"""Reads the messages of an MCAP file in order, past any damage and without its index.

No length in a damaged file can be trusted. So each chunk is found by the look of its header, and
believed only if its checksum holds.
"""

from __future__ import annotations

import io
import re
import struct
import zlib
from pathlib import Path
from typing import BinaryIO, Iterator, NamedTuple

import lz4.frame
import zstandard
from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.reader import SeekingReader
from mcap.records import Channel, Header, Message
from mcap.summary import Summary

MAGIC = b"\x89MCAP0\r\n"
MAX_CHUNK_BYTES = 1 << 29
_RECORD_HEAD = struct.Struct("<BQ")
_FOOTER = struct.Struct("<BQQQI8s")
#: Opcode, length, two times, unpacked size, CRC, compression, and the length of the records.
_CHUNK_HEAD = re.compile(
    rb"\x06(.{4})\0{4}.{16}(.{4})\0{4}(.{4})(?:\0{4}|\x04\0{3}(zstd)|\x03\0{3}(lz4))(.{4})\0{4}",
    re.S,
)
_MAX_CHUNK_HEAD_BYTES, _SEARCH_BYTES = 64, 1 << 16
_BEFORE_NAME_BYTES = 40


class StoredMessage(NamedTuple):
    channel: int
    topic: str | None  # None if the channel's record was lost
    sequence: int
    data: bytes


def read_library(path: Path) -> str | None:
    """The writer that the header names; None if it is damaged, or there is none."""
    with path.open("rb") as stream:
        head = stream.read(4096)
    try:
        opcode, size = _RECORD_HEAD.unpack_from(head, len(MAGIC))
        if not head.startswith(MAGIC) or opcode != Opcode.HEADER or size > len(head):
            return None
        content = head[len(MAGIC) + _RECORD_HEAD.size :][:size]
        return Header.read(ReadDataStream(io.BytesIO(content))).library
    except Exception:  # its errors share no base class
        return None


def read_summary(path: Path) -> Summary | None:
    """The index, if the file has one and its checksum holds."""
    try:
        with path.open("rb") as stream:
            end = stream.seek(-_FOOTER.size, io.SEEK_END)
            opcode, _, start, _, crc, magic = _FOOTER.unpack(stream.read())
            if (opcode, magic) != (Opcode.FOOTER, MAGIC) or not 0 <= end - start <= MAX_CHUNK_BYTES:
                return None
            stream.seek(start)
            if crc not in (0, zlib.crc32(stream.read()[: -4 - len(MAGIC)])):
                return None
            stream.seek(0)
            return SeekingReader(stream, record_size_limit=MAX_CHUNK_BYTES).get_summary()
    except Exception:  # no index, in any of the ways that a torn file can lack one
        return None


def _unpacked(packed: bytes, compression: bytes | None, size: int) -> bytes:
    """Never more than `size` bytes, whatever the packed data claims."""
    if compression == b"zstd":
        return zstandard.ZstdDecompressor().stream_reader(packed).read(size)
    if compression == b"lz4":
        return lz4.frame.LZ4FrameDecompressor().decompress(packed, max_length=size)
    return packed


class MessageScan:
    """Iterates messages, with None wherever something was skipped."""

    def __init__(self, path: Path, summary: Summary | None) -> None:
        self._path = path
        channels = summary.channels.values() if summary else ()
        self._topics = {channel.id: channel.topic for channel in channels}
        # Other tools may leave checksums out, or write no chunks. Only a whole file shows that.
        self._is_whole = summary is not None
        self._is_unchunked = summary is not None and not summary.chunk_indexes

    def __iter__(self) -> Iterator[StoredMessage | None]:
        with self._path.open("rb") as stream:
            if self._is_unchunked:
                stream.seek(len(MAGIC))
                yield from self._messages(stream)
                return
            for records in self._chunks(stream):
                if records is None:
                    yield None
                else:
                    yield from self._messages(io.BytesIO(records))

    def _chunks(self, stream: BinaryIO) -> Iterator[bytes | None]:
        position, file_bytes = 0, self._path.stat().st_size
        while position < file_bytes:
            stream.seek(position)
            head = _CHUNK_HEAD.search(stream.read(_SEARCH_BYTES + _MAX_CHUNK_HEAD_BYTES))
            if head is None:
                position += _SEARCH_BYTES
                continue
            length, size, crc, packed = (int.from_bytes(head[n], "little") for n in (1, 2, 3, 6))
            compression, start = head[4] or head[5], position + head.end()
            position += head.start() + 1
            is_consistent = length == _BEFORE_NAME_BYTES + len(compression or b"") + packed
            if not (is_consistent and size and max(size, packed) <= MAX_CHUNK_BYTES):
                continue
            if start + packed > file_bytes:  # the last frame of a file that was cut short
                continue
            stream.seek(start)
            try:
                records = _unpacked(stream.read(packed), compression, size)
            except (zstandard.ZstdError, RuntimeError):
                records = b""
            if len(records) == size and (
                zlib.crc32(records) == crc or (self._is_whole and not crc)
            ):
                position = start + packed
                yield records
            else:
                yield None

    def _messages(self, stream: BinaryIO) -> Iterator[StoredMessage | None]:
        while len(head := stream.read(_RECORD_HEAD.size)) == _RECORD_HEAD.size:
            opcode, size = _RECORD_HEAD.unpack(head)
            if opcode in (0, Opcode.DATA_END) or size > MAX_CHUNK_BYTES:
                return
            end, fields = stream.tell() + size, ReadDataStream(stream)
            try:
                if opcode == Opcode.CHANNEL:
                    channel = Channel.read(fields)
                    self._topics[channel.id] = channel.topic
                message = Message.read(fields, size) if opcode == Opcode.MESSAGE else None
            except Exception:  # its errors share no base class
                yield None
                return
            stream.seek(end)
            if message is not None:
                topic = self._topics.get(message.channel_id)
                yield StoredMessage(message.channel_id, topic, message.sequence, message.data)
