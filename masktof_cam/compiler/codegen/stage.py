"""The arithmetic of one stage, on any target. A subclass says where its pixels lie."""

from __future__ import annotations

import abc
import contextlib
from typing import ContextManager, Iterator

import numpy as np

from masktof_cam.compiler.codegen.arithmetic import Arithmetic
from masktof_cam.compiler.codegen.ir import FLOAT, Function, Value, constant
from masktof_cam.compiler.codegen.products import Group, GroupSums, channel_groups
from masktof_cam.compiler.graph.nodes import Constant, Map, Node, Product, Read, Stack
from masktof_cam.compiler.plan.layout import ChannelIndex, Weights
from masktof_cam.compiler.plan.stages import Stage, cost_of, walk
from masktof_cam.compiler.targets import Target

#: A choice whose first arm costs more operations than this is skipped where no lane takes it.
_WORTH_A_BRANCH = 20
ONLY_CHANNEL = ChannelIndex(None, 0)


def lanes_of(stage: Stage, target: Target) -> int:
    return target.product_lanes if stage.has_product else target.lanes


class StageCode(abc.ABC):
    def __init__(
        self, function: Function, stage: Stage, table: Value, weights: Weights, target: Target
    ) -> None:
        """`table` is the address that `weights` will have."""
        self._function, self._stage, self._target = function, stage, target
        self._table, self._weights = table, weights
        self._arithmetic = Arithmetic(function, target)
        self._lanes = lanes_of(stage, target)
        self._sums = GroupSums(function, table, weights, target, self._lanes)
        #: The channels of the loop that is being written. Its step is computed together.
        self._run = range(1)
        self._values: dict[tuple[Node, ChannelIndex], Value] = {}

    @abc.abstractmethod
    def _each_column(self) -> ContextManager[object]:
        """What is written inside it runs for each of the stage's pixels."""

    @abc.abstractmethod
    def _load(self, node: Node, channel: ChannelIndex) -> Value:
        """A stored node, at the stage's own pixel."""

    @abc.abstractmethod
    def _read(self, node: Read, channel: ChannelIndex) -> Value: ...

    @abc.abstractmethod
    def _store(self, value: Value, node: Node, channel: ChannelIndex) -> None: ...

    def emit(self) -> None:
        stage, function = self._stage, self._function
        if stage.channels == 1:
            with self._each_column():
                for node in stage.writes:
                    for n, plane in enumerate(node.inputs if isinstance(node, Stack) else [node]):
                        self._store(self._number(plane, ONLY_CHANNEL), node, ONLY_CHANNEL.plus(n))
        elif stage.has_product:
            with self._each_column():
                for run in channel_groups(stage, self._target):
                    self._emit_groups(stage.writes[0], run)
        else:  # one channel at a time, so that its weights stay in registers
            with function.loop(0, stage.channels) as loop:
                channel = ChannelIndex(loop.index, 0)
                for node in stage.computes:
                    if isinstance(node, Constant):
                        self._value(node, channel)
                with self._each_column():
                    self._store(self._number(stage.writes[0], channel), stage.writes[0], channel)

    def _emit_groups(self, node: Node, run: range) -> None:
        self._run = run
        with self._scope(), self._function.loop(run.start, run.stop, run.step) as loop:
            for n in range(run.step):
                channel = ChannelIndex(loop.index, n)
                self._store(self._number(node, channel), node, channel)

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        """Values from inside a loop or a branch cannot be used after it."""
        known = dict(self._values)
        yield
        self._values = known

    def _number(self, node: Node, channel: ChannelIndex) -> Value:
        return self._arithmetic.number(self._value(node, channel))

    def _value(self, node: Node, channel: ChannelIndex) -> Value:
        key = node, (ONLY_CHANNEL if node.channels == 1 else channel)
        if key not in self._values:
            value = self._compute(*key)
            self._values[key] = value
        return self._values[key]

    def _compute(self, node: Node, channel: ChannelIndex) -> Value:
        if node in self._stage.reads:
            return self._load(node, channel)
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
        address = function.offset(self._table, channel.counter or 0, first + channel.offset)
        return function.spread(function.load(address), self._lanes)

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
        no = self._number(node.inputs[2], channel)
        with self._scope(), function.only_if(function.is_any(test), [no]) as chosen:
            chosen[0] = arithmetic.apply("Where", test, self._value(node.inputs[1], channel), no)
        return chosen[0]

    def _product(self, node: Product, channel: ChannelIndex) -> Value:
        """Computes a whole group of outputs."""
        group = Group(node, self._run if node.channels > 1 else range(1), channel.counter)
        with self._scope():
            totals = self._totals(group)
        for n, total in enumerate(totals):
            self._values[node, ChannelIndex(channel.counter, n)] = total
        return totals[channel.offset]

    def _totals(self, group: Group) -> list[Value]:
        return self._sums.by_taps(group, self._number)
