"""A mean of each point's neighbours, weighted by their trust, their place and their depth."""

from __future__ import annotations

import math
from typing import Any, Iterator, NamedTuple, Sequence

import torch
from torch import Tensor

from masktof_cam.model.neighbours import Neighbours, Offset

_REACH_PX = 4
#: A point stays if no neighbour weighs more than this.
_LEAST_WEIGHT = 1e-18


class Weighing(NamedTuple):
    """A neighbour weighs its trust, times the exponential of what the last four add up to."""

    depth_mm: Tensor
    trust: Tensor  # 0 in holes
    expected_mm: Tensor
    per_mm: Tensor  # below 0; for each millimetre that it lies from the expected depth
    down: Tensor
    across: Tensor
    farther: Tensor  # for each pixel of distance


def _neighbours(
    weighing: Weighing, steps: Sequence[Offset]
) -> Iterator[tuple[Offset, Tensor, Tensor, Tensor]]:
    """Each one's step, its depth less the expected one, its weight before its trust, and that.

    One at a time stays in the cache, and is what ONNX Runtime runs quickest.
    """
    depth_mm, trust, expected_mm, per_mm, down, across, farther = weighing
    depths, trusts = Neighbours(depth_mm, _REACH_PX), Neighbours(trust, _REACH_PX)
    off_mm = depth_mm - expected_mm
    yield (0, 0), off_mm, (off_mm.abs() * per_mm).exp(), trust
    by_length = {length: farther * length for length in {math.hypot(*step) for step in steps}}
    for step in steps:
        length_px = math.hypot(*step)
        parts = [plane * (px / length_px) for plane, px in zip((down, across), step) if px]
        leaning, distance = sum(parts[1:], parts[0]), by_length[length_px]
        for side, place in ((step, distance + leaning), ((-step[0], -step[1]), distance - leaning)):
            off_mm = depths.at(side) - expected_mm
            yield side, off_mm, (place + off_mm.abs() * per_mm).exp(), trusts.at(side)


def _mean_and_total(weighing: Weighing, steps: Sequence[Offset]) -> tuple[Tensor, Tensor]:
    pull_mm = (weighing.depth_mm - weighing.expected_mm) * _LEAST_WEIGHT
    total: Any = _LEAST_WEIGHT
    for _, off_mm, closeness, trust in _neighbours(weighing, steps):
        weight = closeness * trust
        pull_mm, total = pull_mm + weight * off_mm, weight + total
    return weighing.expected_mm + pull_mm / total, total


class _Mean(torch.autograd.Function):
    """Finds the weights again for the gradient. To store them would double a step's time."""

    @staticmethod
    def forward(context: Any, steps: Sequence[Offset], *planes: Tensor) -> Tensor:
        mean_mm, total = _mean_and_total(Weighing(*planes), steps)
        context.steps = steps
        context.save_for_backward(mean_mm, total, *planes)
        return mean_mm

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        mean_mm, total, *planes = context.saved_tensors
        weighing, share = Weighing(*planes), gradients[0] / total
        depths, trusts = (Neighbours(torch.zeros_like(total), _REACH_PX) for _ in range(2))
        expected, per_mm, down, across, farther = (torch.zeros_like(total) for _ in range(5))
        mean_off_mm = mean_mm - weighing.expected_mm
        for step, off_mm, closeness, trust in _neighbours(weighing, context.steps):
            of_trust = (off_mm - mean_off_mm).mul_(closeness.mul_(share))
            of_score, length_px = of_trust * trust, math.hypot(*step)
            of_off = off_mm.sign().mul_(of_score)
            trusts.at(step).add_(of_trust)
            depths.at(step).addcmul_(closeness, trust).addcmul_(of_off, weighing.per_mm)
            expected.sub_(of_off)
            per_mm.addcmul_(of_off, off_mm)
            for plane, px in ((down, step[0]), (across, step[1]), (farther, length_px**2)):
                if px:
                    plane.add_(of_score, alpha=px / length_px)
        own = depths.at((0, 0)) + share * _LEAST_WEIGHT, trusts.at((0, 0))
        return None, *own, expected * weighing.per_mm, per_mm, down, across, farther


def weighted_mean(weighing: Weighing, steps: Sequence[Offset]) -> Tensor:
    """Of each pixel, and those at each step and at its opposite."""
    if torch.jit.is_tracing():
        return _mean_and_total(weighing, steps)[0]
    return _Mean.apply(steps, *weighing)
