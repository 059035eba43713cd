"""Decides which nodes are stored, and groups the work into stages.

A stage is one loop over an image. It reads stored nodes and writes others; all between them stays
in registers. A node is stored if it is read from another place, or is too costly to compute twice.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Iterable, Iterator

from masktof_cam.compiler import limits
from masktof_cam.compiler.graph.nodes import (
    FENCE,
    Constant,
    Graph,
    Input,
    Map,
    Node,
    Product,
    Read,
    Stack,
)
from masktof_cam.compiler.targets import Target

_COST_OF_A_PRODUCT = 8  # in operations, beyond its multiplications
_COSTLY_OPERATORS = {"Div": 4, "Sqrt": 4, "Softsign": 6, "Sigmoid": 16, "Tanh": 18}


@dataclass(eq=False)
class Stage:
    scale: int
    channels: int  # that its loop runs over; 1 for a stage of single planes and stacks
    writes: list[Node] = field(default_factory=list)
    computes: list[Node] = field(default_factory=list)
    #: Each stored node that it reads, and the rows: below its own, in that node's pixels.
    reads: dict[Node, set[int]] = field(default_factory=dict)
    #: Reads of a product that it computes itself, from that product's input.
    deferred: set[Read] = field(default_factory=set)
    #: Channels of its product that it leaves to the stages that read them.
    skipped: set[int] = field(default_factory=set)

    @property
    def has_product(self) -> bool:
        return any(isinstance(node, Product) for node in self.computes)


@dataclass(frozen=True)
class Plan:
    inputs: list[Input]
    stages: list[Stage]
    outputs: dict[str, Node]


def border_of(node: Node) -> float:
    """What a stored node reads as beyond the image."""
    return float("-inf") if isinstance(node, Map) and node.operator == FENCE else 0.0


def walk(roots: Iterable[Node], stops: Iterable[Node] = ()) -> Iterator[Node]:
    """The roots and all that they are computed from, each once, but not `stops` or past a read."""
    seen, pending = set(stops), list(roots)
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            yield node
            pending += () if isinstance(node, Read) else node.inputs


def cost_of(nodes: Iterable[Node]) -> int:
    """Roughly, in operations for each channel of a pixel."""

    def own(node: Node) -> int:
        if isinstance(node, Product):
            return _COST_OF_A_PRODUCT + node.weights[0].size
        if isinstance(node, Map):
            return _COSTLY_OPERATORS.get(node.operator, 1)
        return int(isinstance(node, Read))

    return sum(map(own, nodes))


def _must_be_stored(graph: Graph, most_fused_channels: int) -> set[Node]:
    stored, pending = set(graph.outputs.values()), list(graph.outputs.values())
    seen, fused = set(pending), []
    while pending:
        node = pending.pop()
        if isinstance(node, Read):
            stored.add(node.source)
        elif isinstance(node, Product):
            # A product passes over its inputs once for each group of its outputs.
            for tap in node.inputs:
                if not isinstance(tap, Read) and node.channels > most_fused_channels:
                    stored.add(tap)
                else:
                    fused.append(tap)
        pending += [each for each in node.inputs if each not in seen]
        seen.update(node.inputs)
    stored.update([each for each in walk(fused, stored) if isinstance(each, Product)])
    return stored - set(graph.inputs)


def _is_plane(node: Node) -> bool:
    return node.channels == 1 or isinstance(node, Stack)


def _grouped(stored: Iterable[Node]) -> list[Stage]:
    """Planes of one size and level share a stage. A node with more channels has its own."""
    groups: dict[tuple[int, int, int], list[Node]] = {}
    for node in sorted(stored, key=lambda node: node.number):
        groups.setdefault(
            (node.level, -1 if _is_plane(node) else node.number, node.scale), []
        ).append(node)
    limits.at_most(len(groups), limits.MAX_STAGES, "stages")
    return [
        Stage(scale, 1 if number < 0 else nodes[0].channels, nodes)
        for (_, number, scale), nodes in sorted(groups.items())
    ]


def _shared_costly_nodes(stages: list[Stage], inputs: list[Input], storing_cost: int) -> set[Node]:
    shared: set[Node] = set()
    stored: set[Node] = set(inputs)
    computed: set[Node] = set()
    for stage in stages:
        own: set[Node] = set()
        pending = list(stage.writes)
        while pending:
            node = pending.pop()
            if node in own or node in stored or isinstance(node, (Read, Constant)):
                continue
            if node in computed and node.scale and cost_of(walk([node], stored)) > storing_cost:
                shared.add(node)
                stored.add(node)
            else:
                own.add(node)
                pending += node.inputs
        computed |= own
        stored.update(stage.writes)
    return shared


def _outside_branches(stage: Stage) -> set[Node]:
    """What every pixel needs: all that is not only in the first arm of a choice."""
    needed = set(stage.writes)
    for node in reversed(stage.computes):
        if node in needed and not isinstance(node, Read):
            is_choice = isinstance(node, Map) and node.operator == "Where"
            needed.update(node.inputs[::2] if is_choice else node.inputs)
    return needed


def _defer_planes(maker: Stage, stages: list[Stage]) -> None:
    """A plane of a transposed convolution that only branches read is computed inside them."""
    product = maker.writes[0]
    if not isinstance(product, Product) or product.inputs != tuple(maker.reads):
        return
    users = [(stage, node) for stage in stages for node in stage.computes if product in node.inputs]
    deferred, skipped = [], set(range(product.channels))
    for stage, node in users:
        if not (isinstance(node, Read) and node.is_unpacking and node.channels == 1):
            return
        if node in _outside_branches(stage):
            skipped -= set(range(node.first_channel, node.first_channel + 4))
        else:
            deferred.append((stage, node))
    if len(product.inputs) == 1 and len(skipped) < product.channels:
        maker.skipped = skipped
        for stage, node in deferred:
            stage.deferred.add(node)
            stage.reads.setdefault(product.inputs[0], set()).add(0)


def make_plan(graph: Graph, target: Target) -> Plan:
    stored = _must_be_stored(graph, target.most_fused_channels)
    stored |= _shared_costly_nodes(_grouped(stored), graph.inputs, target.storing_cost)
    stages = _grouped(stored)
    earlier: set[Node] = set(graph.inputs)
    for stage in stages:
        stage.computes = sorted(walk(stage.writes, earlier), key=lambda node: node.number)
        for node in stage.computes:
            if isinstance(node, Read):
                stage.reads.setdefault(node.source, set()).add(node.down)
            else:
                for source in filter(earlier.__contains__, node.inputs):
                    stage.reads.setdefault(source, set()).add(0)
        earlier.update(stage.writes)
    if target.lanes > 1:  # a GPU's threads would each load other weights
        for stage in stages:
            _defer_planes(stage, stages)
    used = {*graph.outputs.values(), *(node for stage in stages for node in stage.reads)}
    return Plan([node for node in graph.inputs if node in used], stages, graph.outputs)
