"""What one GPU thread does: each stage of its kernel, for each pixel of its block."""

from __future__ import annotations

import contextlib
import itertools
from typing import ContextManager, Mapping, NamedTuple

from masktof_cam.compiler.codegen.ir import FLOAT, HALF, Function, Value
from masktof_cam.compiler.codegen.stage import StageCode
from masktof_cam.compiler.graph.nodes import Node, Read
from masktof_cam.compiler.plan.kernels import Kernel, Plane
from masktof_cam.compiler.plan.layout import ChannelIndex, Layout, Weights
from masktof_cam.compiler.plan.stages import Stage
from masktof_cam.compiler.targets import Target


class Offset(NamedTuple):
    """From a thread's first pixel of a node."""

    down: int
    across: int


class Block:
    """The pixels that one thread loads and stores. What it has made itself needs no load."""

    def __init__(
        self,
        function: Function,
        kernel: Kernel,
        position: tuple[Value, Value],
        images: Mapping[Node, Value],
        layout: Layout,
    ) -> None:
        """`position` is the thread's y and x. `images` has each node's first pixel."""
        self.function, self.kernel, self._position, self._layout = (
            function,
            kernel,
            position,
            layout,
        )
        self._starts = {node: self._start(node, image) for node, image in images.items()}
        self.made: dict[tuple[Plane, Offset], Value] = {}

    def first_pixel(self, scale: int) -> list[Value]:
        """Its y and x, in an image of that scale."""
        doublings = self.kernel.scale.bit_length() - scale.bit_length()
        shift = "shl" if doublings > 0 else "ashr"
        return [
            self.function.binary(shift, each, abs(doublings)) if doublings else each
            for each in self._position
        ]

    def _start(self, node: Node, image: Value) -> Value:
        y, x = self.first_pixel(node.scale)
        return self.function.offset(
            image, self.function.binary("mul", y, self._layout.row(node)), x
        )

    def corner(self) -> Value:
        """Which of four the thread's pixel is, in a pixel of twice its scale."""
        function = self.function
        down, across = (function.binary("and", each, 1) for each in self._position)
        return function.binary("add", function.binary("shl", down, 1), across)

    def _address(self, node: Node, channel: ChannelIndex, at: Offset) -> tuple[Value, int]:
        """And its alignment in bytes, which lets LLVM join two pixels' accesses into one."""
        function, layout, start = self.function, self._layout, self._starts[node]
        lines = channel.counter and function.binary("mul nsw", channel.counter, layout.line(node))
        fixed = channel.offset * layout.line(node) + at.down * layout.row(node) + at.across
        is_even = node.scale < self.kernel.scale and at.across % 2 == 0
        size_bytes = 2 if start.element == HALF + "*" else 4
        return function.offset(start, lines or 0, fixed), size_bytes * (1 + is_even)

    def load(self, node: Node, channel: ChannelIndex, at: Offset) -> Value:
        channel = channel.folded()
        if not channel.counter and (key := (Plane(node, channel.offset), at)) in self.made:
            return self.made[key]
        address, align_bytes = self._address(node, channel, at)
        value = self.function.load(address, 1, align_bytes)
        return self.function.cast("fpext", value, FLOAT) if value.element == HALF else value

    def store(self, value: Value, node: Node, channel: ChannelIndex, at: Offset) -> None:
        channel = channel.folded()
        if not channel.counter:
            self.made[Plane(node, channel.offset), at] = value
            if Plane(node, channel.offset) not in self.kernel.stores:
                return
        address, align_bytes = self._address(node, channel, at)
        is_half = address.element == HALF + "*"
        value = self.function.cast("fptrunc", value, HALF) if is_half else value
        self.function.store(value, address, align_bytes)

    def emit(self, table: Value, weights: Weights, target: Target) -> None:
        for stage in self.kernel.stages:
            for at in itertools.product(range(self.kernel.scale // stage.scale), repeat=2):
                _PixelCode(self, Offset(*at), stage, table, weights, target).emit()


class _PixelCode(StageCode):
    def __init__(
        self, block: Block, at: Offset, stage: Stage, table: Value, weights: Weights, target: Target
    ) -> None:
        super().__init__(block.function, stage, table, weights, target)
        self._block, self._at = block, at

    def _each_column(self) -> ContextManager[None]:
        return contextlib.nullcontext()

    def _store(self, value: Value, node: Node, channel: ChannelIndex) -> None:
        self._block.store(value, node, channel, self._at)

    def _load(self, node: Node, channel: ChannelIndex) -> Value:
        return self._block.load(node, channel, self._at)

    def _read(self, node: Read, channel: ChannelIndex) -> Value:
        stride, (down, across) = node.scale // node.source.scale, self._at
        if node.is_unpacking:
            channel = self._unpacked(channel.folded())
        at = Offset(down * stride + node.down, across * stride + node.across)
        return self._block.load(node.source, channel.plus(node.first_channel), at)

    def _unpacked(self, channel: ChannelIndex) -> ChannelIndex:
        """The one of its four channels that holds this pixel."""
        function, block = self._function, self._block
        counter = channel.counter and function.binary("shl", channel.counter, 2)
        if self._stage.scale == block.kernel.scale:
            counter = function.binary("add", counter, block.corner()) if counter else block.corner()
        return ChannelIndex(counter, 4 * channel.offset + 2 * self._at.down + self._at.across)
