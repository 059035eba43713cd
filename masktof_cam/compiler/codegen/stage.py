"""The instructions of one stage for one row, on any target."""

from __future__ import annotations

import contextlib
import functools
from typing import Callable, ContextManager, Iterator, Mapping, NamedTuple

import numpy as np

from masktof_cam.compiler.codegen.arithmetic import Arithmetic
from masktof_cam.compiler.codegen.ir import FLOAT, Function, Value, constant
from masktof_cam.compiler.codegen.products import Group, GroupSums, channel_groups, has_paired_taps
from masktof_cam.compiler.graph.nodes import Constant, Map, Node, Product, Read, Stack
from masktof_cam.compiler.plan.layout import ChannelIndex, Layout, Weights
from masktof_cam.compiler.plan.stages import Stage, cost_of, walk
from masktof_cam.compiler.targets import Target

#: A choice whose first arm costs more operations than this is skipped where no lane takes it.
_WORTH_A_BRANCH = 20


_ONLY = ChannelIndex(None, 0)


class Place(NamedTuple):
    """Where a stage runs."""

    y: Value
    weights: Value
    #: For each stored node and row below the stage's own, the first pixel of its first channel.
    rows: Mapping[tuple[Node, int], Value]
    #: Gives each first column in turn, for a number of lanes.
    columns: Callable[[int], ContextManager[Value]]


def source_row(function: Function, y: Value, stage: Stage, node: Node, down: int) -> Value:
    if node.scale != stage.scale:
        y = function.binary("shl" if node.scale < stage.scale else "ashr", y, 1)
    return function.binary("add", y, down)


def lanes_of(stage: Stage, target: Target) -> int:
    return target.product_lanes if stage.has_product else target.lanes


class StageCode:
    def __init__(
        self,
        function: Function,
        stage: Stage,
        place: Place,
        layout: Layout,
        weights: Weights,
        target: Target,
    ) -> None:
        self._function, self._stage, self._place = function, stage, place
        self._layout, self._weights, self._target = layout, weights, target
        self._arithmetic = Arithmetic(function, target)
        self._lanes = lanes_of(stage, target)
        #: The channels of the loop that is being written. Its step is computed together.
        self._run = range(1)
        self._values: dict[tuple[Node, ChannelIndex], Value] = {}
        self._x = constant(0)

    def emit(self) -> None:
        stage, function = self._stage, self._function
        if stage.channels == 1:
            with self._place.columns(self._lanes) as self._x:
                for node in stage.writes:
                    for n, plane in enumerate(node.inputs if isinstance(node, Stack) else [node]):
                        self._store(self._value(plane, _ONLY), node, _ONLY.plus(n))
        elif stage.has_product:
            with self._place.columns(self._lanes) as self._x:
                for run in channel_groups(stage, self._target):
                    self._emit_groups(stage.writes[0], run)
        else:  # one channel at a time, so that its weights stay in registers
            with function.loop(0, stage.channels) as loop:
                channel = ChannelIndex(loop.index, 0)
                for node in stage.computes:
                    if isinstance(node, Constant):
                        self._value(node, channel)
                with self._place.columns(self._lanes) as self._x:
                    self._store(self._value(stage.writes[0], channel), stage.writes[0], channel)

    def _emit_groups(self, node: Node, run: range) -> None:
        self._run = run
        with self._scope(), self._function.loop(run.start, run.stop, run.step) as loop:
            for n in range(run.step):
                channel = ChannelIndex(loop.index, n)
                self._store(self._value(node, channel), node, channel)

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        """Values from inside a loop or a branch cannot be used after it."""
        known = dict(self._values)
        yield
        self._values = known

    def _address(
        self, node: Node, down: int, channel: ChannelIndex, x: Value, across: int = 0
    ) -> Value:
        function, line = self._function, self._layout.line(node)
        lines = function.binary("mul nsw", channel.counter, line) if channel.counter else 0
        return function.offset(
            self._place.rows[node, down], lines, x, channel.offset * line + across
        )

    def _store(self, value: Value, node: Node, channel: ChannelIndex) -> None:
        self._function.store_float(
            self._arithmetic.number(value), self._address(node, 0, channel, self._x)
        )

    def _value(self, node: Node, channel: ChannelIndex) -> Value:
        key = node, (_ONLY if node.channels == 1 else channel)
        if key not in self._values:
            value = self._compute(*key)
            self._values[key] = value
        return self._values[key]

    def _compute(self, node: Node, channel: ChannelIndex) -> Value:
        if node in self._stage.reads:
            return self._function.load_float(self._address(node, 0, channel, self._x), self._lanes)
        if isinstance(node, Constant):
            return self._constant(node, channel)
        if isinstance(node, Read):
            return self._read(node, channel)
        if isinstance(node, Product):
            return self._product(node, channel)
        assert isinstance(node, Map)
        if node.operator == "Where" and self._is_worth_a_branch(node):
            return self._choice(node, channel)
        inputs = []
        for each in node.inputs:
            inputs.append(self._value(each, channel))
        return self._arithmetic.apply(node.operator, *inputs)

    def _constant(self, node: Constant, channel: ChannelIndex) -> Value:
        if node.channels == 1:
            return constant(node.values[0], FLOAT, self._lanes)
        function, first = self._function, self._weights.place(node, np.array(node.values))
        address = function.offset(self._place.weights, channel.counter or 0, first + channel.offset)
        return function.spread(function.load(address), self._lanes)

    def _read(self, node: Read, channel: ChannelIndex) -> Value:
        function, source, lanes = self._function, node.source, self._lanes
        if node in self._stage.deferred:
            (tap,) = source.inputs
            enlarged = Read((tap,), tap.channels, node.scale, 0, 0, 0, is_unpacking=False)
            return self._sums().by_places(
                node, self._place.y, lambda n: self._enlarged(enlarged, _ONLY.plus(n))
            )
        if node.scale < source.scale:
            return self._enlarged(node, channel)
        if node.scale > source.scale:
            return self._every_other(node, channel)
        channel = channel.plus(node.first_channel)
        return function.load_float(
            self._address(source, node.down, channel, self._x, node.across), lanes
        )

    def _strided_address(self, node: Read, channel: ChannelIndex, past_px: int) -> Value:
        """In the source, which has twice the pixels."""
        x, channel = self._function.binary("shl", self._x, 1), channel.plus(node.first_channel)
        return self._address(node.source, node.down, channel, x, node.across + past_px)

    def _every_other(self, node: Read, channel: ChannelIndex) -> Value:
        function, lanes = self._function, self._lanes
        if lanes == 1:
            return function.load_float(self._strided_address(node, channel, 0))
        odd = node.across % 2
        both = function.load(self._strided_address(node, channel, -odd), 2 * lanes)
        return function.shuffle(both, both, range(odd, 2 * lanes, 2))

    def _enlarged(self, node: Read, channel: ChannelIndex) -> Value:
        function, lanes, line = self._function, self._lanes, self._layout.line(node.source)
        if node.is_unpacking:
            channel = ChannelIndex(
                channel.counter and function.binary("shl", channel.counter, 2), 4 * channel.offset
            )
        x = function.binary("ashr", self._x, 1)
        if node.is_unpacking:
            x = function.binary(
                "add", x, function.binary("mul", function.binary("and", self._place.y, 1), 2 * line)
            )
            if lanes == 1:
                x = function.binary(
                    "add", x, function.binary("mul", function.binary("and", self._x, 1), line)
                )
        even = self._address(node.source, 0, channel.plus(node.first_channel), x)
        if lanes == 1:
            return function.load_float(even)
        if self._target.shuffles_slowly and not node.is_unpacking:
            # Loading into 64 bits spaces the pixels out, so no shuffle crosses a vector's middle.
            words = function.cast("bitcast", function.load(even, lanes // 2), "i32")
            spaced = function.cast("bitcast", function.cast("zext", words, "i64"), FLOAT, lanes)
            return function.shuffle(spaced, spaced, (lane // 2 * 2 for lane in range(lanes)))
        odd = function.offset(even, line if node.is_unpacking else 0)
        # Whole vectors, of which half is used, let one instruction do the shuffle.
        to_odd = lanes if node.is_unpacking else 0
        places = (lane // 2 + lane % 2 * to_odd for lane in range(lanes))
        return function.shuffle(function.load(even, lanes), function.load(odd, lanes), places)

    def _is_worth_a_branch(self, node: Map) -> bool:
        known = [*self._stage.reads, *(each for each, _ in self._values)]
        return (
            node.channels == 1
            and cost_of(walk([node.inputs[1]], [*known, *walk(node.inputs[::2], known)]))
            > _WORTH_A_BRANCH
        )

    def _choice(self, node: Map, channel: ChannelIndex) -> Value:
        function, arithmetic = self._function, self._arithmetic
        test = arithmetic.truth(self._value(node.inputs[0], channel))
        no = arithmetic.number(self._value(node.inputs[2], channel))
        with self._scope(), function.only_if(function.is_any(test), [no]) as chosen:
            chosen[0] = arithmetic.apply("Where", test, self._value(node.inputs[1], channel), no)
        return chosen[0]

    def _sums(self) -> GroupSums:
        table = self._place.weights
        return GroupSums(self._function, table, self._weights, self._target, self._lanes)

    def _product(self, node: Product, channel: ChannelIndex) -> Value:
        """Computes a whole group of outputs."""
        function, lanes = self._function, self._lanes
        sums = self._sums()

        def one_tap(tap: Node, source: ChannelIndex) -> Value:
            return self._arithmetic.number(self._value(tap, source))

        def both_taps(half: int, left: Node, source: ChannelIndex) -> Value:
            assert isinstance(left, Read)
            return function.load(self._strided_address(left, source, half * lanes), lanes)

        group = Group(node, self._run if node.channels > 1 else range(1), channel.counter)
        with self._scope():
            if self._target.shuffles_slowly and has_paired_taps(node):
                totals = sums.by_pairs(group, *(functools.partial(both_taps, n) for n in (0, 1)))
            else:
                totals = sums.by_taps(group, one_tap)
        for n, total in enumerate(totals):
            self._values[node, ChannelIndex(channel.counter, n)] = total
        return totals[channel.offset]
