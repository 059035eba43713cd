"""An MCAP file of ROS 2 messages, in which each call adds one chunk."""

from __future__ import annotations

from typing import BinaryIO, Iterable

from mcap.writer import CompressionType, Writer

from masktof_cam import __version__
from masktof_cam.formats.ros_messages import schema_text

_COMPRESSIONS = {
    "none": CompressionType.NONE,
    "zstd": CompressionType.ZSTD,
    "lz4": CompressionType.LZ4,
}
COMPRESSIONS = tuple(_COMPRESSIONS)


class ChunkWriter:
    def __init__(self, file: BinaryIO, type_of_topic: dict[str, str], compression: str) -> None:
        self._writer = Writer(file, chunk_size=1 << 30, compression=_COMPRESSIONS[compression])
        self._writer.start(profile="ros2", library=f"masktof-cam {__version__}")
        schemas = {
            name: self._writer.register_schema(name, "ros2msg", schema_text(name))
            for name in dict.fromkeys(type_of_topic.values())
        }
        self._channels = {
            topic: self._writer.register_channel(
                topic, "cdr", schemas[name], {"offered_qos_profiles": ""}
            )
            for topic, name in type_of_topic.items()
        }

    def write(
        self, messages: Iterable[tuple[str, bytes]], timestamp_ns: int, sequence: int
    ) -> None:
        for topic, data in messages:
            self._writer.add_message(
                self._channels[topic], timestamp_ns, data, timestamp_ns, sequence
            )
        self._writer.flush()

    def finish(self) -> None:
        self._writer.finish()
