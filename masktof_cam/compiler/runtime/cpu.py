"""Runs a compiled graph on the CPU: a band of rows on each thread, outside Python's lock."""

from __future__ import annotations

import ctypes
import functools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from masktof_cam.compiler.codegen.cpu import ENTRY, cpu_code
from masktof_cam.compiler.codegen.machine_code import LoadedCode
from masktof_cam.compiler.graph.nodes import Graph
from masktof_cam.compiler.plan.halo_exchange import plan_halo_exchange
from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.plan.stages import make_plan
from masktof_cam.compiler.runtime.bands import KEPT_PLANS, Band, FrameImages, HaloBuffer
from masktof_cam.compiler.runtime.images import Images, Result, cpu_input_values
from masktof_cam.compiler.runtime.parallel import core_count
from masktof_cam.compiler.runtime.row_partition import RowPartition
from masktof_cam.compiler.targets import Target

#: The caller's own band should end last by about this much, or the caller has to be woken.
_WAKING_S = 1e-4


class CpuProgram:
    """A graph as machine code, for frames of any height and up to some width."""

    def __init__(self, graph: Graph, layout: Layout, target: Target) -> None:
        self.code = cpu_code(make_plan(graph, target), layout, target)
        self._loaded = LoadedCode(str(self.code.module), target)
        # ctypes lets go of the GIL for the length of the call.
        self.entry = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(self._loaded.address_of(ENTRY))

    def runner(self, shape: tuple[int, int], constants: Images, threads: int = 0) -> CpuRunner:
        """By default with a thread for each core."""
        return CpuRunner(self, shape, constants, threads or core_count())


class CpuRunner:
    """For frames of one size, from one thread at a time. `threads` do not change the result."""

    def __init__(
        self, program: CpuProgram, shape: tuple[int, int], constants: Images, threads: int
    ) -> None:
        program.code.layout.check_frame(shape)
        self._program, self._shape = program, shape
        self._constants = {
            node: cpu_input_values(node, constants[node.name], shape, program.code.layout)
            for node in program.code.plan.inputs
            if node.name in constants
        }
        self._partition = RowPartition(shape[0], threads)
        self._bands = [Band(program.code, shape) for _ in self._partition.bands]
        self._exchange = functools.lru_cache(KEPT_PLANS)(
            functools.partial(plan_halo_exchange, program.code.schedule, program.code.layout, shape)
        )
        self._helpers = ThreadPoolExecutor(max(len(self._bands) - 1, 1), "fused-band")

    def _buffer_for(self, upper: range) -> HaloBuffer | None:
        """A band too thin to fill its own buffer first would hold up all those above it."""
        plan = self._exchange(upper.stop)
        return HaloBuffer(plan) if plan and plan.times.start >= upper.start else None

    def run(self, images: Images) -> Result:
        plan, layout = self._program.code.plan, self._program.code.layout
        inputs = [
            self._constants[node]
            if node in self._constants
            else cpu_input_values(node, images[node.name], self._shape, layout)
            for node in plan.inputs
        ]
        outputs = np.empty((len(plan.outputs), *self._shape), np.float32)
        frame = FrameImages(inputs, outputs)
        started_s, rows = time.perf_counter(), self._partition.bands
        buffers = [self._buffer_for(upper) for upper in rows[:-1]]

        def run_band(
            band: Band, rows: range, above: HaloBuffer | None, below: HaloBuffer | None
        ) -> tuple[bool, float]:
            # This holds the images, so they outlive the code even if the caller is interrupted.
            try:
                with band.lock:
                    band.bind(frame, rows)
                    is_finite = band.run(self._program.entry, above, below)
                return is_finite, time.perf_counter() - started_s
            finally:
                if above:
                    above.close()

        own, *shared = zip(self._bands, rows, [None, *buffers], [*buffers, None])
        # From the bottom up, so that no band waits for one that is queued behind it.
        others = [self._helpers.submit(run_band, *each) for each in reversed(shared)]
        are_finite, finished_s = zip(run_band(*own), *(each.result() for each in reversed(others)))
        self._partition.balance([finished_s[0] - _WAKING_S, *finished_s[1:]])
        return Result(outputs, all(are_finite))
