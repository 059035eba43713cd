"""Plays a file for the viewer, which may pause it, step through it and go back.

Each frame goes through the pipeline once and in order, so every output gets it once. A frame that
is asked for again is refined apart, for the view alone.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
import threading
import time
from typing import Callable, Iterable, Iterator

from masktof_cam.frame import Frame
from masktof_cam.jobs.counters import Counters
from masktof_cam.jobs.model_choice import AnyRefiner
from masktof_cam.sinks.viewer import Place, Viewer
from masktof_cam.sources.base import Source
from masktof_cam.sources.pacing import Pace

_POLL_S = 0.02
#: Raw frames, so that a step back seldom has to read the file from its start.
_KEPT_FRAMES = 48


class _Review:
    """Gives any frame that has been played, raw and refined."""

    def __init__(
        self, reopen: Callable[[], Source], new_refiner: Callable[[], AnyRefiner | None]
    ) -> None:
        self._reopen, self._new_refiner = reopen, new_refiner
        self._refiner: AnyRefiner | None = None
        self._kept: dict[int, Frame] = {}
        self._frames: Iterator[Frame] = iter(())
        self._next_read: int | None = None
        self._last_refined = -1
        self.held = contextlib.ExitStack()

    def keep(self, number: int, frame: Frame) -> None:
        self._kept[number] = frame
        if len(self._kept) > _KEPT_FRAMES:
            del self._kept[max(self._kept, key=lambda each: abs(each - number))]

    def frames(self, number: int, stop: threading.Event) -> tuple[Frame, Frame] | None:
        """None if it is stopped, or the file has lost that frame since."""
        if number not in self._kept:
            if self._next_read is None or self._next_read > number:
                self.held.close()
                self._frames, self._next_read = iter(self.held.enter_context(self._reopen())), 0
            for frame in itertools.islice(self._frames, number + 1 - self._next_read):
                self.keep(self._next_read, frame)
                self._next_read += 1
                if stop.is_set():
                    break
        if (raw := self._kept.get(number)) is None:
            return None
        self._refiner = self._refiner or self._new_refiner()
        if self._refiner and number != self._last_refined + 1:
            self._refiner.reset()
        self._last_refined = number
        return raw, self._refiner.refine(raw) if self._refiner else raw


class Playback(Source):
    def __init__(
        self,
        source: Source,
        frames: Iterable[Frame],
        count: int | None,
        viewer: Viewer,
        counters: Counters,
        stop: threading.Event,
        reopen: Callable[[], Source],
        new_refiner: Callable[[], AnyRefiner | None],
    ) -> None:
        """`frames` are those of `source` that are wanted, and `count` their number if known."""
        self.info, self._frames, self._count = source.info, frames, count
        self._viewer, self._counters, self._stop = viewer, counters, stop
        self._review, self._pace = _Review(reopen, new_refiner), Pace(stop)
        self._played, self._shown, self._has_ended = 0, -1, False
        self._is_interrupted, self._is_offered = False, threading.Event()

    def _goes_on(self) -> bool:
        return not (self._stop.is_set() or self._is_interrupted)

    def _place(self) -> Place:
        last = (self._count or self._played + 1) - 1
        return Place(self._shown, last, self._has_ended and self._shown == last)

    def offer(self, raw: Frame, refined: Frame) -> None:
        """The pipeline's stage that shows."""
        self._viewer.offer(raw, refined, self._place())
        self._is_offered.set()

    def _next_wanted(self) -> tuple[int, bool] | None:
        """A new frame's number, and whether it keeps the file's pace. Earlier ones it shows."""
        viewer = self._viewer
        while self._goes_on():
            started_s, wanted = time.perf_counter(), viewer.take_request(self._shown)
            is_playing = not (viewer.is_paused() or self._place().has_ended)
            is_paced = wanted is None and (is_playing or self._shown < 0) and viewer.was_opened
            wanted = self._shown + 1 if is_paced else wanted
            if wanted is None:
                self._stop.wait(_POLL_S)
            elif wanted >= self._played and not self._has_ended:
                return wanted, is_paced
            elif pair := self._review.frames(wanted := min(wanted, self._played - 1), self._stop):
                self._pace.wait(pair[0], is_paced)
                self._shown = wanted
                viewer.offer(*pair, self._place())
            self._counters.paused_s += time.perf_counter() - started_s
        return None

    def __iter__(self) -> Iterator[Frame]:
        request = self._next_wanted()
        for frame in self._frames:
            if request is None or not self._goes_on():
                return
            self._pace.wait(frame, request[1])
            self._review.keep(self._played, frame)
            self._shown, self._played = self._played, self._played + 1
            self._is_offered.clear()
            yield frame
            while not self._is_offered.wait(_POLL_S) and self._goes_on():
                pass
            if self._shown == request[0] and self._played != self._count:
                request = self._next_wanted()
        self._count, self._has_ended = self._played, True
        self._viewer.move_to(self._place())

    def stay_open(self) -> None:
        """After the pipeline has ended, until the run is stopped."""
        self._is_interrupted = False
        if self._played:
            self._counters = copy.copy(self._counters)  # the run's clock has stopped
            self._next_wanted()

    def interrupt(self) -> None:
        self._is_interrupted = True

    def close(self) -> None:
        self._review.held.close()
