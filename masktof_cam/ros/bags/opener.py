"""Opens a bag's file, or a ROS 2 bag's folder."""

from __future__ import annotations

import contextlib
import tempfile
import warnings
from pathlib import Path
from typing import Collection, Hashable

import zstandard

from masktof_cam.errors import MaskTofError, MaskTofWarning, first_line
from masktof_cam.formats.claims import files_under
from masktof_cam.ros import mcap_records
from masktof_cam.ros.bags import metadata, ros1, sqlite_file
from masktof_cam.ros.bags.base import Bag, Messages, Replacement, not_a_bag
from masktof_cam.ros.bags.mcap_file import McapBag

BAG_SUFFIXES = (".bag", ".db3", ".mcap")
_KINDS: dict[bytes, type[Bag]] = {
    ros1.MAGIC: ros1.Ros1Bag,
    sqlite_file.MAGIC: sqlite_file.SqliteBag,
    mcap_records.MAGIC: McapBag,
}
#: A file compressed as a whole is unpacked to disk: up to this, or this many times its size.
_ALWAYS_ALLOWED_BYTES, _MOST_GROWTH = 1 << 30, 200
_PIECE_BYTES = 1 << 20
_SQLITE_LOGS = ("-wal", "-shm")


def open_bag(path: Path) -> Bag:
    return FolderBag(path) if path.is_dir() else _open_file(path)


def _open_file(path: Path) -> Bag:
    with path.open("rb") as file:
        head = file.read(16)
    for magic, kind in _KINDS.items():
        if head.startswith(magic):
            return kind(path)
    raise not_a_bag(path, "it is not a ROS 1 bag of format 2.0, an MCAP file or an SQLite file")


def _unpack(path: Path, destination: Path) -> None:
    limit = max(_ALWAYS_ALLOWED_BYTES, _MOST_GROWTH * path.stat().st_size)
    with path.open("rb") as file, destination.open("wb") as plain:
        try:
            reader = zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
            while piece := reader.read(_PIECE_BYTES):
                if plain.tell() > limit:
                    raise not_a_bag(path, f"it unpacks to over the limit of {limit >> 20} MB")
                plain.write(piece)
        except zstandard.ZstdError as error:
            raise not_a_bag(path, first_line(error)) from error
        except OSError as error:
            raise MaskTofError(
                f"Cannot unpack {path} into {destination.parent}: {error.strerror}. "
                "Set TMPDIR to a folder with more room."
            ) from error


class FolderBag(Bag):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.paths = files_under(path)
        self._files: dict[Path, Bag] = {}
        with contextlib.ExitStack() as held:
            for stored in metadata.listed_files(path):
                plain = stored
                if stored.suffix == ".zstd":
                    plain = Path(held.enter_context(tempfile.TemporaryDirectory()), stored.stem)
                    _unpack(stored, plain)
                self._files[stored] = bag = _open_file(plain)
                self.is_whole &= bag.is_whole
                for name, topic in bag.topics.items():
                    self._count(name, *topic)
            self._held = held.pop_all()

    def messages(self, topics: Collection[str]) -> Messages:
        for stored, bag in self._files.items():
            for message in bag.messages(topics):
                yield message._replace(place=(stored, message.place))

    def copy_to(self, path: Path, topics: Collection[str], replacement: Replacement) -> None:
        """Its files of messages, into a folder that exists."""
        for stored, bag in self._files.items():

            def own_replacement(place: Hashable, stored: Path = stored) -> bytes | None:
                return replacement((stored, place))

            plain = path / bag.path.name
            bag.copy_to(plain, topics, own_replacement)
            if bag.path != stored:
                with plain.open("rb") as file, (path / stored.name).open("wb") as copy:
                    zstandard.ZstdCompressor(1).copy_stream(file, copy, plain.stat().st_size)
                plain.unlink()

    def describe_copy(self, path: Path, folder_name: str) -> None:
        """Writes the metadata of what `copy_to` wrote, for a folder that will have this name."""
        files = {stored.name: bag for stored, bag in self._files.items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MaskTofWarning)  # copying has told of any damage
            (path / metadata.NAME).write_bytes(metadata.for_a_copy(self.path, files, folder_name))

    @property
    def left_by_other_programs(self) -> list[Path]:
        """SQLite's logs, and the files that playing a compressed bag unpacked. Both are stale."""
        twins = {stored.with_suffix("") for stored in self._files if stored.suffix == ".zstd"}
        return [
            path
            for path in self.paths
            if path not in self._files and (path in twins or path.name.endswith(_SQLITE_LOGS))
        ]

    def close(self) -> None:
        self._held.close()
