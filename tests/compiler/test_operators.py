"""Compiled code against ONNX Runtime, on seeded random graphs."""

import dataclasses

import numpy as np
import pytest

from masktof_cam.compiler import targets
from masktof_cam.compiler.codegen.machine_code import host_targets
from masktof_cam.compiler.graph.lowering import OPERATORS
from masktof_cam.compiler.graph.nodes import Product
from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.plan.stages import border_of
from masktof_cam.compiler.runtime.cpu import CpuProgram
from masktof_cam.compiler.runtime.cuda import CudaProgram
from tests.compiler import graphs

HOST = host_targets()
#: Every CPU target's shape of code, in the instructions of this one.
CPUS = [
    next((own for own in HOST if own.name == target.name), None)
    or dataclasses.replace(
        target, triple=HOST[0].triple, cpu=HOST[0].cpu, features=HOST[0].features
    )
    for target in (targets.AVX512, targets.AVX2, targets.NEON)
]
SHAPES = [(1, 1), (16, 64), (37, 53), (130, 21), (20, 640), (17, 631)]


@pytest.mark.parametrize("kind", sorted(OPERATORS))
def test_each_operator(kind, gpu):
    for seed, target in enumerate([*CPUS, None]):
        model, inputs = graphs.of_one_operator(kind, seed), graphs.inputs_for((35, 70), seed)
        graph = graphs.lowered(model)
        program = (
            CpuProgram(graph, Layout(640), target) if target else CudaProgram(graph, Layout(640))
        )
        result = program.runner((35, 70), {}).run(inputs)
        graphs.assert_agrees(result.outputs, graphs.expected(model, inputs))
        assert result.is_finite


@pytest.mark.slow
@pytest.mark.parametrize("sides", [(1, 1), (1, 3), (3, 1), (1, 2)])
@pytest.mark.parametrize("kind", ["MaxPool", "Conv"])
def test_a_window_may_be_one_pixel_high_or_wide(kind, sides):
    builder, inputs = graphs.Builder(0), graphs.inputs_for((32, 48))
    kernel = [builder.random(3, 3, *sides)] if kind == "Conv" else []
    pads = [(side - first) // 2 for first in (1, 0) for side in sides]
    window = builder.add(kind, "b", *kernel, kernel_shape=sides, pads=pads)
    model = builder.model(builder.as_output(window))
    runner = CpuProgram(graphs.lowered(model), Layout(640), HOST[0]).runner((32, 48), {})
    graphs.assert_agrees(runner.run(inputs).outputs, graphs.expected(model, inputs))


@pytest.mark.slow
@pytest.mark.parametrize("target", CPUS, ids=lambda target: target.name)
def test_a_window_of_the_widest_reach_sees_only_the_border_past_a_row(target):
    builder = graphs.Builder(0)
    x, wide = "b", {"dilations": [1, 15], "pads": [0, 15, 0, 15]}
    for groups in (1, 3, 1):  # the biases leave other values than 0 where a loop overruns
        kernel = builder.random(3, 3 // groups, 1, 3)
        x = builder.add("Conv", x, kernel, builder.random(3), group=groups, **wide)
    model = builder.model(builder.as_output(x))
    program = CpuProgram(graphs.lowered(model), Layout(640), target)
    for shape in (16, 16), (16, 48), (16, 624), (16, 640):
        inputs = graphs.inputs_for(shape)
        outputs = program.runner(shape, {}).run(inputs).outputs
        graphs.assert_agrees(outputs, graphs.expected(model, inputs))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(18))
def test_many_operators_at_any_size_and_on_any_number_of_threads(seed):
    model = graphs.of_many_operators(OPERATORS, seed)
    graph = graphs.lowered(model, fixed=[(), "c", "abc"][seed // 2 % 3])
    program = CpuProgram(graph, Layout(640), CPUS[seed % len(CPUS)])
    for shape in SHAPES:
        inputs, runner = graphs.inputs_for(shape, seed), program.runner(shape, {}, threads=3)
        runner.run(graphs.inputs_for(shape, seed + 1))  # which must leave nothing behind
        outputs = runner.run(inputs).outputs
        graphs.assert_agrees(outputs, graphs.expected(model, inputs))
        assert np.array_equal(outputs, program.runner(shape, {}, threads=1).run(inputs).outputs)


@pytest.mark.parametrize("seed", range(6))
def test_many_operators_on_the_gpu(seed, gpu):
    model, shape = graphs.of_many_operators(OPERATORS, seed), SHAPES[seed]
    inputs = graphs.inputs_for(shape, seed)
    runner = CudaProgram(graphs.lowered(model), Layout(640)).runner(shape, {"c": inputs["c"]})
    runner.run(graphs.inputs_for(shape, seed + 1))
    graphs.assert_agrees(runner.run(inputs).outputs, graphs.expected(model, inputs))


def test_inputs_may_be_whole_numbers_or_missing_and_a_bad_result_is_reported(gpu):
    builder = graphs.Builder(0)
    graph = graphs.lowered(builder.model(builder.add("Div", np.array(6e4, np.float32), "a")))
    counts = np.arange(60_000, 60_000 + 20 * 37, dtype=np.uint16).reshape(20, 37)
    for program in (CpuProgram(graph, Layout(640), HOST[0]), CudaProgram(graph, Layout(640))):
        runner = program.runner((20, 37), {"b": None, "c": None})
        outputs, is_finite = runner.run({"a": counts})
        assert is_finite and np.allclose(outputs[0], 6e4 / counts, rtol=1e-6)
        assert not runner.run({"a": None}).is_finite and runner.run({"a": counts}).is_finite
        assert not runner.run({"a": counts[:-1]}).is_finite  # its last row reads as 0 again
        with pytest.raises(ValueError, match="at most"):
            runner.run({"a": np.ones((20, 49), np.float32)})
        with pytest.raises(ValueError, match="cannot take"):
            program.runner((20, 641), {})


@pytest.mark.parametrize("target", [*CPUS, None])
def test_one_small_product_of_a_fixed_input_is_done_beforehand(target, gpu):
    builder, shape = graphs.Builder(0), (35, 70)
    too_wide, first, second = (
        builder.add("Conv", "c", builder.random(n, 8, 1, 1), builder.random(n), layout=(n, 2))
        for n in (65, 5, 7)
    )
    model = builder.model(*map(builder.as_output, (too_wide, first, second)))
    graph, inputs = graphs.lowered(model, fixed="c"), graphs.inputs_for(shape)
    program = CpuProgram(graph, Layout(640), target) if target else CudaProgram(graph, Layout(640))
    assert [node.channels for node in program.code.plan.inputs] == [8, 5]
    outputs = program.runner(shape, {"c": inputs["c"]}).run({}).outputs
    graphs.assert_agrees(outputs, graphs.expected(model, inputs))


@pytest.mark.parametrize(
    "sides, stride, products", [((2, 2), 2, 1), ((3, 3), 1, 1), ((1, 1), 1, 1), ((3, 1), 1, 2)]
)
def test_a_convolution_that_is_split_by_its_planes_is_one_product(sides, stride, products):
    builder, shape = graphs.Builder(0), (35, 70)
    planes = [builder.add("Mul", "a", builder.random()), "b", builder.add("Abs", "b"), "a"]
    parts = [
        builder.add(
            "Conv",
            builder.add("Concat", *planes[first::2], axis=1, layout=(4, 1)),
            builder.random(6, 4, side, side),
            builder.random(6),
            strides=[stride] * 2,
            pads=[(side - 1) // 2] * 4,
            layout=(6, stride),
        )
        for first, side in enumerate(sides)
    ]
    model = builder.model(builder.as_output(builder.add("Add", *parts)))
    program = CpuProgram(graphs.lowered(model), Layout(640), HOST[0])
    computed = [node for stage in program.code.plan.stages for node in stage.computes]
    assert sum(isinstance(node, Product) and node.channels == 6 for node in computed) == products
    inputs = graphs.inputs_for(shape)
    outputs = program.runner(shape, {}).run(inputs).outputs
    graphs.assert_agrees(outputs, graphs.expected(model, inputs))


@pytest.mark.parametrize("target", CPUS, ids=lambda target: target.name)
def test_planes_that_only_a_branch_reads_are_computed_inside_it(target):
    builder, shape = graphs.Builder(0), (35, 70)
    kernel, bias = builder.random(8, 4, 2, 2), builder.random(4)
    head = builder.add("ConvTranspose", "c", kernel, bias, strides=[2, 2], layout=(4, 1))
    last = builder.add("Split", head, np.array([1] * 4), axis=1, layout=(1, 1))
    builder.nodes[-1].output[:] = ["test", "branch", "both", last]
    builder.layouts.update(dict.fromkeys(["test", "branch", "both"], (1, 1)))
    arm = builder.add("Tanh", builder.add("Mul", builder.add("Sub", "branch", "both"), last))
    chosen = builder.add("Where", builder.add("Greater", "test", np.float32([2])), arm, "both")
    model, inputs = builder.model(builder.as_output(chosen)), graphs.inputs_for(shape)
    program = CpuProgram(graphs.lowered(model), Layout(640), target)
    assert program.code.plan.stages[0].skipped == {*range(4, 8), *range(12, 16)}
    for threads in (1, 3):
        outputs = program.runner(shape, {}, threads).run(inputs).outputs
        graphs.assert_agrees(outputs, graphs.expected(model, inputs))


@pytest.mark.parametrize(
    "steps, is_copied",
    [
        (["Abs"], False),
        (["Relu", ("Mul", 2), ("Min", 0.5), ("Div", 3), ("Add", 0)], False),
        ([("Max", 0)], False),
        ([], True),
        ([("Max", -1)], True),
        *((["Abs", (kind, -9)], True) for kind in ("Add", "Mul", "Div", "Min")),
        (["Abs", ("Sub", 9)], True),
        (["Abs", "Neg"], True),
    ],
)
def test_pooling_copies_only_an_image_that_may_be_negative(steps, is_copied):
    builder, image, inputs = graphs.Builder(0), "a", graphs.inputs_for((32, 48))
    for kind, *numbers in ((step,) if isinstance(step, str) else step for step in steps):
        image = builder.add(kind, image, *np.float32(numbers)[:, None])
    pooled = builder.add("MaxPool", image, kernel_shape=[3, 3], pads=[1] * 4)
    model = builder.model(builder.as_output(pooled))
    program = CpuProgram(graphs.lowered(model), Layout(640), HOST[0])
    assert any(map(border_of, program.code.schedule.writers)) == is_copied
    outputs = program.runner((32, 48), {}).run(inputs).outputs
    graphs.assert_agrees(outputs, graphs.expected(model, inputs))
