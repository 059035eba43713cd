"""CPU code for one frame size that needs no runtime: it sets up its own rings and job."""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np

from masktof_cam.compiler.codegen.cpu import JOB_COLUMNS, CpuCode, JobWord, StageWord, cpu_code
from masktof_cam.compiler.codegen.ir import FLOAT, INDEX, Function, Module, Value, constant
from masktof_cam.compiler.graph.nodes import Graph
from masktof_cam.compiler.plan.layout import LINE_FLOATS, MARGIN, Layout, padded_shape, rounded_up
from masktof_cam.compiler.plan.schedule import Schedule
from masktof_cam.compiler.plan.stages import border_of, make_plan
from masktof_cam.compiler.runtime.images import Images, cpu_input_values
from masktof_cam.compiler.targets import Target

_IMAGE_WORDS = StageWord.ADDRESS, StageWord.ROWS, StageWord.COLUMNS


class Standalone(NamedTuple):
    module: Module
    #: Takes memory, the outputs (stacked), the first and stop rows, and then each varying input,
    #: which may be null. Returns 1 if a result is not finite, or else 0.
    run_rows: Function
    memory_floats: int


def fill(function: Function, start: Value, count: int, value: float) -> None:
    """A whole number of cache lines."""
    with function.loop(0, count, LINE_FLOATS) as loop:
        function.store(constant(value, FLOAT, LINE_FLOATS), function.offset(start, loop.index))


def _row_tables(schedule: Schedule, height: int, padded_height: int) -> np.ndarray:
    """For a band's first row and for its stop row, the same of the clock and then of each stage."""
    firsts, stops = np.zeros((2, height + 1, 1 + len(schedule.stages)), np.int32)
    for y in range(height):
        below = schedule.rows_for(range(y, height), padded_height)
        firsts[y] = schedule.first_time(below), *(rows.start for rows in below)
        stops[y + 1] = y + 1, *(r.stop for r in schedule.rows_for(range(y + 1), padded_height))
    return np.stack([firsts, stops])


def _clear_memory(function: Function, code: CpuCode, rings: Value, count: int) -> None:
    fill(function, rings, count, 0)
    for node, start in code.schedule.starts.items():
        if border_of(node):
            size = (code.schedule.ring_rows[node] + 1) * code.layout.row(node)
            fill(function, function.offset(rings, start), size, border_of(node))


def standalone(
    graph: Graph, shape: tuple[int, int], varying: Sequence[str], fixed: Images, target: Target
) -> Standalone:
    layout, (height, width) = Layout.for_width(shape[1]), padded_shape(shape)
    code = cpu_code(make_plan(graph, target), layout, target, "internal")
    module, entry, job_rows = code.module, code.module.functions[-1], 1 + len(code.schedule.stages)
    parameters = [FLOAT + "*"] * 2 + [INDEX] * 2 + [FLOAT + "*"] * len(varying)
    function = Function(module, "run_rows", parameters, "internal", result=INDEX)
    memory, outputs, first, stop, *images = function.arguments
    ring_floats = code.schedule.size + 2 * MARGIN  # with room for the last vector that is read
    floats = ring_floats + rounded_up(2 * job_rows * JOB_COLUMNS, LINE_FLOATS)
    job = function.cast("bitcast", function.offset(memory, ring_floats), INDEX + "*")
    _clear_memory(function, code, memory, floats)

    def put(row: int, place: int, value: Value | int) -> None:
        word = value if isinstance(value, Value) else constant(value)
        function.store(word, function.offset(job, row * JOB_COLUMNS + place))

    def describe(row: int, image: Value) -> None:
        address = function.cast("ptrtoint", image, INDEX)
        rows = function.select(function.compare("ne", address, 0), constant(shape[0]), constant(0))
        for place, value in zip(_IMAGE_WORDS, (address, rows, constant(shape[1]))):
            put(row, place, value)

    put(0, JobWord.HEIGHT, height)
    put(0, JobWord.WIDTH, width)
    for side, (y, table) in enumerate(
        zip((first, stop), _row_tables(code.schedule, shape[0], height))
    ):
        own = function.offset(function.table(table, "i32"), function.binary("mul", y, job_rows))
        for row in range(job_rows):
            word = function.cast("sext", function.load(function.offset(own, row)), INDEX)
            put(row, side + (StageWord.FIRST_ROW if row else JobWord.FIRST_TIME), word)
    given = dict(zip(varying, images))
    for row, node in enumerate(code.plan.inputs, 1):
        if node.is_fixed:
            values = cpu_input_values(node, fixed[node.name], shape, layout)
            describe(row, function.table(np.pad(values.ravel(), (0, 2 * MARGIN)), FLOAT))
        else:
            describe(row, given[node.name])
    describe(job_rows - 1, outputs)
    function.call(entry, memory, function.table(code.weights, FLOAT), job)
    function.result = function.load(function.offset(job, JobWord.IS_NOT_FINITE))
    return Standalone(module, function, floats)
