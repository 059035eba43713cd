"""The compiler's own graph. A node is an image of one or more channels."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Sequence, TypeVar

import numpy as np

from masktof_cam.compiler import limits
from masktof_cam.compiler.limits import at_most, require

#: A copy that reads as minus infinity beyond the border, for pooling. All else reads as 0 there.
FENCE = "Fence"
#: The operators of a `Map`.
INPUT_COUNTS = {
    **dict.fromkeys(["Abs", "Exp", "Neg", "Not", "Relu", "Sigmoid", "Softsign", "Sqrt", "Tanh"], 1),
    **dict.fromkeys(["Add", "Sub", "Mul", "Div", "Max", "Min", "And", "Or"], 2),
    **dict.fromkeys(["Greater", "GreaterOrEqual", "Less", "LessOrEqual"], 2),
    "Where": 3,
}


@dataclass(eq=False)
class Node:
    inputs: tuple[Node, ...] = field(repr=False)  # or a shared node is printed once for each path
    channels: int
    scale: int  # 1 at full size, 2 at half size, and so on; 0 if it is the same everywhere
    #: Its place in the graph, which is after its inputs'.
    number: int = field(init=False)
    #: How many stages must run before its own, one after another.
    level: int = field(init=False)
    chain: int = field(init=False)
    is_never_negative: bool = field(init=False)


@dataclass(eq=False)
class Input(Node):
    name: str
    is_fixed: bool = False  # the same in every frame
    #: If there is one, its channels are this matrix times those of the image that is given.
    matrix: np.ndarray | None = field(default=None, repr=False)


@dataclass(eq=False)
class Constant(Node):
    values: tuple[float, ...]  # one for each channel


@dataclass(eq=False)
class Map(Node):
    """An operator on each value alone. An input of one channel serves all."""

    operator: str


@dataclass(eq=False)
class Stack(Node):
    """Single channels, stored side by side so that a loop can run over them."""


@dataclass(eq=False)
class Read(Node):
    """Some channels of a stored node, from another place or size.

    At twice the source's scale, (y, x) reads (2y + down, 2x + across). At half of it, (y, x) reads
    (y // 2, x // 2); if `is_unpacking`, from one of four channels by its place in that 2 x 2 block.
    """

    first_channel: int
    down: int
    across: int
    is_unpacking: bool

    @property
    def source(self) -> Node:
        return self.inputs[0]


@dataclass(eq=False)
class Product(Node):
    """A matrix times the channels of its inputs, which are the taps of one convolution."""

    weights: np.ndarray = field(repr=False)  # output channels x input channels x inputs
    bias: np.ndarray = field(repr=False)


def _is_never_negative(node: Node) -> bool:
    """False where that is not known."""
    inputs = [each.is_never_negative for each in node.inputs]
    if isinstance(node, Constant):
        return not np.signbit(node.values).any()
    if not isinstance(node, Map):
        return isinstance(node, (Read, Stack)) and all(inputs)
    if node.operator in ("Add", "Mul", "Div", "Min", "Where"):
        return all(inputs[-2:])
    return any(inputs) if node.operator == "Max" else node.operator in ("Abs", "Relu")


_Kind = TypeVar("_Kind", bound=Node)


class Graph:
    """Makes nodes, each only once, and holds every one of them to the limits."""

    def __init__(self) -> None:
        self.inputs: list[Input] = []
        self.outputs: dict[str, Node] = {}
        self._made: dict[Any, Any] = {}
        self._weight_count = 0

    def _add(self, node: _Kind, *details: object) -> _Kind:
        key = type(node), node.inputs, node.channels, node.scale, details
        if key in self._made:
            return self._made[key]
        require(node.channels > 0, "the graph has an empty tensor")
        at_most(node.channels, limits.MAX_CHANNELS, "channels")
        at_most(node.scale, limits.MAX_SCALE, "pixels to a side of its coarsest block")
        at_most(len(self._made) + 1, limits.MAX_NODES, "nodes")
        is_read = isinstance(node, Read)
        node.number = len(self._made)
        # A level's single planes come first, so one that is made of many channels takes the next.
        waits = is_read or (isinstance(node, Product) and node.channels == 1)
        node.level = max((each.level for each in node.inputs), default=0) + waits
        node.chain = 0 if is_read else max((each.chain for each in node.inputs), default=0) + 1
        node.is_never_negative = _is_never_negative(node)
        at_most(node.chain, limits.MAX_CHAIN, "operators in a row")
        self._made[key] = node
        return node

    def input(self, name: str, channels: int, scale: int, is_fixed: bool = False) -> Node:
        require(scale in (1, 2, 4, 8, 16), f"the input {name!r} has an odd size")
        self.inputs.append(self._add(Input((), channels, scale, name, is_fixed), name))
        return self.inputs[-1]

    def constant(self, values: Sequence[float] | np.ndarray) -> Node:
        floats = np.asarray(values, np.float32)
        require(not np.isnan(floats).any(), "a constant of the graph is not a number")
        at_most(len(floats), limits.MAX_CHANNELS, "channels")
        return self._add(Constant((), len(floats), 0, tuple(floats.tolist())), floats.tobytes())

    def map(self, operator: str, *inputs: Node) -> Node:
        channels, scale = max(each.channels for each in inputs), max(each.scale for each in inputs)
        require(
            all(each.channels in (1, channels) and each.scale in (0, scale) for each in inputs),
            f"the inputs of a {operator} differ in shape",
        )
        return self._add(Map(inputs, channels, scale, operator), operator)

    def fold(self, operator: str, inputs: Sequence[Node]) -> Node:
        result = inputs[0]
        for each in inputs[1:]:
            result = self.map(operator, result, each)
        return result

    def stack(self, parts: Sequence[Node]) -> Node:
        at_most(sum(part.channels for part in parts), limits.MAX_CHANNELS, "channels")
        planes = tuple(self.pick(part, n, 1) for part in parts for n in range(part.channels))
        require(len({plane.scale for plane in planes}) == 1, "joined images differ in size")
        if len(planes) == 1:
            return planes[0]
        stack = self._add(Stack(planes, len(planes), planes[0].scale))
        return self._read(stack, stack.channels, stack.scale, 0, 0, 0, False)

    def pick(self, source: Node, first: int, count: int) -> Node:
        require(0 <= first < first + count <= source.channels, "a range of channels is outside")
        if count == source.channels:
            return source
        if isinstance(source, Read):  # the same place of other channels
            first = source.first_channel + first * (4 if source.is_unpacking else 1)
            place = source.down, source.across, source.is_unpacking
            return self._read(source.source, count, source.scale, first, *place)
        return self._read(source, count, source.scale, first, 0, 0, False)

    def shift(self, source: Node, down: int, across: int, stride: int = 1) -> Node:
        require(stride in (1, 2), f"a stride is {stride}")
        if (down, across, stride) == (0, 0, 1):
            return source
        return self._read(source, source.channels, source.scale * stride, 0, down, across, False)

    def enlarge(self, source: Node, is_unpacking: bool) -> Node:
        """To twice the size."""
        require(source.scale > 1, "an image is larger than the frame")
        require(not is_unpacking or source.channels % 4 == 0, "channels do not fill 2 x 2 blocks")
        channels = source.channels // (4 if is_unpacking else 1)
        return self._read(source, channels, source.scale // 2, 0, 0, 0, is_unpacking)

    def _read(
        self,
        source: Node,
        channels: int,
        scale: int,
        first: int,
        down: int,
        across: int,
        unpacks: bool,
    ) -> Node:
        require(source.scale, "a constant is used as an image")
        at_most(max(abs(down), abs(across)), limits.MAX_REACH_PX, "pixels of reach")
        if (
            isinstance(source, Read)
            and source.scale == source.source.scale
            and not (source.down or source.across)
        ):
            first += source.first_channel  # it only picked channels
            source = source.source
        details = first, down, across, unpacks
        return self._add(Read((source,), channels, scale, *details), *details)

    def _take_weights(self, taps: Sequence[Node], weights: np.ndarray, bias: np.ndarray) -> None:
        require(
            weights.shape == (len(bias), taps[0].channels, len(taps)) and taps[0].scale,
            "a convolution's weights do not fit its input",
        )
        require(np.isfinite(weights).all() and np.isfinite(bias).all(), "a weight is not finite")
        self._weight_count += weights.size
        at_most(self._weight_count, limits.MAX_WEIGHTS, "weights")

    def product(self, taps: Sequence[Node], weights: np.ndarray, bias: np.ndarray) -> Node:
        self._take_weights(taps, weights, bias)
        return self._add(
            Product(tuple(taps), len(bias), taps[0].scale, weights, bias), len(self._made)
        )

    def may_fix_product(self, source: Input) -> bool:
        """Such a product is kept for a whole frame, so one for each input will do."""
        return source.is_fixed and sum(each.name == source.name for each in self.inputs) == 1

    def fixed_product(self, source: Input, weights: np.ndarray, bias: np.ndarray) -> Node:
        """Of a fixed input, so that it is done once and not in every frame."""
        self._take_weights([source], weights, bias)
        ready = Input((), len(bias), source.scale, source.name, True, weights[..., 0])
        self.inputs.append(self._add(ready, len(self._made)))
        return self.map("Add", ready, self.constant(bias))


def is_fixed(node: Node) -> bool:
    return isinstance(node, Input) and node.is_fixed
