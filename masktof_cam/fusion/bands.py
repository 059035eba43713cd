"""A band is the range of a frame's rows that one thread makes. This is what that thread needs."""

from __future__ import annotations

import functools
import threading
from typing import Callable

import numpy as np

from masktof_cam.fusion.cpu_code import JOB_COLUMNS, CpuCode, Job, Step
from masktof_cam.fusion.hand_overs import HandOver
from masktof_cam.fusion.layout import padded_shape, zeros_for_rows
from masktof_cam.fusion.planning import border_of
from masktof_cam.fusion.schedule import Schedule

#: Seams move from frame to frame, but among few places.
KEPT_PLANS = 256


def _empty_job(schedule: Schedule) -> np.ndarray:
    return np.zeros((1 + len(schedule.stages), JOB_COLUMNS), np.int64)


def _job_for(schedule: Schedule, shape: tuple[int, int], rows: range) -> np.ndarray:
    """With no images yet."""
    height, width = padded_shape(shape)
    job = _empty_job(schedule)
    needed = schedule.rows_for(rows, height)
    job[1:, [Step.FIRST_ROW, Step.STOP_ROW]] = [(each.start, each.stop) for each in needed]
    job[0, : Job.IS_NOT_FINITE] = height, width, schedule.first_time(needed), rows.stop
    return job


class Parcel:
    """The rows that cross one seam in one frame."""

    def __init__(self, hand_over: HandOver) -> None:
        self.hand_over, self.is_filled = hand_over, threading.Event()
        self.rows = np.empty(hand_over.parcel_floats, np.float32)

    @property
    def job_words(self) -> tuple[int, int, int]:
        return self.rows.ctypes.data, self.hand_over.copies.ctypes.data, len(self.hand_over.copies)


class Band:
    """One thread's rings and job."""

    def __init__(self, code: CpuCode, shape: tuple[int, int]) -> None:
        schedule = code.schedule
        self.memory = zeros_for_rows(schedule.size)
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

    def aim_at(self, inputs: list[np.ndarray], outputs: np.ndarray, rows: range) -> None:
        self.job[:] = self._job_for(rows)
        for row, image in (*enumerate(inputs, 1), (-1, outputs)):
            self.job[row, Step.ADDRESS : len(Step)] = (
                image.ctypes.data,
                *image.shape[1:],
                image.dtype == np.uint16,
            )

    def run(self, code: Callable[[Band], None], above: Parcel | None, below: Parcel | None) -> bool:
        """Fills the parcel for the band above, and ends with the one from below.

        Returns whether its outputs are finite.
        """
        stop_time = int(self.job[0, Job.STOP_TIME])
        if above:
            self._run_until(above.hand_over.times.stop, code, above, is_giving=True)
            above.is_filled.set()
        if below:
            stop_rows = self.job[1:, Step.STOP_ROW]
            np.minimum(stop_rows, below.hand_over.stop_rows, out=stop_rows)
            self._run_until(below.hand_over.times.start, code)
            below.is_filled.wait()
        self._run_until(stop_time, code, below)
        return not self.job[0, Job.IS_NOT_FINITE]

    def _run_until(
        self,
        stop_time: int,
        code: Callable[[Band], None],
        parcel: Parcel | None = None,
        is_giving: bool = False,
    ) -> None:
        """From where it has got to."""
        words = self.job[0]
        if words[Job.FIRST_TIME] < stop_time:
            words[Job.STOP_TIME] = stop_time
            words[Job.PARCEL :] = (*parcel.job_words, is_giving) if parcel else 0
            code(self)
            words[Job.FIRST_TIME] = stop_time
