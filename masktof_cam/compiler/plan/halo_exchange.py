"""Lets two bands share the rows around their seam, which each would otherwise compute.

The lower band makes those rows first, before its first row of output, and the upper band needs
them last. So the lower one leaves copies in a buffer, and the upper one takes them from there.
"""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np

from masktof_cam.compiler.graph.nodes import Node, is_fixed
from masktof_cam.compiler.plan.layout import MARGIN, Layout, padded_shape, rounded_up
from masktof_cam.compiler.plan.schedule import Schedule

#: Floats that are copied at once. Past a line's end they are border, as its margin is this wide.
COPY_LANES = MARGIN


class Copy(enum.IntEnum):
    """The columns of a table with one row for each row of a node that is exchanged."""

    TIME, IN_RING, IN_BUFFER, LINES, LINE_STEP, LINE_LENGTH = range(6)


class HaloExchange(NamedTuple):
    times: range  # the lower band's first, and the upper band's last
    stop_rows: list[int]  # past which the upper band's stages make no rows
    copies: np.ndarray
    buffer_floats: int


def _rows_to_take(schedule: Schedule, made: list[range], height: int) -> dict[Node, range]:
    """Those that a band reads below the ones that it makes."""
    stops = {node: rows.stop for stage, rows in zip(schedule.stages, made) for node in stage.writes}
    taken: dict[Node, range] = {}
    for stage, own in zip(schedule.stages, made):
        for node, rows in schedule.rows_read(stage, own, height):
            if not is_fixed(node) and rows.stop > taken.get(node, range(stops[node])).stop:
                taken[node] = range(stops[node], rows.stop)
    return taken


def plan_halo_exchange(
    schedule: Schedule, layout: Layout, shape: tuple[int, int], seam: int
) -> HaloExchange | None:
    """For any two bands that meet at that row. None if they have nothing to share."""
    height, width = padded_shape(shape)
    # The most that the upper band can need, and the least that the lower one makes.
    above, below = (
        schedule.rows_for(rows, height) for rows in (range(seam), range(seam, seam + 1))
    )
    made = [
        range(own.start, min(own.stop, other.start)) if own and other else own
        for own, other in zip(above, below)
    ]
    taken, copies, size = _rows_to_take(schedule, made, height), [], 0
    for stage, offered in zip(schedule.stages, below):
        for node in stage.writes:
            length = rounded_up(width // node.scale, COPY_LANES)
            for y in taken.get(node, ()):
                if y not in offered:
                    return None
                slot = y % schedule.ring_rows[node]
                in_ring = schedule.starts[node] + slot * layout.row(node) + MARGIN
                time = y * stage.scale - schedule.leads[stage]
                copies.append((time, in_ring, size, node.channels, layout.line(node), length))
                size += node.channels * length
    if not copies:
        return None
    times = range(schedule.first_time(below), seam)
    return HaloExchange(times, [rows.stop for rows in made], np.array(copies, np.int64), size)
