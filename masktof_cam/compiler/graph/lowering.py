"""Turns an ONNX graph into the compiler's own, or says which operator is in the way."""

from __future__ import annotations

from typing import Any, Callable, Container, Mapping, Sequence

import onnx
from onnx import numpy_helper

from masktof_cam.compiler.graph import windows
from masktof_cam.compiler.graph.nodes import INPUT_COUNTS, Graph, Node
from masktof_cam.compiler.graph.operators import Operator, Padded, Tensor
from masktof_cam.compiler.limits import MAX_NODES, NotCompiledError, at_most, require
from masktof_cam.formats.onnx_dialect import TO_THE_END

#: The operators below mean the same in all of these.
_OPSETS = range(13, 18)
_CHANNEL_AXES = (1, -3)


def _each_value(operator: Operator) -> Node:
    inputs = operator.images()
    if operator.kind in ("Max", "Min"):
        return operator.graph.fold(operator.kind, inputs)
    operator.require(len(inputs) == INPUT_COUNTS[operator.kind], "inputs")
    return operator.graph.map(operator.kind, *inputs)


def _clip(operator: Operator) -> Node:
    image = operator.image(0)
    for number, kind in ((1, "Max"), (2, "Min")):
        if operator.has(number):
            image = operator.graph.map(kind, image, operator.image(number))
    return image


def _cast(operator: Operator) -> Node:
    """Truth values turn into 0 and 1 wherever a number is wanted."""
    operator.expect("to", 0, onnx.TensorProto.FLOAT)
    return operator.image(0)


def _concat(operator: Operator) -> Node:
    operator.expect("axis", 0, *_CHANNEL_AXES)
    return operator.graph.stack(operator.images())


def _split(operator: Operator) -> list[Node]:
    operator.expect("axis", 0, *_CHANNEL_AXES)
    image, parts = operator.image(0), operator.output_count
    counts = operator.integers(1) if operator.has(1) else [image.channels // parts] * parts
    operator.require(sum(counts) == image.channels, "sizes")
    return [operator.graph.pick(image, sum(counts[:n]), count) for n, count in enumerate(counts)]


def _reduce(operator: Operator) -> Node:
    is_sum, graph, image = operator.kind == "ReduceSum", operator.graph, operator.image(0)
    axes = operator.integers(1) if is_sum else operator.attribute("axes", [0])
    operator.require(len(axes) == 1 and axes[0] in _CHANNEL_AXES, "axes")
    operator.expect("keepdims", 1)
    planes = [graph.pick(image, channel, 1) for channel in range(image.channels)]
    return graph.fold("Add" if is_sum else "Max", planes)


def _pad(operator: Operator) -> Padded:
    operator.expect("mode", b"constant")
    pads = operator.integers(1)
    operator.require(len(pads) == 8 and not any(pads[:2] + pads[4:6]) and min(pads) >= 0, "pads")
    operator.require(not (operator.has(2) and operator.floats(2).any()), "a value")
    return Padded(operator.image(0), (*pads[2:4], *pads[6:]))


def _slice(operator: Operator) -> Node:
    padded = operator.tensor(0)
    if not isinstance(padded, Padded):
        raise NotCompiledError("the compiler takes a Slice only after a Pad")
    starts, ends, axes = map(operator.integers, (1, 2, 3))
    operator.require(axes == [2, 3] and len(starts) == len(ends) == 2, "axes")
    operator.require(not operator.has(4) or operator.integers(4) == [1, 1], "steps")
    margins = padded.margins_px
    for start, end, before, after in zip(starts, ends, margins, margins[2:]):
        operator.require(start >= 0 and (end < 0 or end >= TO_THE_END), "ends")
        operator.require(start - min(end, 0) == before + after, "a size")
    return operator.graph.shift(padded.image, starts[0] - margins[0], starts[1] - margins[1])


def _resize(operator: Operator) -> Node:
    operator.expect("mode", b"nearest")
    operator.expect("coordinate_transformation_mode", b"half_pixel", b"asymmetric")
    operator.expect("nearest_mode", b"round_prefer_floor", b"floor", b"round_prefer_floor")
    operator.require(operator.floats(2).tolist() == [1, 1, 2, 2], "scales")
    return operator.graph.enlarge(operator.image(0), is_unpacking=False)


def _depth_to_space(operator: Operator) -> Node:
    operator.expect("blocksize", 0, 2)
    image = operator.image(0)
    operator.require(operator.attribute("mode", b"DCR") == b"CRD" or image.channels == 4, "a mode")
    return operator.graph.enlarge(image, is_unpacking=True)


_LOWERINGS: dict[str, Callable[[Operator], Tensor | Sequence[Tensor]]] = {
    **dict.fromkeys(INPUT_COUNTS, _each_value),
    "Add": lambda operator: windows.rejoined(operator.graph, _each_value(operator)),
    "Cast": _cast,
    "Clip": _clip,
    "Concat": _concat,
    "Conv": windows.convolve,
    "ConvTranspose": windows.convolve_transposed,
    "DepthToSpace": _depth_to_space,
    "Identity": lambda operator: operator.tensor(0),
    "MaxPool": windows.pool_maxima,
    "Pad": _pad,
    "ReduceMax": _reduce,
    "ReduceSum": _reduce,
    "Resize": _resize,
    "Slice": _slice,
    "Split": _split,
}
OPERATORS = frozenset(_LOWERINGS)


def _check_operators(model: onnx.ModelProto) -> None:
    at_most(len(model.graph.node), MAX_NODES, "nodes")
    versions = [entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx")]
    require(versions and set(versions) <= set(_OPSETS), f"the compiler lacks opset {versions}")
    for node in model.graph.node:
        is_known = node.op_type in OPERATORS and node.domain in ("", "ai.onnx")
        require(is_known, f"the compiler lacks the operator {node.op_type[:40]!r}")
        require(node.input and node.output, f"a {node.op_type} has no input or no output")


def _constants(model: onnx.ModelProto) -> dict[str, Tensor]:
    tensors: dict[str, Tensor] = {}
    for stored in model.graph.initializer:
        require(stored.data_location == stored.DEFAULT, "the weights are in another file")
        try:
            tensors[stored.name] = numpy_helper.to_array(stored)
        except (ValueError, TypeError, KeyError) as error:
            raise NotCompiledError(f"the constant {stored.name[:40]!r} is damaged") from error
    return tensors


def lower(
    model: onnx.ModelProto, input_layouts: Mapping[str, tuple[int, int]], fixed: Container[str] = ()
) -> Graph:
    """`input_layouts` gives the channels and the scale of each input.

    Those named in `fixed` are the same in every frame, so a 1 x 1 convolution of one is done once.
    """
    _check_operators(model)
    graph, tensors = Graph(), _constants(model)
    for name, (channels, scale) in input_layouts.items():
        tensors[name] = graph.input(name, channels, scale, name in fixed)
    for proto in model.graph.node:
        made: Any = _LOWERINGS[proto.op_type](Operator(proto, tensors, graph))
        results = made if isinstance(made, list) else [made]
        require(len(results) == len(proto.output), f"a {proto.op_type} has other outputs")
        tensors.update(zip(proto.output, results))
    for output in model.graph.output:
        plane = tensors.get(output.name)
        if not isinstance(plane, Node) or (plane.channels, plane.scale) != (1, 1):
            raise NotCompiledError(f"the output {output.name[:40]!r} is not one full-size image")
        graph.outputs[output.name] = plane
    require(graph.outputs, "the graph has no output")
    return graph
