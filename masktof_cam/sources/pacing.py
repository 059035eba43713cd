"""Plays stored frames as a camera would give them."""

from __future__ import annotations

import threading
import time
from typing import Iterable, Iterator

from masktof_cam.frame import Frame

_MAX_GAP_S = 1.0


class Pace:
    def __init__(self, stop: threading.Event) -> None:
        self._stop, self._previous_ns, self._previous_s = stop, 0, -_MAX_GAP_S

    def wait(self, frame: Frame, is_paced: bool = True) -> None:
        """Until it is due after the one before."""
        if is_paced:
            gap_s = min(_MAX_GAP_S, (frame.logged_ns - self._previous_ns) / 1e9)
            self._stop.wait(max(0, self._previous_s + gap_s - time.monotonic()))
        self._previous_ns, self._previous_s = frame.logged_ns, time.monotonic()

    def of(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        for frame in frames:
            self.wait(frame)
            yield frame
