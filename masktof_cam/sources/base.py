"""What every source offers."""

from __future__ import annotations

import abc
import contextlib
from pathlib import Path
from typing import Iterator, Sequence, TypeVar

from masktof_cam.formats.inputs import protected
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.sources.reading import Reading

_Self = TypeVar("_Self", bound="Source")


class Source(abc.ABC):
    """Frames in order. Iterate it once, in a `with` block."""

    #: What is constant for the stream; complete as soon as the source is open.
    info: StreamInfo
    #: How its input is read, for a command to say.
    reading: Reading | None = None
    #: The files that it reads. No output may replace one during its `with` block.
    paths: Sequence[Path] = ()
    #: What its input holds beside the frames, in words.
    left_out = ""
    #: It is one file with one frame.
    is_still = False
    #: False if its input is known to have lost a part.
    is_whole = True

    @abc.abstractmethod
    def __iter__(self) -> Iterator[Frame]: ...

    def check(self) -> None:  # noqa: B027
        """Find, without reading them, what would make later frames fail."""

    def interrupt(self) -> None:  # noqa: B027
        """Ask an iteration that is waiting for a frame to end. Safe from any thread."""

    def close(self) -> None:  # noqa: B027
        """Release the device, if any. Safe to call twice."""

    def __enter__(self: _Self) -> _Self:
        self.__protection = contextlib.ExitStack()
        self.__protection.enter_context(protected(self.paths))
        return self

    def __exit__(self, *_exception: object) -> None:
        with self.__protection:
            self.close()
