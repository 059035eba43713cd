"""No graph may make compiled code leave its buffers. Here, a step outside ends the process."""

import contextlib
import ctypes
import mmap

import numpy as np
import pytest
from onnx import helper, numpy_helper

from masktof_cam.compiler import limits
from masktof_cam.compiler.codegen.machine_code import host_targets
from masktof_cam.compiler.graph.lowering import OPERATORS
from masktof_cam.compiler.limits import NotCompiledError
from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.runtime.bands import Band, FrameImages
from masktof_cam.compiler.runtime.cpu import CpuProgram
from masktof_cam.compiler.runtime.images import cpu_input_values
from tests.compiler import graphs

_GUARD_BYTES = 1 << 20
ODD_NUMBERS = [-(2**40), -17, -1, 0, 1, 2, 3, 15, 16, 31, 2**31, 2**62]


def fenced(array, at_end):
    """A copy that lies against pages that cannot be touched."""
    size = array.nbytes + -array.nbytes % mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, size + 2 * _GUARD_BYTES), np.uint8)
    for start in (0, _GUARD_BYTES + size):
        assert not ctypes.CDLL(None).mprotect(
            ctypes.c_void_p(memory.ctypes.data + start), _GUARD_BYTES, 0
        )
    copy = memory[_GUARD_BYTES + (size - array.nbytes) * at_end :][: array.nbytes].view(array.dtype)
    copy[:] = array.ravel()
    return copy.reshape(array.shape)


def run_fenced(model, shape, fixed):
    program = CpuProgram(graphs.lowered(model, fixed), Layout(640), host_targets()[0])
    code, inputs = program.code, graphs.inputs_for(shape)
    for at_end in (False, True):
        band, outputs = (
            Band(code, shape),
            np.zeros((len(code.plan.outputs), *shape), np.float32),
        )
        band.memory, band.weights, band.job, outputs = (
            fenced(each, at_end) for each in (band.memory, band.weights, band.job, outputs)
        )
        images = [
            fenced(cpu_input_values(node, inputs[node.name], shape, code.layout), at_end)
            for node in code.plan.inputs
        ]
        band.bind(FrameImages(images, outputs), range(shape[0]))
        band.run(program.entry)
    return outputs, inputs


def damaged(model, rng):
    """With one attribute, whole number, shape or connection changed."""
    node, kind = model.graph.node[rng.integers(len(model.graph.node))], rng.integers(4)
    lists = [each for node in model.graph.node for each in node.attribute if each.ints]
    if kind == 0 and lists:
        values = lists[rng.integers(len(lists))].ints
        values[rng.integers(len(values))] = rng.choice(ODD_NUMBERS)
    elif kind == 1:
        node.input[rng.integers(len(node.input))] = rng.choice([*graphs.LAYOUTS, "", "t3", "k1"])
    elif kind == 2:
        node.op_type = rng.choice(sorted(OPERATORS))
    else:
        stored = model.graph.initializer[rng.integers(len(model.graph.initializer))]
        values = numpy_helper.to_array(stored).copy()
        values.flat[rng.integers(values.size)] = rng.choice(ODD_NUMBERS)
        stored.CopyFrom(
            numpy_helper.from_array(
                values if rng.random() < 0.6 else values.T[None][0:1, ...], stored.name
            )
        )
    return model


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_graph_is_refused_or_stays_within_its_buffers(seed):
    rng, outcomes = np.random.default_rng(seed), []
    for _ in range(30):
        model = damaged(graphs.of_many_operators(OPERATORS, rng.integers(1000), count=5), rng)
        outcomes.append(None)
        with contextlib.suppress(NotCompiledError):
            shape, fixed = (19, 640) if seed % 2 else (33, 7), "abc" * (len(outcomes) % 2)
            outcomes[-1] = run_fenced(model, shape, fixed)[0].shape
    assert None in outcomes and any(outcomes)


@pytest.mark.parametrize("fixed", ["", "a"])
def test_the_farthest_reach_at_the_widest_frame_stays_inside(fixed):
    builder, x = graphs.Builder(0), "a"
    for scale in (2, 4, 8, 16):
        settings = {"dilations": [15, 15], "pads": [15] * 4, "strides": [2, 2]}
        x = builder.add("Conv", x, builder.random(1, 1, 3, 3), layout=(1, scale), **settings)
    model = builder.model(builder.as_output(x))
    outputs, inputs = run_fenced(model, (272, 640), fixed)
    graphs.assert_agrees(outputs, graphs.expected(model, inputs))


def chain(builder, kind, count, *inputs, **attributes):
    x = "a"
    for _ in range(count):
        x = builder.add(kind, x, *inputs, **attributes)
    return x


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda b: b.add("Erf", "a"), "lacks the operator 'Erf'"),
        (lambda b: chain(b, "Neg", limits.MAX_CHAIN + 1), "operators in a row"),
        (lambda b: chain(b, "Identity", limits.MAX_NODES + 1), "10,000 nodes"),
        (
            lambda b: chain(
                b, "Conv", 201, b.random(1, 1, 1, 2), pads=[0, 1, 0, 1], dilations=[1, 2]
            ),
            "200 stages",
        ),
        (lambda b: chain(b, "Conv", 5, b.random(1, 1, 2, 2), strides=[2, 2]), "coarsest block"),
        (lambda b: b.add("Conv", "a", b.random(513, 1, 1, 1)), "512 channels"),
        (
            lambda b: b.add("Conv", "a", b.random(1, 1, 1, 17), pads=[0, 0, 0, 16]),
            "pixels of reach",
        ),
        (lambda b: b.add("Conv", "a", b.random(1, 1, 3, 3)), "Conv with such pads"),
        (lambda b: b.add("Conv", "a", b.random(1, 1, 1, 1) * np.inf), "not finite"),
        (lambda b: b.add("Add", "a", b.random(1, 1, 1, 5)), "such constant"),
        (lambda b: b.add("Add", "a", "c"), "differ in shape"),
        (lambda b: b.add("Relu", "b"), "not one full-size image"),
    ],
)
def test_what_is_beyond_the_compiler_is_named(make, cause):
    builder = graphs.Builder(0)
    with pytest.raises(NotCompiledError, match=cause):
        CpuProgram(graphs.lowered(builder.model(make(builder))), Layout(640), host_targets()[0])


def test_no_name_from_a_graph_reaches_the_code():
    builder, name = graphs.Builder(0), 'x")\nunreachable ; '
    builder.nodes.append(helper.make_node("Relu", ["a"], [name], name))
    program = CpuProgram(graphs.lowered(builder.model(name)), Layout(640), host_targets()[0])
    assert "unreachable" not in str(program.code.module)
