"""What every source offers."""

from __future__ import annotations

import abc
from typing import Iterator, TypeVar

from masktof_cam.frame import Frame, StreamInfo

_Self = TypeVar("_Self", bound="Source")


class Source(abc.ABC):
    """Frames of one size, in order. Iterate it once, in a `with` block."""

    #: What is constant for the stream; complete as soon as the source is open.
    info: StreamInfo

    @abc.abstractmethod
    def __iter__(self) -> Iterator[Frame]: ...

    def check(self) -> None:  # noqa: B027
        """Find, without reading them, what would make later frames fail."""

    def interrupt(self) -> None:  # noqa: B027
        """Ask an iteration that is waiting for a frame to end. Safe from any thread."""

    def close(self) -> None:  # noqa: B027
        """Release the device, if any. Safe to call twice."""

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()
