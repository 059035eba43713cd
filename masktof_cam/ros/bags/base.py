"""What every kind of bag offers.

rosbags reads these files too. But it does not install on a TX2's Python, unpacks without a limit,
and cannot copy a bag without decoding and regrouping it. The tests hold our code to it.
"""

from __future__ import annotations

import abc
from pathlib import Path
from typing import Callable, Collection, Generator, Hashable, NamedTuple, Optional

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.compression import ZSTD_MAGIC, packed, unpacked


class Topic(NamedTuple):
    type: str  # as ROS 2 spells it: sensor_msgs/msg/Image
    is_ros1: bool
    messages: int


class StoredMessage(NamedTuple):
    topic: str
    logged_ns: int
    data: bytes
    place: Hashable  # tells it from every other message in its bag


Messages = Generator[StoredMessage, None, None]
#: From a message's place to the data that it should have, or None to keep its own.
Replacement = Callable[[Hashable], Optional[bytes]]


def not_a_bag(path: Path, reason: object) -> MaskTofError:
    return MaskTofError(f"{path} cannot be read as a ROS bag: {reason}.")


class Bag(abc.ABC):
    def __init__(self, path: Path) -> None:
        self.path, self.paths = path, [path]
        self.topics: dict[str, Topic] = {}
        self.is_whole = True

    @abc.abstractmethod
    def messages(self, topics: Collection[str]) -> Messages:
        """In the order of their log times."""

    @abc.abstractmethod
    def copy_to(self, path: Path, topics: Collection[str], replacement: Replacement) -> None:
        """Everything, as it is stored. Only messages on `topics` may be replaced."""

    def intact_messages(self, topic: str) -> int:
        """As far as reading has shown."""
        return self.topics[topic].messages if topic in self.topics else 0

    def close(self) -> None:  # noqa: B027
        """Safe to call twice."""

    def _count(self, topic: str, kind: str, is_ros1: bool, count: int) -> bool:
        """False for a second type on one topic, whose messages are only ever copied."""
        kind = kind if "/msg/" in kind else kind.replace("/", "/msg/", 1)
        known = self.topics.setdefault(topic, Topic(kind, is_ros1, 0))
        if known.type == kind:
            self.topics[topic] = known._replace(messages=known.messages + count)
        return known.type == kind

    def _is_packed(self, topic: str, data: bytes) -> bool:
        """rosbag2 may compress each message. No message of its own starts like that."""
        return data[:4] == ZSTD_MAGIC and not self.topics[topic].is_ros1

    def _message(self, topic: str, logged_ns: int, data: bytes, place: Hashable) -> StoredMessage:
        if self._is_packed(topic, data):
            data = unpacked(data, "zstd", f"A message on {topic!r} in {self.path}")
        return StoredMessage(topic, logged_ns, data, place)

    def _stored_like(self, topic: str, old: bytes, new: bytes | None) -> bytes:
        if new is None:
            return old
        return packed(new, "zstd") if self._is_packed(topic, old) else new
