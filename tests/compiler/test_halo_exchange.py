import threading

import numpy as np
import pytest

from masktof_cam.compiler.codegen.machine_code import host_targets
from masktof_cam.compiler.graph.lowering import OPERATORS
from masktof_cam.compiler.plan.halo_exchange import COPY_LANES, Copy, plan_halo_exchange
from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.plan.schedule import Schedule
from masktof_cam.compiler.plan.stages import make_plan
from masktof_cam.compiler.runtime import bands
from masktof_cam.compiler.runtime.cpu import CpuProgram
from masktof_cam.compiler.targets import AVX2
from masktof_cam.formats.model_files import load_model
from masktof_cam.refine.compiled import lowered
from tests.compiler import graphs

LAYOUT, SHAPE = Layout(640), (150, 70)


def program_of(model):
    return CpuProgram(graphs.lowered(model), LAYOUT, host_targets()[0])


@pytest.fixture(scope="module")
def program():
    return program_of(graphs.of_many_operators(OPERATORS, 0))


def assert_same_as_one_thread(program, runner, shape=SHAPE):
    for seed in range(2):
        inputs = graphs.inputs_for(shape, seed)
        alone = program.runner(shape, {}, threads=1).run(inputs).outputs
        assert np.array_equal(runner.run(inputs).outputs, alone)


@pytest.mark.parametrize("name", ["open-fast", "open"])
def test_no_row_of_a_shipped_model_is_made_twice(name):
    graph = lowered(load_model(name).path.read_bytes(), {})
    schedule = Schedule(make_plan(graph, AVX2), LAYOUT)
    for seam in range(200, 216):
        plan = plan_halo_exchange(schedule, LAYOUT, (480, 640), seam)
        lower = schedule.rows_for(range(seam, 480), 480)
        assert plan.stop_rows == [rows.start for rows in lower]


@pytest.mark.parametrize("seed", range(12))
def test_copies_stay_within_the_rings_and_the_buffer(seed):
    graph = graphs.lowered(graphs.of_many_operators(OPERATORS, seed + 3))
    schedule = Schedule(make_plan(graph, AVX2), LAYOUT)
    for seam, width in ((64, 640), (77, 631), (102, 1)):
        plan = plan_halo_exchange(schedule, LAYOUT, (200, width), seam)
        time, in_ring, in_buffer, lines, step, length = (plan.copies[:, n] for n in Copy)
        assert set(time) <= set(plan.times) and not (length % COPY_LANES).any()
        assert min(in_ring) >= 0 and max(in_ring + (lines - 1) * step + length) <= schedule.size
        assert min(in_buffer) == 0 and max(in_buffer + lines * length) == plan.buffer_floats


@pytest.mark.parametrize("pads", [[15, 0, 0, 0], [0, 0, 15, 0]])
def test_a_graph_that_reads_only_far_above_or_far_below(pads):
    builder, x = graphs.Builder(0), "a"
    for scale in (2, 4):
        x = builder.add("Conv", x, builder.random(1, 1, 2, 2), layout=(1, scale), strides=[2, 2])
    x = builder.add("Conv", x, builder.random(1, 1, 2, 1), dilations=[15, 1], pads=pads)
    program, shape = program_of(builder.model(builder.as_output(x))), (250, 20)
    for threads in (2, 3, 6):
        assert_same_as_one_thread(program, program.runner(shape, {}, threads), shape)


def test_the_upper_band_waits_for_a_lower_one_that_starts_late(program, monkeypatch):
    upper_waits, real_init, real_bind = (
        threading.Event(),
        bands.HaloBuffer.__init__,
        bands.Band.bind,
    )

    def init(buffer, plan):
        real_init(buffer, plan)
        buffer.rows[:], real_wait = np.nan, buffer.wait_until_filled
        buffer.wait_until_filled = lambda: upper_waits.set() or real_wait()

    def bind(band, images, rows):
        assert rows.start == 0 or upper_waits.wait(30)
        real_bind(band, images, rows)

    monkeypatch.setattr(bands.HaloBuffer, "__init__", init)
    monkeypatch.setattr(bands.Band, "bind", bind)
    assert_same_as_one_thread(program, program.runner(SHAPE, {}, threads=2))


def test_an_error_in_a_lower_band_is_raised_and_the_next_frame_is_right(program, monkeypatch):
    runner, real_bind = program.runner(SHAPE, {}, threads=3), bands.Band.bind
    real_init = bands.HaloBuffer.__init__

    def init(buffer, plan):
        real_init(buffer, plan)
        buffer.rows[:] = 1e6  # what a new buffer holds must not reach a ring's margins

    def bind(band, images, rows):
        if rows.stop == SHAPE[0]:
            raise MemoryError
        real_bind(band, images, rows)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(bands.HaloBuffer, "__init__", init)
        patch.setattr(bands.Band, "bind", bind)
        runner.run(graphs.inputs_for(SHAPE))
    assert_same_as_one_thread(program, runner)
