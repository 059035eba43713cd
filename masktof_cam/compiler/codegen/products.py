"""The instructions of a matrix product, in groups of outputs whose sums fit the registers."""

from __future__ import annotations

import itertools
from typing import Callable, Iterator, NamedTuple

import numpy as np

from masktof_cam.compiler.codegen.ir import Function, Value
from masktof_cam.compiler.graph.nodes import Node, Product, Read
from masktof_cam.compiler.plan.layout import ChannelIndex, Weights
from masktof_cam.compiler.plan.stages import Stage
from masktof_cam.compiler.targets import Target

#: With fewer sums under way than this, each waits for its own last multiplication.
_ENOUGH_SUMS = 5
_SUMS_A_PASS = 24
#: Gives one channel of a tap.
Reader = Callable[[Node, ChannelIndex], Value]


class Group(NamedTuple):
    node: Product
    run: range  # one of `channel_groups`
    first_channel: Value | None


def channel_groups(stage: Stage, target: Target) -> Iterator[range]:
    """Runs of the channels that it makes. A run's step is how many are computed together."""
    for is_skipped, channels in itertools.groupby(
        range(stage.channels), stage.skipped.__contains__
    ):
        first, *others = channels
        for run in () if is_skipped else _even_groups(1 + len(others), target.most_sums):
            yield range(first + run.start, first + run.stop, run.step)


def _even_groups(channels: int, most: int) -> list[range]:
    even = max(n for n in range(1, most + 1) if channels % n == 0)
    if even >= _ENOUGH_SUMS:
        return [range(0, channels, even)]
    size, larger = divmod(channels, -(-channels // most))
    seam = larger * (size + 1)
    return [run for run in (range(0, seam, size + 1), range(seam, channels, size)) if run]


def has_paired_taps(node: Product) -> bool:
    """Whether it has a stride, and its taps come in twos that lie side by side."""
    return len(node.inputs) % 2 == 0 and all(
        isinstance(left, Read)
        and isinstance(right, Read)
        and left.scale > left.source.scale
        and (left.source, left.first_channel, left.down, left.across + 1)
        == (right.source, right.first_channel, right.down, right.across)
        for left, right in zip(node.inputs[::2], node.inputs[1::2])
    )


def _weight_table(node: Product, run: range, taps_at_once: int) -> np.ndarray:
    """For each group: its biases, and then its weights by input channel, tap and output.

    Taps that are taken at once lie side by side, and share the bias.
    """
    biases = np.repeat(node.bias[:, None] / taps_at_once, taps_at_once, axis=1)
    rows = np.c_[biases, node.weights.reshape(node.channels, -1)][run.start : run.stop]
    return rows.reshape(len(run), run.step, -1, taps_at_once).transpose(0, 2, 1, 3)


class GroupSums:
    def __init__(
        self, function: Function, table: Value, weights: Weights, target: Target, lanes: int
    ) -> None:
        self._function, self._table, self._weights = function, table, weights
        self._target, self._lanes = target, lanes

    def by_taps(self, group: Group, read: Reader) -> list[Value]:
        return self._sums(group, read, 1)

    def by_pairs(self, group: Group, read_first: Reader, read_second: Reader) -> list[Value]:
        """Each reader gives half of the pixels, with a left and a right tap side by side."""
        function, lanes = self._function, self._lanes

        def added(sums: Value) -> Value:
            left, right = (function.shuffle(sums, sums, range(n, lanes, 2)) for n in (0, 1))
            return function.binary("fadd", left, right)

        halves = [[*map(added, self._sums(group, read, 2))] for read in (read_first, read_second)]
        return [function.shuffle(first, second, range(lanes)) for first, second in zip(*halves)]

    def by_places(self, node: Read, y: Value, read: Callable[[int], Value]) -> Value:
        """One unpacked plane of a product. `read` gives a channel of its input, enlarged."""
        function, product = self._function, node.source
        assert isinstance(product, Product)
        rows = np.c_[product.bias, product.weights[..., 0]][node.first_channel :][:4]
        # For even rows and then odd ones, each weight of an even column and of an odd one.
        weights = rows.reshape(2, 2, -1).transpose(0, 2, 1)
        table = function.offset(
            self._table,
            function.binary("mul", function.binary("and", y, 1), weights[0].size),
            self._weights.place(node, weights),
        )
        total, *factors = self._vectors(table, 0, rows.shape[1], 2)
        for channel, factor in enumerate(factors):
            total = function.math("fma", read(channel), factor, total)
        return total

    def _sums(self, group: Group, read: Reader, taps_at_once: int) -> list[Value]:
        """One pass over the input channels."""
        function, (node, run, first_channel) = self._function, group
        taps, inputs, count = node.inputs[::taps_at_once], node.inputs[0].channels, run.step
        weights = _weight_table(node, run, taps_at_once)
        per_output, per_input = weights[0].size // count, len(taps) * count
        table = function.offset(
            self._table,
            function.binary("mul nsw", first_channel, per_output) if first_channel else 0,
            self._weights.place((node, run.start, count), weights) - run.start * per_output,
        )
        fitting = (n for n in (4, 2) if inputs % n == 0 and n * per_input <= _SUMS_A_PASS)
        unroll = inputs if self._target.unrolls_products else next(fitting, 1)
        biases = self._vectors(table, 0, count, taps_at_once)
        with function.loop(0, inputs, unroll, biases) as loop:
            skipped = function.binary("mul nsw", loop.index, per_input * taps_at_once)
            own = function.offset(table, skipped)
            for step in range(unroll * len(taps)):
                x = read(taps[step % len(taps)], ChannelIndex(loop.index, step // len(taps)))
                factors = self._vectors(own, (1 + step) * count, count, taps_at_once)
                loop.carried = [
                    function.math("fma", x, *pair) for pair in zip(factors, loop.carried)
                ]
        return loop.carried

    def _vectors(self, pointer: Value, first: int, count: int, taps_at_once: int) -> list[Value]:
        function, lanes, at_once = self._function, self._lanes, self._target.weights_at_once
        places = range(first, first + count)
        if taps_at_once == 2:
            return [function.spread_pair(function.offset(pointer, 2 * n), lanes) for n in places]
        if at_once == 1 or count % at_once:
            return [
                function.spread(function.load(function.offset(pointer, n)), lanes) for n in places
            ]
        loads = [
            function.load(function.offset(pointer, n), at_once, 4 * at_once)
            for n in places[::at_once]
        ]
        return [function.shuffle(each, each, [n] * lanes) for each in loads for n in range(at_once)]
