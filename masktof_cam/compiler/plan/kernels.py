"""Joins stages into GPU kernels, so that what passes between them stays in registers.

A kernel's thread makes one pixel of its coarsest stage, and so a 2 x 2 block of any finer one.
Stages can share a kernel if none reads another's result from outside the thread's block.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Iterable, Iterator, NamedTuple

from masktof_cam.compiler.graph.nodes import Node, Read
from masktof_cam.compiler.plan.stages import Plan, Stage, cost_of
from masktof_cam.compiler.targets import Target

#: In operations for each thread. A longer kernel needs so many registers that few threads run.
_MOST_COST = 2500


class Plane(NamedTuple):
    node: Node
    channel: int


@dataclass(frozen=True)
class Kernel:
    stages: tuple[Stage, ...]
    loads: frozenset[Plane]
    stores: frozenset[Plane]  # those that a later kernel loads, and the outputs

    @property
    def scale(self) -> int:
        return max(stage.scale for stage in self.stages)

    @property
    def nodes(self) -> list[Node]:
        """All that it loads or stores."""
        return sorted({node for node, _ in self.loads | self.stores}, key=lambda node: node.number)


def _planes_of(nodes: Iterable[Node]) -> set[Plane]:
    return {Plane(node, channel) for node in nodes for channel in range(node.channels)}


def _planes_read(stage: Stage) -> set[Plane]:
    planes = set()
    for node in stage.computes:
        if isinstance(node, Read):
            count = node.channels * (4 if node.is_unpacking else 1)
            planes |= {Plane(node.source, node.first_channel + n) for n in range(count)}
        else:
            planes |= _planes_of(each for each in node.inputs if each in stage.reads)
    return planes


def _has_no_loop(stage: Stage, target: Target) -> bool:
    """Only then is each value's channel known when the kernel is written."""
    is_one_group = stage.channels == 1 or (stage.has_product and stage.channels <= target.most_sums)
    return is_one_group and (target.unrolls_products or not stage.has_product)


def _cost(stage: Stage) -> int:
    """Of one pixel. A tap of a product is computed for each of its own channels."""
    return sum(cost_of([node]) * node.channels for node in stage.computes)


def _is_in_block(read: Read) -> bool:
    side_px = max(1, read.scale // read.source.scale)
    return 0 <= read.down < side_px and 0 <= read.across < side_px


def _may_share_a_kernel(stages: frozenset[Stage], target: Target) -> bool:
    scale, written = max(each.scale for each in stages), {n for s in stages for n in s.writes}
    reads = (node for stage in stages for node in stage.computes if isinstance(node, Read))
    return (
        all(_has_no_loop(stage, target) and 2 * stage.scale >= scale for stage in stages)
        and all(_is_in_block(read) for read in reads if read.source in written)
        and sum(_cost(stage) * (scale // stage.scale) ** 2 for stage in stages) <= _MOST_COST
    )


def _in_order(groups: list[frozenset[Stage]]) -> Iterator[frozenset[Stage]]:
    """Each after those that it reads. Any that wait for each other are left out."""
    writers = {node: group for group in groups for stage in group for node in stage.writes}
    waits = {
        group: {writers.get(node, group) for stage in group for node in stage.reads} - {group}
        for group in groups
    }
    while ready := next(
        (group for group, others in waits.items() if not others & set(waits)), None
    ):
        del waits[ready]
        yield ready


def _joined(stages: list[Stage], target: Target) -> list[frozenset[Stage]]:
    """Greedily, starting with the two stages between which most values pass."""
    read = {stage: _planes_read(stage) for stage in stages}
    passed = {
        (maker, user): sum(node in maker.writes for node, _ in read[user]) / maker.scale**2
        for maker, user in itertools.combinations(stages, 2)
    }
    groups = [frozenset([stage]) for stage in stages]
    for pair in sorted(filter(passed.get, passed), key=passed.__getitem__, reverse=True):
        both = frozenset(stage for group in groups if not group.isdisjoint(pair) for stage in group)
        if both not in groups and _may_share_a_kernel(both, target):
            tried = [*dict.fromkeys(both if group <= both else group for group in groups)]
            if len(ordered := [*_in_order(tried)]) == len(tried):
                groups = ordered
    return groups


def plan_kernels(plan: Plan, target: Target) -> list[Kernel]:
    """In the order in which they run."""
    kernels, needed = [], _planes_of(plan.outputs.values())
    for group in reversed(_joined(plan.stages, target)):
        stages = tuple(stage for stage in plan.stages if stage in group)
        written = _planes_of(node for stage in stages for node in stage.writes)
        loads = {plane for stage in stages for plane in _planes_read(stage)} - written
        kernels.append(Kernel(stages, frozenset(loads), frozenset(written & needed)))
        needed |= loads
    return kernels[::-1]
