"""Smoothing that leaves an even slope where it is, whatever the net asks for."""

from __future__ import annotations

from typing import NamedTuple, Sequence

from torch import Tensor
from torch.nn import functional

from masktof_cam.model.neighbours import DIRECTIONS, Neighbours, scaled


class Stiffness(NamedTuple):
    """How the net wants each pixel smoothed."""

    strengths: Sequence[Tensor]  # along each of `DIRECTIONS`; at most 1
    #: Strength that a direction loses for each square millimetre that it bends. Above 0.
    loss_per_mm2: Tensor


def smoothed(depth_mm: Tensor, distance_px: int, stiffness: Stiffness, hold: Tensor) -> Tensor:
    """A weighted mean of each point and the midpoints of its pairs of opposite neighbours.

    `hold` is the weight of the point itself, above 0. A pair that spans an edge or a hole bends too
    much to count.
    """
    around, twice_mm = Neighbours(depth_mm, distance_px), depth_mm + depth_mm
    pull_mm, total = None, hold
    for step, strength in zip(scaled(DIRECTIONS, distance_px), stiffness.strengths):
        one_mm, other_mm = around.pair(step)
        bend_mm = one_mm + other_mm - twice_mm
        weight = functional.relu(strength - bend_mm * bend_mm * stiffness.loss_per_mm2)
        pull_mm = weight * bend_mm if pull_mm is None else pull_mm + weight * bend_mm
        total = total + weight
    assert pull_mm is not None
    return depth_mm + pull_mm / total * 0.5
