"""What every output of refined frames offers."""

from __future__ import annotations

import abc
from typing import TypeVar

from masktof_cam.errors import warn
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.sinks.cloud import CloudOptions

_Self = TypeVar("_Self", bound="Sink")


class Sink(abc.ABC):
    """Use it in a `with` block, from one thread at a time."""

    def __init__(self, options: CloudOptions) -> None:
        self.options = options
        self.frames_written = self.points_written = self._empty_frames = 0
        self._has_seen_color = False
        #: An earlier output stays until this one is whole, so a run that is cut short is discarded.
        self.replaces_output = False

    @abc.abstractmethod
    def _write(self, frame: Frame, stream: StreamInfo) -> int:
        """Returns the number of points written."""

    def check(self) -> None:  # noqa: B027
        """Fails now if the output has turned out to be an input."""

    def close(self, is_whole: bool) -> None:  # noqa: B027
        """`is_whole` is false after a failure."""

    def write(self, frame: Frame, stream: StreamInfo) -> None:
        if frame.color is not None and not self._has_seen_color:
            self._has_seen_color = True
            if self.options.color != "source" and (frame.color != frame.color[..., :1]).any():
                warn(
                    "The input's own colours are not kept. For a cloud with them, "
                    "pass --color source."
                )
        points = self._write(frame, frame.stream_or(stream))
        self.frames_written = self.frames_written + 1
        self.points_written = self.points_written + points
        self._empty_frames += not points
        if not points and self._empty_frames == 1:
            cause = (
                "the depth and confidence limits leave none"
                if frame.valid.any()
                else "nothing was measured"
            )
            warn(f"Frame {frame.index} is empty, with no points: {cause}.")

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, failure: object, *_details: object) -> None:
        self.close(is_whole=failure is None)
        if self._empty_frames > 1:
            warn(f"{self._empty_frames} of {self.frames_written} frames are empty.")
