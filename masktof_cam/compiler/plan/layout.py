"""Where stored nodes and weights lie in memory. All sizes are in floats.

A stored node is a number of rows. A row is one line for each channel, and a line is the pixels of
that row with a margin on either side, which holds the node's border value.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from masktof_cam.compiler.codegen.ir import Value
from masktof_cam.compiler.graph.nodes import Node
from masktof_cam.compiler.limits import MAX_REACH_PX, MAX_SCALE

MARGIN = MAX_REACH_PX + 1
#: A loop may run past a row's end, to a multiple of this.
_MOST_OVERRUN = 64
_WIDTH_STEP_PX = 640
#: Memory starts on a cache line, which holds this many floats.
LINE_FLOATS = 16


def rounded_up(count: int, multiple: int) -> int:
    return count + -count % multiple


def padded_shape(shape: tuple[int, int]) -> tuple[int, int]:
    return rounded_up(shape[0], MAX_SCALE), rounded_up(shape[1], MAX_SCALE)


def zeros_for_rows(count: int) -> np.ndarray:
    """They start on a cache line, and have room after them for the last vector that is read."""
    spare = np.zeros(count + LINE_FLOATS + 2 * MARGIN, np.float32)
    return spare[-spare.ctypes.data // 4 % LINE_FLOATS :]


class ChannelIndex(NamedTuple):
    counter: Value | None  # of a loop
    offset: int

    def plus(self, count: int) -> ChannelIndex:
        return ChannelIndex(self.counter, self.offset + count)

    def folded(self) -> ChannelIndex:
        """With no counter, if its loop has only one turn."""
        if self.counter and self.counter.text.isdigit():
            return ChannelIndex(None, int(self.counter.text) + self.offset)
        return self


@dataclass(frozen=True)
class Layout:
    """One layout, and so one piece of code, serves frames of any height and up to this width."""

    most_width_px: int

    @classmethod
    def for_width(cls, width_px: int) -> Layout:
        return cls(rounded_up(width_px, _WIDTH_STEP_PX))

    def check_frame(self, shape: tuple[int, int]) -> None:
        if min(shape) < 1 or shape[1] > self.most_width_px:
            raise ValueError(f"code for up to {self.most_width_px} columns cannot take {shape}")

    def line(self, node: Node) -> int:
        return rounded_up(self.most_width_px // node.scale, _MOST_OVERRUN) + 2 * MARGIN

    def row(self, node: Node) -> int:
        return node.channels * self.line(node)


class Weights:
    """All of a graph's weights in one table, so that the code does not depend on their values."""

    def __init__(self) -> None:
        self._parts = [np.zeros(4, np.float32)]
        self._places: dict[object, int] = {}

    def place(self, key: object, values: np.ndarray) -> int:
        """Each part starts on a multiple of 16 bytes."""
        if key not in self._places:
            self._places[key] = sum(map(len, self._parts))
            self._parts.append(np.pad(values.ravel(), (0, -values.size % 4)).astype(np.float32))
        return self._places[key]

    def table(self) -> np.ndarray:
        return np.concatenate(self._parts)
