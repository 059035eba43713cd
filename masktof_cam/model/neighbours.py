"""A pixel's neighbours, spelled for the exported graph as a Pad and one Slice for each."""

from __future__ import annotations

from typing import Any, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from masktof_cam.formats.onnx_dialect import TO_THE_END

#: Rows down and columns across.
Offset = tuple[int, int]
#: One of each pair of opposite directions: the axes, and then the diagonals.
DIRECTIONS: tuple[Offset, ...] = ((0, 1), (1, 0), (1, 1), (1, -1))


def scaled(steps: Sequence[Offset], factor: int) -> list[Offset]:
    return [(row * factor, column * factor) for row, column in steps]


def _integers(graph: Any, *values: int) -> Any:
    return graph.op("Constant", value_t=torch.tensor(values))


class _Crop(torch.autograd.Function):
    """Indexing would export as two operators, one for each axis."""

    @staticmethod
    def forward(_context: Any, padded: Tensor, row: int, column: int, margin: int) -> Tensor:
        bottom, right = (row - margin) or None, (column - margin) or None
        return padded[..., margin + row : bottom, margin + column : right]

    @staticmethod
    def symbolic(graph: Any, padded: Any, row: int, column: int, margin: int) -> Any:
        starts = _integers(graph, margin + row, margin + column)
        ends = _integers(graph, (row - margin) or TO_THE_END, (column - margin) or TO_THE_END)
        return graph.op("Slice", padded, starts, ends, _integers(graph, 2, 3))


class Neighbours:
    """An image, to be read at steps of up to `margin_px`. It is 0 beyond its border."""

    def __init__(self, image: Tensor, margin_px: int) -> None:
        self._padded, self._margin_px = functional.pad(image, [margin_px] * 4), margin_px

    def at(self, step: Offset) -> Tensor:
        if torch.jit.is_tracing():
            return _Crop.apply(self._padded, *step, self._margin_px)
        return _Crop.forward(None, self._padded, *step, self._margin_px)

    def pair(self, step: Offset) -> tuple[Tensor, Tensor]:
        """At a step, and at its opposite."""
        return self.at(step), self.at((-step[0], -step[1]))


def window_maxima(planes: Tensor, radius_px: int) -> Tensor:
    if torch.jit.is_tracing():
        return functional.max_pool2d(planes, 2 * radius_px + 1, 1, radius_px)
    for _ in range(radius_px):  # several times quicker than torch's own pooling
        wide = functional.pad(planes, (1, 1, 1, 1), value=-1e30)
        rows = wide[..., :-2, :].maximum(wide[..., 1:-1, :]).maximum(wide[..., 2:, :])
        planes = rows[..., :-2].maximum(rows[..., 1:-1]).maximum(rows[..., 2:])
    return planes


def window_sums(plane: Tensor, radius_px: int) -> Tensor:
    for direction in DIRECTIONS[:2]:
        around = Neighbours(plane, radius_px)
        for distance_px in range(1, radius_px + 1):
            plane = plane + torch.add(*around.pair(*scaled([direction], distance_px)))
    return plane
