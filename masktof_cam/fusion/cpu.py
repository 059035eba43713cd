"""Runs a compiled graph on the CPU: a band of rows on each thread, outside Python's lock."""

from __future__ import annotations

import ctypes
import functools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from masktof_cam.fusion.cpu_code import ENTRY, JOB_COLUMNS, CpuCode, Job, Step, cpu_code
from masktof_cam.fusion.images import Images, Result, input_values
from masktof_cam.fusion.layout import MARGIN, Layout, padded_shape
from masktof_cam.fusion.machine_code import LoadedCode
from masktof_cam.fusion.nodes import Graph
from masktof_cam.fusion.planning import border_of, make_plan
from masktof_cam.fusion.schedule import Schedule
from masktof_cam.fusion.seams import Seams
from masktof_cam.fusion.targets import Target

_CACHE_LINE_FLOATS = 16
_KEPT_JOBS = 256
#: The caller's own band should end last by about this much, or the caller has to be woken.
_WAKING_S = 1e-4


def _empty_job(schedule: Schedule) -> np.ndarray:
    return np.zeros((1 + len(schedule.stages), JOB_COLUMNS), np.int64)


def _job_for(schedule: Schedule, shape: tuple[int, int], rows: range) -> np.ndarray:
    """With no images yet."""
    height, width = padded_shape(shape)
    job = _empty_job(schedule)
    needed = schedule.rows_for(rows, height)
    job[1:, [Step.FIRST_ROW, Step.STOP_ROW]] = [(each.start, each.stop) for each in needed]
    first_time = min(
        each.start * stage.scale - schedule.leads[stage]
        for stage, each in zip(schedule.stages, needed)
        if each
    )
    job[0, : Job.IS_NOT_FINITE] = height, width, first_time, rows.stop
    return job


class Band:
    """One thread's rings and job."""

    def __init__(self, code: CpuCode, shape: tuple[int, int]) -> None:
        schedule = code.schedule
        spare = np.zeros(schedule.size + _CACHE_LINE_FLOATS + 2 * MARGIN, np.float32)
        self.memory = spare[-spare.ctypes.data // 4 % _CACHE_LINE_FLOATS :]
        for node, start in schedule.starts.items():
            if border_of(node):
                size = (schedule.ring_rows[node] + 1) * code.layout.row(node)
                self.memory[start : start + size] = border_of(node)
        #: A job that changed under running code would send it outside its images.
        self.lock = threading.Lock()
        self._job_for = functools.lru_cache(_KEPT_JOBS)(
            functools.partial(_job_for, schedule, shape)
        )
        self.job = _empty_job(schedule)

    def aim_at(self, inputs: list[np.ndarray], outputs: np.ndarray, rows: range) -> None:
        self.job[:] = self._job_for(rows)
        for row, image in (*enumerate(inputs, 1), (-1, outputs)):
            self.job[row, Step.ADDRESS :] = (
                image.ctypes.data,
                *image.shape[1:],
                image.dtype == np.uint16,
            )


class CpuProgram:
    """A graph as machine code, for frames of any height and up to some width."""

    def __init__(self, graph: Graph, layout: Layout, target: Target) -> None:
        self.code = cpu_code(make_plan(graph, target.most_fused_channels), layout, target)
        self._loaded = LoadedCode(self.code.text, target)
        # ctypes lets go of the GIL for the length of the call.
        self._entry = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(self._loaded.address_of(ENTRY))

    def run_band(self, band: Band) -> None:
        self._entry(band.memory.ctypes.data, self.code.weights.ctypes.data, band.job.ctypes.data)

    def runner(self, shape: tuple[int, int], constants: Images, threads: int = 1) -> CpuRunner:
        return CpuRunner(self, shape, constants, threads)


class CpuRunner:
    """For frames of one size, from one thread at a time. `threads` do not change the result."""

    def __init__(
        self, program: CpuProgram, shape: tuple[int, int], constants: Images, threads: int
    ) -> None:
        program.code.layout.check_frame(shape)
        self._program, self._shape = program, shape
        self._constants = {
            node: input_values(node, constants[node.name], shape)
            for node in program.code.plan.inputs
            if node.name in constants
        }
        self._seams = Seams(shape[0], threads)
        self._bands = [Band(program.code, shape) for _ in self._seams.bands]
        self._helpers = ThreadPoolExecutor(max(len(self._bands) - 1, 1), "fused-band")

    def run(self, images: Images) -> Result:
        plan = self._program.code.plan
        inputs = [
            self._constants[node]
            if node in self._constants
            else input_values(node, images[node.name], self._shape)
            for node in plan.inputs
        ]
        outputs = np.empty((len(plan.outputs), *self._shape), np.float32)

        started_s = time.perf_counter()

        def run_band(band: Band, rows: range) -> tuple[bool, float]:
            # This holds the images, so they outlive the code even if the caller is interrupted.
            with band.lock:
                band.aim_at(inputs, outputs, rows)
                self._program.run_band(band)
                return not band.job[0, Job.IS_NOT_FINITE], time.perf_counter() - started_s

        own, *shared = zip(self._bands, self._seams.bands)
        others = [self._helpers.submit(run_band, *each) for each in shared]
        are_finite, finished_s = zip(run_band(*own), *(other.result() for other in others))
        self._seams.balance([finished_s[0] - _WAKING_S, *finished_s[1:]])
        return Result(outputs, all(are_finite))
