"""Reads every intact frame of one recording file, and says what was skipped."""

from __future__ import annotations

import dataclasses
import json
import struct
from pathlib import Path
from typing import Any, Iterator

import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.ros import decoding, recording
from masktof_cam.ros.mcap_records import MAGIC, MessageScan, read_library, read_summary
from masktof_cam.ros.recording import CAMERA_INFO, DEPTH, FRAME, RAYS, STREAM

MALFORMED = (KeyError, IndexError, TypeError, ValueError, struct.error)
_TOPIC_OF_CHANNEL = dict(enumerate(recording.TYPE_OF_TOPIC, start=1))
#: Intact frames to look through for a copy of the description.
_FRAMES_TO_SEARCH = 64
_SALVAGE_BYTES = 1 << 28


def is_recording(path: Path) -> bool:
    """As against another tool's bag, or an export. A file too damaged to tell counts as ours."""
    if (summary := read_summary(path)) and summary.channels:
        return any(channel.topic == STREAM for channel in summary.channels.values())
    first = next(filter(None, MessageScan(path, None)), None)
    if first is None or first.topic is None:
        return (read_library(path) or recording.LIBRARY).startswith(recording.LIBRARY)
    return first.topic in recording.TYPE_OF_TOPIC


class RecordingReader:
    def __init__(self, path: Path) -> None:
        self.path, self._summary = path, read_summary(path)
        try:
            self.description, slopes = self._find_description()
            stream = recording.stream_from_description(self.description, slopes, path)
            #: The number of its first frame in a split recording.
            self.first_sequence = int(self.description.get("first_sequence", 0))
        except MALFORMED as error:
            raise MaskTofError(f"The description in {path} is damaged: {error!r}.") from error
        self.info: StreamInfo = dataclasses.replace(stream, frame_count=self._indexed_count(FRAME))
        self.geometry = recording.geometry_of(self.description)
        #: Equal for the parts of one recording. Those of release 0.1 show only their size.
        self.identity = str(self.description.get("recording_id", stream.shape))
        self._last_description = b""
        self._changed: StreamInfo | None = None
        self.is_continued = bool(self._indexed_count(recording.NEXT_PART))
        self.skipped = 0

    def without_rays(self) -> RecordingReader:
        """Those of an hour's parts would fill the memory."""
        self.info = dataclasses.replace(self.info, rays=None, intrinsics=None)
        return self

    def _indexed_count(self, topic: str) -> int | None:
        if self._summary is None or self._summary.statistics is None:
            return None
        counts, channels = self._summary.statistics.channel_message_counts, self._summary.channels
        return sum(counts.get(key, 0) for key in channels if channels[key].topic == topic)

    def _messages(self) -> Iterator[tuple[str | None, int, bytes]]:
        """The topic is None where something was skipped."""
        for message in MessageScan(self.path, self._summary):
            if message is None:
                yield None, 0, b""
            else:
                topic = message.topic or _TOPIC_OF_CHANNEL.get(message.channel, "")
                yield topic, message.sequence, message.data

    def _find_description(self) -> tuple[dict[str, Any], np.ndarray | None]:
        seen: dict[str | None, bytes] = {}
        frames = 0
        for topic, _, data in self._messages():
            seen[topic], frames = data, frames + (topic == FRAME)
            if topic == STREAM:
                slopes = decoding.decode_float_array(seen[RAYS]) if RAYS in seen else None
                return json.loads(decoding.decode_string(data)), slopes
            if frames == _FRAMES_TO_SEARCH:
                break
        if frames:
            return self._rebuilt_description(seen), None
        with self.path.open("rb") as stream:
            if stream.read(len(MAGIC)) != MAGIC:
                raise MaskTofError(f"{self.path} is not an MCAP file, or is empty.")
        if not is_recording(self.path):
            raise MaskTofError(f"{self.path} is another tool's bag, not a recording of ours.")
        raise MaskTofError(f"{self.path} holds no intact frame: it is damaged, or ends too early.")

    def _rebuilt_description(self, frame: dict[str | None, bytes]) -> dict[str, Any]:
        """For a file whose only copy failed its checksum, as in those of the first release."""
        height, width = decoding.decode_image(frame[DEPTH]).shape
        lens = decoding.decode_camera_info(frame[CAMERA_INFO]) if CAMERA_INFO in frame else None
        rebuilt = recording.describe(StreamInfo(str(self.path), width, height, intrinsics=lens))
        with self.path.open("rb") as stream:
            head = stream.read(min(_SALVAGE_BYTES, 8 * width * height + (1 << 20)))
        try:
            text = head[head.index(b'{"format_version"') :].decode("latin-1")
            stored = json.JSONDecoder().raw_decode(text)[0]
            salvaged = {
                **rebuilt,
                **{
                    key: stored[key]
                    for key in ("source", "serial", "settings", "centre_z_mm", "registration")
                },
            }
            recording.stream_from_description(salvaged, None, self.path)
        except (*MALFORMED, MaskTofError):
            warn(
                f"The description in {self.path} is lost. Size and lens come from its frames; the "
                "camera's settings, its optical centre (x and y may be 1 % off) and any mask "
                "registration are unknown. If there was a mask, pass --calibration."
            )
            return {**rebuilt, "centre_z_mm": 0.0}
        warn(
            f"The description in {self.path} failed its checksum. Size and lens come from its "
            "frames; check its settings and registration with `masktof-cam info`."
        )
        return salvaged

    def frame_of(
        self, messages: dict[str, bytes], first_geometry: list[Any] | None = None
    ) -> Frame:
        """From each frame's messages in turn. A description among them may change the stream."""
        width, height, *_ = first_geometry = first_geometry or self.geometry
        if messages.get(STREAM, self._last_description) != self._last_description:
            description = json.loads(decoding.decode_string(messages[STREAM]))
            slopes = decoding.decode_float_array(messages[RAYS]) if RAYS in messages else None
            is_first = recording.geometry_of(description) == first_geometry
            self._changed = (
                None
                if is_first
                else recording.stream_from_description(description, slopes, self.path)
            )
            self._last_description = messages[STREAM]
        frame = recording.frame_from_messages(
            messages, self._changed.shape if self._changed else (height, width)
        )
        return dataclasses.replace(frame, changed_stream=self._changed)

    def frames(
        self, first_sequence: int | None = None, first_geometry: list[Any] | None = None
    ) -> Iterator[tuple[int, Frame]]:
        """Each with its number. Damaged ones are counted as missed before the next."""
        expected = self.first_sequence if first_sequence is None else first_sequence
        messages: dict[str, bytes] = {}
        delivered = damage_since = 0
        for topic, sequence, data in self._messages():
            if topic is None:
                messages, damage_since = {}, damage_since + 1
                continue
            messages[topic] = data
            if topic != FRAME:
                continue
            try:
                frame = self.frame_of(messages, first_geometry)
            except MALFORMED:
                damage_since += 1
            else:
                self.skipped += max(0, sequence - max(expected, self.first_sequence))
                missed = frame.missed_before + max(0, sequence - expected)
                expected, delivered, damage_since = sequence + 1, delivered + 1, 0
                yield sequence, dataclasses.replace(frame, missed_before=missed)
            messages = {}
        count = self.info.frame_count
        self.skipped = self.skipped + damage_since if count is None else max(0, count - delivered)
        if self.skipped:
            warn(
                f"{self.path} has {self.skipped} damaged frames, which were skipped; "
                f"{delivered} are intact."
            )
