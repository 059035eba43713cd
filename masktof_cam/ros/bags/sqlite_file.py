"""ROS 2 bags in SQLite: a table of topics, and one of messages."""

from __future__ import annotations

import contextlib
import sqlite3
from pathlib import Path
from typing import Collection, Iterator

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.compression import check_unpacked_size
from masktof_cam.ros.bags.base import Bag, Messages, Replacement, not_a_bag

MAGIC = b"SQLite format 3\0"


class SqliteBag(Bag):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._topic_of: dict[int, str] = {}
        with self._opened() as database:
            counts = dict(database.execute("SELECT topic_id, count(*) FROM messages GROUP BY 1"))
            rows = database.execute("SELECT id, name, type, serialization_format FROM topics")
            for number, topic, kind, encoding in rows.fetchall():
                kind = str(kind) if encoding == "cdr" else ""
                if self._count(str(topic), kind, False, counts.get(number, 0)):
                    self._topic_of[int(number)] = str(topic)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        # A recorder that was killed leaves its last messages in a log. Else nothing is touched.
        has_log = self.path.with_name(self.path.name + "-wal").exists()
        address = f"{self.path.resolve().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
        try:
            database = sqlite3.connect(address, uri=True, check_same_thread=False)
            with contextlib.closing(database):
                yield database
        except (sqlite3.Error, UnicodeDecodeError) as error:
            remedy = "; if it was cut short, SQLite's `.recover` can save its intact messages"
            reason = f"{error}{remedy}" if "malformed" in str(error) else error
            raise not_a_bag(self.path, reason) from error

    def _rows(
        self, database: sqlite3.Connection, topics: Collection[str]
    ) -> Iterator[tuple[str, int, bytes, int]]:
        numbers = ",".join(str(n) for n, topic in self._topic_of.items() if topic in topics)
        # The data comes apart, or a file with no index would have it all sorted.
        listing = (
            "SELECT id, topic_id, CAST(timestamp AS INTEGER), length(data) FROM messages "
            f"WHERE topic_id IN ({numbers}) ORDER BY timestamp, id"
        )
        for row, number, logged_ns, size in database.execute(listing):
            check_unpacked_size(size or 0, size or 0, f"A message in {self.path}")
            query = "SELECT CAST(data AS BLOB) FROM messages WHERE id = ?"
            (data,) = database.execute(query, (row,)).fetchone() or (None,)
            yield self._topic_of[number], logged_ns or 0, data or b"", row

    def messages(self, topics: Collection[str]) -> Messages:
        with self._opened() as database:
            for row in self._rows(database, topics):
                yield self._message(*row)

    def copy_to(self, path: Path, topics: Collection[str], replacement: Replacement) -> None:
        with self._opened() as database, contextlib.closing(sqlite3.connect(path)) as copy:
            try:
                copy.execute("PRAGMA journal_mode = OFF")
                database.backup(copy)
                copy.execute("PRAGMA journal_mode = OFF")  # the backup may have brought another
                for topic, _, old, row in self._rows(database, topics):
                    data = self._stored_like(topic, old, replacement(row))
                    copy.execute("UPDATE messages SET data = ? WHERE id = ?", (data, row))
                copy.commit()
            except (sqlite3.Error, UnicodeDecodeError) as error:
                raise MaskTofError(f"Cannot copy {self.path}: {error}.") from error
