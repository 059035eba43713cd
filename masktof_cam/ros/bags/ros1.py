"""ROS 1 bags, of format 2.0. A record is a header of named fields, and then data."""

from __future__ import annotations

import collections
import struct
from pathlib import Path
from typing import BinaryIO, Collection, Iterator

from masktof_cam.formats.compression import packed
from masktof_cam.ros.bags.base import Replacement, not_a_bag
from masktof_cam.ros.bags.chunked import Channel, Chunk, ChunkedBag, Entry

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _BAG_HEADER, _INDEX, _CHUNK, _CHUNK_INFO, _CONNECTION = (bytes([n]) for n in range(2, 8))
_LENGTH, _TIME, _INDEX_ENTRY = struct.Struct("<I"), struct.Struct("<II"), struct.Struct("<III")
_BAG_HEADER_BYTES = 4096
#: Of a header, a message definition, or a chunk's index.
_MAX_SMALL_BYTES = 16 << 20


def _part(data: bytes, start: int) -> slice:
    """What follows a length."""
    stop = start + _LENGTH.size + _LENGTH.unpack_from(data, start)[0]
    if stop > len(data):
        raise EOFError
    return slice(start + _LENGTH.size, stop)


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields, part = {}, slice(0, 0)
    while part.stop < len(header):
        part = _part(header, part.stop)
        name, value = header[part].split(b"=", 1)
        fields[name] = value
    return fields


def _number(value: bytes) -> int:
    return int.from_bytes(value, "little")


def _read_small(file: BinaryIO, size: int) -> bytes:
    if size > _MAX_SMALL_BYTES or len(data := file.read(size)) < size:
        raise EOFError
    return data


def _sized(data: bytes) -> bytes:
    return _LENGTH.pack(len(data)) + data


def _record(data: bytes, **fields: bytes | int) -> bytes:
    header = b"".join(
        _sized(name.encode() + b"=" + (_LENGTH.pack(value) if isinstance(value, int) else value))
        for name, value in fields.items()
    )
    return _sized(header) + _sized(data)


def _time(time_ns: int) -> bytes:
    return _TIME.pack(*divmod(time_ns, 10**9))


class Ros1Bag(ChunkedBag):
    def __init__(self, path: Path) -> None:
        #: Whole records, which hold each publisher's name, latching and message definition.
        self._connections: dict[int, bytes] = {}
        super().__init__(path)

    def _note_connection(self, header: bytes, data: bytes) -> None:
        fields = _fields(header)
        number, names = _number(fields[b"conn"]), (fields[b"topic"], _fields(data)[b"type"])
        topic, kind = (name.decode(errors="replace") for name in names)
        self._channels[number] = Channel(topic, kind, is_ros1=True)
        self._connections[number] = _sized(header) + _sized(data)

    def _list_chunks(self, file: BinaryIO, file_bytes: int) -> None:
        position, awaited_infos, is_indexed = len(MAGIC), 0, False
        while position < file_bytes:
            file.seek(position)
            header = _read_small(file, _LENGTH.unpack(file.read(4))[0])
            fields, (size,), start = _fields(header), _LENGTH.unpack(file.read(4)), file.tell()
            operation, position = fields[b"op"], start + size
            if operation == _BAG_HEADER:
                if fields.get(b"encryptor", b"") not in (b"", b"rosbag/NoEncryptor"):
                    raise not_a_bag(self.path, "it is encrypted; run `rosbag decrypt` on it")
                awaited_infos = _number(fields[b"chunk_count"])
                is_indexed = 0 < _number(fields[b"index_pos"]) <= file_bytes
            elif operation == _CHUNK:
                # The recorder fills in a chunk's sizes only when it closes it.
                is_cut = position > file_bytes or not (size or is_indexed)
                position = file_bytes if is_cut else position
                sizes = position - start, _number(fields[b"size"])
                self._chunks.append(
                    Chunk(start, *sizes, fields[b"compression"].decode(), 0, is_cut)
                )
            elif operation == _INDEX and self._chunks:
                self._note_index(_number(fields[b"conn"]), _read_small(file, size))
            elif operation == _CONNECTION:
                self._note_connection(header, _read_small(file, size))
            awaited_infos -= operation == _CHUNK_INFO
        self.is_whole = is_indexed and position == file_bytes and awaited_infos <= 0

    def _note_index(self, connection: int, index: bytes) -> None:
        chunk = self._chunks[-1]
        times_ns = [sec * 10**9 + nsec for sec, nsec, _ in _INDEX_ENTRY.iter_unpack(index)]
        chunk.first_ns = min(times_ns + ([chunk.first_ns] if chunk.counts else []), default=0)
        chunk.counts = (chunk.counts or collections.Counter()) + collections.Counter(
            {connection: len(times_ns)}
        )

    def _walk(self, records: bytes) -> Iterator[Entry]:
        data = slice(0, 0)
        while (start := data.stop) < len(records):
            header = _part(records, start)
            fields, data = _fields(records[header]), _part(records, header.stop)
            if fields[b"op"] == _CONNECTION:
                self._note_connection(records[header], records[data])
            elif fields[b"op"] == _MESSAGE:
                sec, nsec = _TIME.unpack(fields[b"time"])
                yield Entry(_number(fields[b"conn"]), sec * 10**9 + nsec, start, data)

    def _bag_header(self, index_start: int, chunk_count: int) -> bytes:
        fields: dict[str, bytes | int] = {
            "op": _BAG_HEADER,
            "index_pos": index_start.to_bytes(8, "little"),
            "conn_count": len(self._connections),
            "chunk_count": chunk_count,
        }
        header_bytes = len(_record(b"", **fields)) - 2 * _LENGTH.size
        return MAGIC + _record(b" " * (_BAG_HEADER_BYTES - header_bytes), **fields)

    def copy_to(self, path: Path, topics: Collection[str], replacement: Replacement) -> None:
        infos: list[bytes] = []
        announced: set[int] = set()
        with self.path.open("rb") as file, path.open("wb") as copy:
            copy.write(self._bag_header(0, 0))
            for chunk in self._chunks:
                records, times_ns = bytearray(), []
                indexes: dict[int, list[tuple[int, int]]] = collections.defaultdict(list)
                for entry, head, data in self._copied(file, chunk, topics, replacement):
                    if entry.channel not in announced:  # so that the copy can be reindexed
                        announced.add(entry.channel)
                        records += self._connections[entry.channel]
                    times_ns.append(entry.logged_ns)
                    indexes[entry.channel].append((entry.logged_ns, len(records)))
                    records += head[: -_LENGTH.size] + _LENGTH.pack(len(data))
                    records += data
                if records:
                    infos.append(_chunk_info(copy.tell(), times_ns, indexes))
                    _write_chunk(copy, bytes(records), chunk.compression, indexes)
            index_start = copy.tell()
            copy.writelines([*(record for _, record in sorted(self._connections.items())), *infos])
            copy.seek(0)
            copy.write(self._bag_header(index_start, len(infos)))


def _write_chunk(
    file: BinaryIO, records: bytes, compression: str, indexes: dict[int, list[tuple[int, int]]]
) -> None:
    stored = packed(records, compression, is_for_ros1=True)
    file.write(_record(stored, op=_CHUNK, compression=compression.encode(), size=len(records)))
    for connection, entries in indexes.items():
        # rosbag takes an index to be in the order of time, whatever that of the records is.
        index = b"".join(_time(time_ns) + _LENGTH.pack(start) for time_ns, start in sorted(entries))
        file.write(_record(index, op=_INDEX, ver=1, conn=connection, count=len(entries)))


def _chunk_info(
    start: int, times_ns: list[int], indexes: dict[int, list[tuple[int, int]]]
) -> bytes:
    return _record(
        b"".join(
            _LENGTH.pack(number) + _LENGTH.pack(len(each)) for number, each in indexes.items()
        ),
        op=_CHUNK_INFO,
        ver=1,
        chunk_pos=start.to_bytes(8, "little"),
        start_time=_time(min(times_ns)),
        end_time=_time(max(times_ns)),
        count=len(indexes),
    )
