"""A band is the range of a frame's rows that one thread makes. This is what that thread needs.

Each frame empties the caches, after which every kind of NumPy call takes tens of microseconds. So
what is done here for each frame uses memoryviews instead.
"""

from __future__ import annotations

import functools
import queue
import threading
from array import array
from typing import Callable

import numpy as np

from masktof_cam.compiler.codegen.cpu import JOB_COLUMNS, CpuCode, JobWord, StageWord
from masktof_cam.compiler.plan.halo_exchange import HaloExchange
from masktof_cam.compiler.plan.layout import padded_shape, zeros_for_rows
from masktof_cam.compiler.plan.schedule import Schedule
from masktof_cam.compiler.plan.stages import border_of
from masktof_cam.compiler.runtime.images import address_of

#: Seams move from frame to frame, but among few places.
KEPT_PLANS = 256
_STOP_ROWS = slice(JOB_COLUMNS + StageWord.STOP_ROW, None, JOB_COLUMNS)
#: The compiled code, which takes the addresses of a band's memory, its weights and its job.
Entry = Callable[[int, int, int], None]


def _empty_job(schedule: Schedule) -> np.ndarray:
    return np.zeros((1 + len(schedule.stages), JOB_COLUMNS), np.int64)


def _words_of(job: np.ndarray) -> memoryview:
    return job.data.cast("B").cast("q")


def _job_for(schedule: Schedule, shape: tuple[int, int], rows: range) -> memoryview:
    """With no images yet."""
    height, width = padded_shape(shape)
    job = _empty_job(schedule)
    needed = schedule.rows_for(rows, height)
    job[1:, [StageWord.FIRST_ROW, StageWord.STOP_ROW]] = [
        (each.start, each.stop) for each in needed
    ]
    job[0, : JobWord.IS_NOT_FINITE] = height, width, schedule.first_time(needed), rows.stop
    return _words_of(job)


class FrameImages:
    """One frame's inputs and outputs. It keeps them alive, as a job has only their addresses."""

    def __init__(self, inputs: list[np.ndarray], outputs: np.ndarray) -> None:
        #: By the row of the job that describes each.
        self._images = {**dict(enumerate(inputs, 1)), -1: outputs}
        self.job_words = {
            row * JOB_COLUMNS + StageWord.ADDRESS: array(
                "q", (address_of(image), *image.shape[1:], image.itemsize == 2)
            )
            for row, image in self._images.items()
        }


class HaloBuffer:
    """The rows that cross one seam in one frame."""

    def __init__(self, exchange: HaloExchange) -> None:
        self.exchange, self.rows = exchange, np.empty(exchange.buffer_floats, np.float32)
        self.job_words = address_of(self.rows), address_of(exchange.copies), len(exchange.copies)
        self._notices: queue.SimpleQueue[bool] = queue.SimpleQueue()  # lighter than an Event

    def mark_filled(self) -> None:
        self._notices.put(True)

    def close(self) -> None:
        """Ends the wait, also if the lower band failed before it filled the buffer."""
        self._notices.put(False)

    def wait_until_filled(self) -> bool:
        """Returns False if it never will be."""
        return self._notices.get()


class Band:
    """One thread's rings and job."""

    def __init__(self, code: CpuCode, shape: tuple[int, int]) -> None:
        schedule = code.schedule
        self.memory, self.weights = zeros_for_rows(schedule.size), code.weights
        for node, start in schedule.starts.items():
            if border_of(node):
                size = (schedule.ring_rows[node] + 1) * code.layout.row(node)
                self.memory[start : start + size] = border_of(node)
        #: A job that changed under running code would send it outside its images.
        self.lock = threading.Lock()
        self._job_for = functools.lru_cache(KEPT_PLANS)(
            functools.partial(_job_for, schedule, shape)
        )
        self.job = _empty_job(schedule)

    @functools.cached_property
    def _words(self) -> memoryview:
        return _words_of(self.job)

    @functools.cached_property
    def _addresses(self) -> list[int]:
        return [each.ctypes.data for each in (self.memory, self.weights, self.job)]

    def bind(self, images: FrameImages, rows: range) -> None:
        self._words[:] = self._job_for(rows)
        for first, words in images.job_words.items():
            self._words[first : first + len(words)] = words

    def run(
        self, entry: Entry, above: HaloBuffer | None = None, below: HaloBuffer | None = None
    ) -> bool:
        """Fills the buffer for the band above, and ends with the one from below.

        Returns whether its outputs are finite.
        """
        words = self._words
        stop_time = words[JobWord.STOP_TIME]
        if above:
            self._run_until(above.exchange.times.stop, entry, above, is_giving=True)
            above.mark_filled()
        if below:
            words[_STOP_ROWS] = array("q", map(min, words[_STOP_ROWS], below.exchange.stop_rows))
            self._run_until(below.exchange.times.start, entry)
            if not below.wait_until_filled():
                return False  # its contents would spoil the rings' margins for later frames
        self._run_until(stop_time, entry, below)
        return not words[JobWord.IS_NOT_FINITE]

    def _run_until(
        self,
        stop_time: int,
        entry: Entry,
        buffer: HaloBuffer | None = None,
        is_giving: bool = False,
    ) -> None:
        """From where it has got to."""
        words = self._words
        if words[JobWord.FIRST_TIME] < stop_time:
            words[JobWord.STOP_TIME] = stop_time
            words[JobWord.HALO_BUFFER : JobWord.IS_GIVING] = array(
                "q", buffer.job_words if buffer else [0] * 3
            )
            words[JobWord.IS_GIVING] = is_giving
            entry(*self._addresses)
            words[JobWord.FIRST_TIME] = stop_time
