"""Which stages share a GPU kernel, and that sharing one does not change the result."""

import numpy as np
import pytest

from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.runtime.cuda import CudaProgram
from tests.compiler import graphs


def kernels_of(builder, output):
    """The scales of each kernel's stages, and how many planes it stores."""
    model, inputs = builder.model(output), graphs.inputs_for((35, 70))
    program = CudaProgram(graphs.lowered(model), Layout(640))
    outputs = program.runner((35, 70), {}).run(inputs).outputs
    graphs.assert_agrees(outputs, graphs.expected(model, inputs))
    return [
        ([stage.scale for stage in kernel.stages], len(kernel.stores))
        for kernel in program.code.kernels
    ]


def halved(builder, image, pads=(0, 0, 0, 0), side=2):
    channels, scale = builder.layouts[image]
    kernel = builder.random(8, channels, side, side)
    return builder.add("Conv", image, kernel, strides=[2, 2], pads=pads, layout=(8, 2 * scale))


def doubled(builder, image, channels=1):
    inputs, scale = builder.layouts[image]
    kernel = builder.random(inputs, channels, 2, 2)
    return builder.add(
        "ConvTranspose", image, kernel, strides=[2, 2], layout=(channels, scale // 2)
    )


def test_what_stays_within_a_block_is_never_stored(gpu):
    builder = graphs.Builder(0)
    planes = builder.add("Concat", builder.add("Tanh", "a"), "b", axis=1, layout=(4, 1))
    output = builder.add("Add", doubled(builder, halved(builder, planes)), "a")
    assert kernels_of(builder, output) == [([1, 2, 2, 1], 1)]


@pytest.mark.parametrize("pads", [(0, 0, 1, 1), (1, 1, 0, 0)])
def test_a_read_outside_the_block_needs_a_kernel_of_its_own(pads, gpu):
    builder = graphs.Builder(0)
    output = doubled(builder, halved(builder, builder.add("Tanh", "a"), pads, side=3))
    assert kernels_of(builder, output) == [([1], 1), ([2, 2, 1], 1)]


def test_two_stages_stay_apart_if_a_third_must_run_between_them(gpu):
    builder = graphs.Builder(0)
    first = builder.add("Tanh", "a")
    second = builder.add("Conv", first, builder.random(1, 1, 3, 3), pads=[1] * 4)
    third = builder.add("Conv", second, builder.random(1, 1, 3, 3), pads=[1] * 4)
    assert kernels_of(builder, builder.add("Add", first, third)) == [([1], 1)] * 3


def test_a_block_is_at_most_two_pixels_wide(gpu):
    builder = graphs.Builder(0)
    quarter = halved(builder, halved(builder, builder.add("Tanh", "a")))
    kernels = kernels_of(builder, doubled(builder, doubled(builder, quarter, 3)))
    assert max(max(scales) // min(scales) for scales, _ in kernels) == 2


@pytest.mark.parametrize("row, column, is_seen", [(34, 68, 1), (33, 67, 1), (35, 0, 0), (0, 69, 0)])
def test_a_bad_result_is_reported_from_any_pixel_of_a_block_that_is_in_the_frame(
    row, column, is_seen, gpu
):
    builder, divisor = graphs.Builder(0), np.ones((48, 80), np.float32)
    graph = graphs.lowered(builder.model(builder.add("Div", doubled(builder, "c"), "a")))
    divisor[row, column], inputs = 0, graphs.inputs_for((35, 69))
    runner = CudaProgram(graph, Layout(640)).runner((35, 69), {})
    assert runner.run({**inputs, "a": divisor}).is_finite != is_seen
