"""Lowers the operators that slide a window: convolutions and pooling."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from masktof_cam.compiler import limits
from masktof_cam.compiler.graph.nodes import FENCE, Graph, Input, Node, Product, Read, Stack
from masktof_cam.compiler.graph.operators import Operator


def _offsets(operator: Operator, sides: Sequence[int]) -> tuple[list[range], int]:
    """The rows and the columns that a window covers, and its stride.

    The result must be the input's size over the stride, for every even size.
    """
    operator.expect("auto_pad", b"NOTSET")
    operator.expect("kernel_shape", list(sides))
    stride = operator.expect("strides", [1, 1], [1, 1], [2, 2])[0]
    pads, offsets = operator.attribute("pads", [0] * 4), []
    for side, dilation, before, after in zip(
        sides, operator.attribute("dilations", [1, 1]), pads, pads[2:]
    ):
        span = (side - 1) * dilation
        operator.require(min(side, dilation) > 0 and min(before, after) >= 0, "a window")
        operator.require(0 <= span - before - after < stride, "pads")
        limits.at_most(span, 2 * limits.MAX_REACH_PX, "pixels to a side of a window")
        offsets.append(range(-before, span - before + 1, dilation))
    return offsets, stride


def _kernel_and_bias(operator: Operator, output_axis: int) -> tuple[np.ndarray, np.ndarray]:
    kernel = operator.floats(1)
    operator.require(kernel.ndim == 4 and kernel.size, "weights")
    count = kernel.shape[output_axis]
    bias = operator.floats(2) if operator.has(2) else np.zeros(count, np.float32)
    operator.require(bias.shape == (count,), "a bias")
    return kernel, bias


def convolve(operator: Operator) -> Node:
    graph, image = operator.graph, operator.image(0)
    kernel, bias = _kernel_and_bias(operator, 0)
    (rows, columns), stride = _offsets(operator, kernel.shape[2:])
    taps = [graph.shift(image, down, across, stride) for down in rows for across in columns]
    weights = kernel.reshape(*kernel.shape[:2], -1)
    if operator.expect("group", 1, 1, image.channels) == 1:
        source, is_small = taps[0], len(taps) == 1 and len(bias) <= limits.MAX_FIXED_CHANNELS
        if is_small and isinstance(source, Input) and graph.may_fix_product(source):
            return graph.fixed_product(source, weights, bias)
        return graph.product(taps, weights, bias)
    operator.require(weights.shape[:2] == (image.channels, 1), "groups")
    terms = [
        graph.map("Mul", tap, graph.constant(each)) for tap, each in zip(taps, weights[:, 0].T)
    ]
    return graph.fold("Add", ([graph.constant(bias)] if bias.any() else []) + terms)


def _window_on_stack(node: Node) -> tuple[Stack, list[tuple[int, int, int]]] | None:
    """If it is a convolution of a whole stack: that stack, and each tap's place and stride."""
    if not isinstance(node, Product):
        return None
    taps = [tap for tap in node.inputs if isinstance(tap, Read)]
    stack = taps[0].source if len(taps) == len(node.inputs) else None
    if not isinstance(stack, Stack) or any(
        tap.source is not stack or tap.channels != stack.channels or tap.scale < stack.scale
        for tap in taps
    ):
        return None
    return stack, [(tap.down, tap.across, tap.scale // stack.scale) for tap in taps]


def rejoined(graph: Graph, total: Node) -> Node:
    """A sum of two halves of a convolution becomes one product, which is quicker. Others stay."""
    terms = total.inputs
    products = [term for term in terms if isinstance(term, Product)]
    first, second = map(_window_on_stack, terms)
    if not (first and second) or first[1] != second[1] or terms[0].channels != terms[1].channels:
        return total
    image = graph.stack([*first[0].inputs, *second[0].inputs])
    return graph.product(
        [graph.shift(image, *place) for place in first[1]],
        np.concatenate([each.weights for each in products], axis=1),
        products[0].bias + products[1].bias,
    )


def convolve_transposed(operator: Operator) -> Node:
    """A product whose channels are unpacked to 2 x 2 blocks."""
    graph, image = operator.graph, operator.image(0)
    kernel, bias = _kernel_and_bias(operator, 1)
    operator.require(kernel.shape == (image.channels, len(bias), 2, 2), "weights")
    operator.require(_offsets(operator, (2, 2)) == ([range(2)] * 2, 2), "strides")
    for name, default in (("group", 1), ("output_padding", [0, 0]), ("output_shape", [])):
        operator.expect(name, default)
    blocks = graph.product([image], kernel.reshape(image.channels, -1).T[..., None], bias.repeat(4))
    return graph.enlarge(blocks, is_unpacking=True)


def pool_maxima(operator: Operator) -> Node:
    graph, image = operator.graph, operator.image(0)
    operator.expect("ceil_mode", 0)
    (rows, columns), stride = _offsets(operator, operator.attribute("kernel_shape", [0, 0]))
    operator.require(stride == 1 and 0 in rows and 0 in columns, "a window")
    is_never_negative = image.is_never_negative
    # Rows last: they come from the outer cache, and a later stage has work to do meanwhile.
    for steps in ([(0, across) for across in columns], [(down, 0) for down in rows]):
        if len(steps) > 1:  # or the result would be the fence, and read as -inf beyond the border
            # The usual border of 0 spares a copy, where it can never be the greatest.
            fenced = image if is_never_negative else graph.map(FENCE, image)
            image = graph.fold("Max", [graph.shift(fenced, *step) for step in steps])
    return image
