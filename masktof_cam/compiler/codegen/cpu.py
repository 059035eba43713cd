"""A plan as one function for a CPU: `run(memory, weights, job)` makes a band of the outputs.

Stages touch only the rings in `memory` and the rows of fixed inputs, at addresses that a layout
bounds. The caller's images are touched only by the two copies here, row by row and at their exact
size. Rows that pass between bands are copied as the table of a `HaloExchange` says.
"""

from __future__ import annotations

import contextlib
import enum
from typing import Iterator, NamedTuple

import numpy as np

from masktof_cam.compiler.codegen.ir import FLOAT, INDEX, Function, Module, Value, constant
from masktof_cam.compiler.codegen.rows import Place, RowCode
from masktof_cam.compiler.codegen.stage import lanes_of
from masktof_cam.compiler.graph.nodes import Input, Node, is_fixed
from masktof_cam.compiler.plan.halo_exchange import COPY_LANES, Copy
from masktof_cam.compiler.plan.layout import MARGIN, Layout, Weights
from masktof_cam.compiler.plan.schedule import Schedule
from masktof_cam.compiler.plan.stages import Plan, Stage, border_of
from masktof_cam.compiler.targets import Target

ENTRY = "run"
_PARAMETERS = ["float* noalias", "float* noalias readonly", f"{INDEX}* noalias"]
_ATTRIBUTES = 'noinline "min-legal-vector-width"="512" "reciprocal-estimates"="vec-divf"'


class JobWord(enum.IntEnum):
    """Places in the first row of a job: a table of integers, with one more row for each stage."""

    HEIGHT, WIDTH, FIRST_TIME, STOP_TIME, IS_NOT_FINITE = range(5)
    #: For a halo exchange: its buffer's address, its table's address and rows, and this side.
    HALO_BUFFER, COPIES, COPY_COUNT, IS_GIVING = range(5, 9)


class StageWord(enum.IntEnum):
    """Places in a stage's row of a job. The last four describe its image, if it has one."""

    FIRST_ROW, STOP_ROW, ADDRESS, ROWS, COLUMNS, IS_UINT16 = range(6)


JOB_COLUMNS = max(len(JobWord), len(StageWord))


class CpuCode(NamedTuple):
    module: Module
    weights: np.ndarray
    plan: Plan
    schedule: Schedule
    layout: Layout


class _RowFunction:
    """The function that makes one row of one stage."""

    def __init__(self, module: Module, number: int, schedule: Schedule, layout: Layout) -> None:
        self.function = Function(
            module, f"stage{number}", [*_PARAMETERS, INDEX], "internal", _ATTRIBUTES
        )
        self._memory, self._weights, self._job, self._y = self.function.arguments
        self._number = number
        self._stage = schedule.stages[number]
        self._schedule = schedule
        self._layout = layout

    def _word(self, row: int, place: int) -> Value:
        return _word(self.function, self._job, row * JOB_COLUMNS + place)

    def _job_row(self, stage: Stage) -> int:
        return 1 + self._schedule.stages.index(stage)

    def _size(self, side: JobWord, node: Node) -> Value:
        return self.function.binary("udiv", self._word(0, side), node.scale)

    def _row(self, node: Node, down: int) -> Value:
        function, height = self.function, self._size(JobWord.HEIGHT, node)
        y = self._y
        if node.scale != self._stage.scale:
            y = function.binary("shl" if node.scale < self._stage.scale else "ashr", y, 1)
        y = function.binary("add", y, down)
        is_inside = function.compare("ult", y, height)
        if is_fixed(node):
            address = self._word(self._job_row(self._schedule.writers[node]), StageWord.ADDRESS)
            start = function.offset(function.cast("inttoptr", address, FLOAT + "*"), MARGIN)
            slot = function.select(is_inside, y, height)
        else:
            count = self._schedule.ring_rows[node]
            start = function.offset(self._memory, self._schedule.starts[node] + MARGIN)
            slot = function.select(is_inside, function.binary("urem", y, count), constant(count))
        return function.offset(start, function.binary("mul", slot, self._layout.row(node)))

    def compute(self, output_count: int, weights: Weights, target: Target) -> None:
        function, stage = self.function, self._stage
        wanted = [(node, down) for node, rows in stage.reads.items() for down in sorted(rows)]
        rows = {key: self._row(*key) for key in [*wanted, *((node, 0) for node in stage.writes)]}
        width = self._size(JobWord.WIDTH, stage.writes[0])
        soon_needed = self._share_of_prefetches(output_count)

        @contextlib.contextmanager
        def columns(lanes: int) -> Iterator[Value]:
            with function.loop(0, width, lanes) as loop:
                for line in soon_needed:
                    function.prefetch(function.offset(line, loop.index))
                yield loop.index

        place = Place(self._y, self._weights, rows, columns)
        RowCode(function, stage, place, self._layout, weights, target).emit()
        has_overrun = function.compare(
            "ne", function.binary("urem", width, lanes_of(stage, target)), 0
        )
        with function.only_if(has_overrun):
            for node in stage.writes:
                with function.loop(0, self._layout.row(node), self._layout.line(node)) as line:
                    function.store(
                        constant(border_of(node), FLOAT, MARGIN),
                        function.offset(rows[node, 0], width, line.index),
                    )

    def _share_of_prefetches(self, output_count: int) -> list[Value]:
        """Lines outside the rings, asked for during the arithmetic so that they are there when due.

        The stages of their size share them out, as one that asked for all would wait for memory.
        """
        stages, own = self._schedule.stages, self._stage
        sharing = [
            stage
            for stage in stages
            if stage.computes
            and stage.scale == own.scale
            and (stage.has_product or stage.channels == 1 == stage.scale)
        ]
        if own not in sharing:
            return []
        lines = [(stages[-1], channel) for channel in range(output_count * (own.scale == 1))]
        lines += [
            (stage, channel)
            for stage in stages
            if stage.scale == own.scale and any(isinstance(node, Input) for node in stage.writes)
            for channel in range(stage.channels)
        ]
        return [self._next_line(*line) for line in lines[sharing.index(own) :: len(sharing)]]

    def _next_line(self, stage: Stage, channel: int) -> Value:
        """Of the image of a stage that fetches or delivers."""
        function, leads = self.function, self._schedule.leads
        down = (leads[stage] - leads[self._stage]) // stage.scale + 1
        for node in filter(is_fixed, stage.writes):
            return function.offset(self._row(node, down), channel * self._layout.line(node))
        job_row, y = self._job_row(stage), function.binary("add", self._y, down)
        of_words, of_floats = (
            function.cast("bitcast", self._image_row(job_row, constant(channel), y, each), "float*")
            for each in ("i16", FLOAT)
        )
        is_uint16 = function.compare("eq", self._word(job_row, StageWord.IS_UINT16), 1)
        return function.select(is_uint16, of_words, of_floats)

    def _image_row(self, job_row: int, channel: Value, y: Value, element: str) -> Value:
        function = self.function
        address, rows, columns = (
            self._word(job_row, place)
            for place in (StageWord.ADDRESS, StageWord.ROWS, StageWord.COLUMNS)
        )
        y = function.binary("add", function.binary("mul", channel, rows), y)
        return function.offset(
            function.cast("inttoptr", address, element + "*"), function.binary("mul", y, columns)
        )

    def fetch(self, lanes: int) -> None:
        """An image that is smaller than the frame is extended with zeros."""
        function, (node,), own = self.function, self._stage.writes, 1 + self._number
        row = self._row(node, 0)
        is_given = function.compare("slt", self._y, self._word(own, StageWord.ROWS))
        count = function.select(is_given, self._word(own, StageWord.COLUMNS), constant(0))
        with function.loop(0, node.channels) as channel:
            line = function.offset(
                row, function.binary("mul", channel.index, self._layout.line(node))
            )
            for is_uint16, element in enumerate((FLOAT, "i16")):
                with function.only_if(
                    function.compare("eq", self._word(own, StageWord.IS_UINT16), is_uint16)
                ):
                    source = self._image_row(own, channel.index, self._y, element)
                    for x, step in function.along(count, lanes):
                        value = function.load(function.offset(source, x), step, 1)
                        value = function.cast("uitofp", value, FLOAT) if is_uint16 else value
                        function.store(value, function.offset(line, x))
            missing = function.binary("sub", self._size(JobWord.WIDTH, node), count)
            for x, step in function.along(missing, lanes):
                function.store(constant(0, FLOAT, step), function.offset(line, count, x))

    def deliver(self, outputs: list[Node], lanes: int) -> None:
        """The outputs are the channels of one image."""
        function, own = self.function, 1 + self._number
        for channel, node in enumerate(outputs):
            row, line = self._row(node, 0), self._image_row(own, constant(channel), self._y, FLOAT)
            for x, step in function.along(self._word(own, StageWord.COLUMNS), lanes):
                value = function.load(function.offset(row, x), step)
                function.store(value, function.offset(line, x))
                with function.only_if(function.is_any(function.is_not_finite(value))):
                    function.store(constant(1), function.offset(self._job, JobWord.IS_NOT_FINITE))


def _word(function: Function, table: Value, place: int) -> Value:
    return function.load(function.offset(table, place), 1, 8)


def _exchange_function(module: Module, is_giving: bool) -> Function:
    """Copies the rows of one time to the buffer, or from it, if the job has that side."""
    name = "give" if is_giving else "take"
    function = Function(module, name, [*_PARAMETERS, INDEX], "internal", _ATTRIBUTES)
    memory, _, job, now = function.arguments
    buffer, table, count, side = (
        _word(function, job, place)
        for place in (JobWord.HALO_BUFFER, JobWord.COPIES, JobWord.COPY_COUNT, JobWord.IS_GIVING)
    )
    buffer = function.cast("inttoptr", buffer, FLOAT + "*")
    table = function.cast("inttoptr", table, INDEX + "*")
    has_copies = function.compare("sgt", count, 0)
    is_wanted = function.binary("and", has_copies, function.compare("eq", side, is_giving))
    with function.only_if(is_wanted), function.loop(0, count) as entry:
        row = function.offset(table, function.binary("mul", entry.index, len(Copy)))
        time, in_ring, in_buffer, lines, step, length = (_word(function, row, n) for n in Copy)
        with function.only_if(function.compare("eq", time, now)), function.loop(0, lines) as line:
            stored = function.offset(memory, in_ring, function.binary("mul", line.index, step))
            packed = function.offset(buffer, in_buffer, function.binary("mul", line.index, length))
            source, target = (stored, packed) if is_giving else (packed, stored)
            with function.loop(0, length, COPY_LANES) as x:
                values = function.load(function.offset(source, x.index), COPY_LANES)
                function.store(values, function.offset(target, x.index))
    return function


def _emit_entry(
    module: Module, schedule: Schedule, row_functions: dict[Stage, Function], linkage: str
) -> None:
    take, give = (_exchange_function(module, is_giving) for is_giving in (False, True))
    function = Function(module, ENTRY, _PARAMETERS, linkage)

    def word(row: int, place: int) -> Value:
        return _word(function, function.arguments[2], row * JOB_COLUMNS + place)

    with function.loop(word(0, JobWord.FIRST_TIME), word(0, JobWord.STOP_TIME)) as clock:
        function.call(take, *function.arguments, clock.index)
        for row, stage in enumerate(schedule.stages, 1):
            if stage not in row_functions:
                continue
            time = function.binary("add", clock.index, schedule.leads[stage])
            y = function.binary("ashr", time, stage.scale.bit_length() - 1)
            is_due = function.compare("eq", function.binary("and", time, stage.scale - 1), 0)
            for test, place in (("sge", StageWord.FIRST_ROW), ("slt", StageWord.STOP_ROW)):
                is_due = function.binary("and", is_due, function.compare(test, y, word(row, place)))
            with function.only_if(is_due):
                function.call(row_functions[stage], *function.arguments, y)
        function.call(give, *function.arguments, clock.index)


def cpu_code(plan: Plan, layout: Layout, target: Target, linkage: str = "") -> CpuCode:
    module, weights, schedule, row_functions = Module(), Weights(), Schedule(plan, layout), {}
    for number, stage in enumerate(schedule.stages):
        if any(map(is_fixed, stage.writes)):
            continue
        row = _RowFunction(module, number, schedule, layout)
        if number < len(plan.inputs):
            row.fetch(target.lanes)
        elif stage.writes:
            row.compute(len(plan.outputs), weights, target)
        else:
            row.deliver(list(plan.outputs.values()), target.lanes)
        row_functions[stage] = row.function
    _emit_entry(module, schedule, row_functions, linkage)
    return CpuCode(module, weights.table(), plan, schedule, layout)
