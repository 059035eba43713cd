"""One stage for one row on a CPU, a vector of pixels at a time."""

from __future__ import annotations

import contextlib
import functools
from typing import Callable, ContextManager, Iterator, Mapping, NamedTuple

from masktof_cam.compiler.codegen.ir import FLOAT, Function, Value, constant
from masktof_cam.compiler.codegen.products import Group, has_paired_taps
from masktof_cam.compiler.codegen.stage import ONLY_CHANNEL, StageCode
from masktof_cam.compiler.graph.nodes import Node, Read
from masktof_cam.compiler.plan.layout import MARGIN, ChannelIndex, Layout, Weights
from masktof_cam.compiler.plan.stages import Stage
from masktof_cam.compiler.targets import Target


class Place(NamedTuple):
    """Where a stage runs."""

    y: Value
    weights: Value
    #: For each stored node and row below the stage's own, the first pixel of its first channel.
    rows: Mapping[tuple[Node, int], Value]
    #: Gives each first column in turn, for a number of lanes.
    columns: Callable[[int], ContextManager[Value]]


class RowCode(StageCode):
    def __init__(
        self,
        function: Function,
        stage: Stage,
        place: Place,
        layout: Layout,
        weights: Weights,
        target: Target,
    ) -> None:
        super().__init__(function, stage, place.weights, weights, target)
        self._place, self._layout, self._x = place, layout, constant(0)

    @contextlib.contextmanager
    def _each_column(self) -> Iterator[None]:
        with self._place.columns(self._lanes) as self._x:
            yield

    def _address(
        self, node: Node, down: int, channel: ChannelIndex, x: Value, across: int = 0
    ) -> Value:
        function, line = self._function, self._layout.line(node)
        lines = function.binary("mul nsw", channel.counter, line) if channel.counter else 0
        return function.offset(
            self._place.rows[node, down], lines, x, channel.offset * line + across
        )

    def _store(self, value: Value, node: Node, channel: ChannelIndex) -> None:
        self._function.store(value, self._address(node, 0, channel, self._x))

    def _load(self, node: Node, channel: ChannelIndex) -> Value:
        return self._function.load(self._address(node, 0, channel, self._x), self._lanes)

    def _read(self, node: Read, channel: ChannelIndex) -> Value:
        source = node.source
        if node in self._stage.deferred:
            (tap,) = source.inputs
            enlarged = Read((tap,), tap.channels, node.scale, 0, 0, 0, is_unpacking=False)
            return self._sums.by_places(
                node, self._place.y, lambda n: self._enlarged(enlarged, ONLY_CHANNEL.plus(n))
            )
        if node.scale < source.scale:
            return self._enlarged(node, channel)
        if node.scale > source.scale:
            return self._every_other(node, channel)
        return self._shifted(node, channel.plus(node.first_channel))

    def _shifted(self, node: Read, channel: ChannelIndex) -> Value:
        function, lanes = self._function, self._lanes

        def loaded(across: int) -> Value:
            address = self._address(node.source, node.down, channel, self._x, across)
            return function.load(address, lanes)

        # A product uses each load many times, and a shuffle would take a multiplication's turn.
        if not (self._target.aligns_loads and node.across) or self._stage.has_product:
            return loaded(node.across)
        assert lanes <= MARGIN  # so the vector on either side lies within the line
        left, skipped = divmod(node.across, lanes)
        both = loaded(left * lanes), loaded((left + 1) * lanes)
        return function.shuffle(*both, range(skipped, skipped + lanes))

    def _strided_address(self, node: Read, channel: ChannelIndex, past_px: int) -> Value:
        """In the source, which has twice the pixels."""
        x, channel = self._function.binary("shl", self._x, 1), channel.plus(node.first_channel)
        return self._address(node.source, node.down, channel, x, node.across + past_px)

    def _every_other(self, node: Read, channel: ChannelIndex) -> Value:
        function, lanes, odd = self._function, self._lanes, node.across % 2
        both = function.load(self._strided_address(node, channel, -odd), 2 * lanes)
        return function.shuffle(both, both, range(odd, 2 * lanes, 2))

    def _enlarged(self, node: Read, channel: ChannelIndex) -> Value:
        function, lanes, line = self._function, self._lanes, self._layout.line(node.source)
        x = function.binary("ashr", self._x, 1)
        if node.is_unpacking:
            channel = ChannelIndex(
                channel.counter and function.binary("shl", channel.counter, 2), 4 * channel.offset
            )
            is_odd_row = function.binary("and", self._place.y, 1)
            x = function.binary("add", x, function.binary("mul", is_odd_row, 2 * line))
        even = self._address(node.source, 0, channel.plus(node.first_channel), x)
        if self._target.shuffles_slowly and not node.is_unpacking:
            # Loading into 64 bits spaces the pixels out, so no shuffle crosses a vector's middle.
            words = function.cast("bitcast", function.load(even, lanes // 2), "i32")
            spaced = function.cast("bitcast", function.cast("zext", words, "i64"), FLOAT, lanes)
            return function.shuffle(spaced, spaced, [lane // 2 * 2 for lane in range(lanes)])
        odd = function.offset(even, line if node.is_unpacking else 0)
        # Whole vectors, of which half is used, let one instruction do the shuffle.
        to_odd = lanes if node.is_unpacking else 0
        places = [lane // 2 + lane % 2 * to_odd for lane in range(lanes)]
        return function.shuffle(function.load(even, lanes), function.load(odd, lanes), places)

    def _totals(self, group: Group) -> list[Value]:
        if not (self._target.shuffles_slowly and has_paired_taps(group.node)):
            return super()._totals(group)

        def both_taps(half: int, left: Node, source: ChannelIndex) -> Value:
            assert isinstance(left, Read)
            address = self._strided_address(left, source, half * self._lanes)
            return self._function.load(address, self._lanes)

        return self._sums.by_pairs(group, *(functools.partial(both_taps, n) for n in (0, 1)))
