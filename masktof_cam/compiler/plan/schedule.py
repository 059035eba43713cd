"""Streams a plan through a CPU's cache, row by row.

All stages advance together, each just far enough ahead of those that read it. So a stored node
needs only a ring of a few rows. Time counts full-size rows: a stage makes its row y at the time
y * scale - lead. A fixed input needs no ring, as it is read where it lies.
"""

from __future__ import annotations

from typing import Iterator

from masktof_cam.compiler import limits
from masktof_cam.compiler.graph.nodes import Node, is_fixed
from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.plan.stages import Plan, Stage


class Schedule:
    def __init__(self, plan: Plan, layout: Layout) -> None:
        #: The plan's stages, after one that fetches each input and before one that delivers.
        self.stages = [
            *(Stage(node.scale, node.channels, [node]) for node in plan.inputs),
            *plan.stages,
            Stage(1, 1, reads={node: {0} for node in plan.outputs.values()}),
        ]
        self.writers = {node: stage for stage in self.stages for node in stage.writes}
        self.leads = dict.fromkeys(self.stages, 0)
        for stage in reversed(self.stages):
            for node, rows in stage.reads.items():
                writer = self.writers[node]
                self.leads[writer] = max(
                    self.leads[writer], self.leads[stage] + max(rows) * node.scale
                )
        self.ring_rows = dict.fromkeys(self.writers, 1)
        for stage in self.stages:
            for node, rows in stage.reads.items():
                ahead = (
                    self.leads[self.writers[node]]
                    - self.leads[stage]
                    + max(node.scale - stage.scale, 0)
                )
                self.ring_rows[node] = max(
                    self.ring_rows[node], ahead // node.scale - min(rows) + 1
                )
        for node in filter(is_fixed, plan.inputs):
            del self.ring_rows[node]
        #: Where each ring starts in a thread's memory. One row of its border value follows it.
        self.starts: dict[Node, int] = {}
        self.size = 0
        for node, count in self.ring_rows.items():
            self.starts[node] = self.size
            self.size += (count + 1) * layout.row(node)
        limits.at_most(4 * self.size, limits.MAX_CPU_BYTES, "bytes for its rows")

    @staticmethod
    def rows_read(stage: Stage, own: range, height: int) -> Iterator[tuple[Node, range]]:
        """Of each node, within the image, for a stage to make some rows of its own."""
        for node, rows in stage.reads.items() if own else ():
            first = max(own[0] * stage.scale // node.scale + min(rows), 0)
            stop = min(own[-1] * stage.scale // node.scale + max(rows) + 1, height // node.scale)
            if first < stop:
                yield node, range(first, stop)

    def rows_for(self, wanted: range, height: int) -> list[range]:
        """The rows that each stage must make, for a band of the output."""
        needed = {self.stages[-1]: wanted}
        for stage in reversed(self.stages):
            for node, rows in self.rows_read(stage, needed.setdefault(stage, range(0)), height):
                known = needed.get(self.writers[node], rows)
                needed[self.writers[node]] = range(
                    min(rows.start, known.start), max(rows.stop, known.stop)
                )
        return [needed[stage] for stage in self.stages]

    def first_time(self, needed: list[range]) -> int:
        return min(
            rows.start * stage.scale - self.leads[stage]
            for stage, rows in zip(self.stages, needed)
            if rows
        )
