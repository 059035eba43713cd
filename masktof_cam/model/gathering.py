"""Chooses the neighbour whose depth a wrong point takes. Such a neighbour is a donor."""

from __future__ import annotations

import math
from typing import NamedTuple, Sequence

import torch
from torch import Tensor

from masktof_cam.model.features import reciprocal
from masktof_cam.model.neighbours import DIRECTIONS, Neighbours, Offset, scaled

#: A donor that is this share of the depth nearer or farther is wholly on that side.
_SIDE_SHARE = 0.015
#: Added to the trust of every point, so that a hole, which has 0, scores far below it.
TRUST_OF_A_POINT = 200.0
#: Scores are scaled by this power of two, so that the least gap between two exceeds any depth.
_SCORE_SCALE = 2.0**46


class Ring(NamedTuple):
    """Four donors around a pixel, on its axes or on its diagonals."""

    distance_px: int
    is_diagonal: bool

    @property
    def directions(self) -> Sequence[Offset]:
        return DIRECTIONS[2:] if self.is_diagonal else DIRECTIONS[:2]

    @property
    def length_px(self) -> float:
        return self.distance_px * math.sqrt(1 + self.is_diagonal)

    @property
    def steps(self) -> list[Offset]:
        return scaled(self.directions, self.distance_px) + scaled(
            self.directions, -self.distance_px
        )


class DonorScoreWeights(NamedTuple):
    """How each pixel weighs a donor's side and place. Each adds to its trust, giving its score."""

    farther: Tensor  # negative for a nearer one
    down: Tensor
    across: Tensor
    closer: Tensor  # taken off for each pixel of distance


class _Sides:
    def __init__(self, depth_mm: Tensor, farther: Tensor) -> None:
        self._per_mm, self._gain = reciprocal(depth_mm.clamp(min=1)), farther * (1 / _SIDE_SHARE)

    def score(self, donor_mm: Tensor) -> Tensor:
        """Plus a term that is the same for all of a pixel's donors."""
        return (donor_mm * self._per_mm).clamp(1 - _SIDE_SHARE, 1 + _SIDE_SHARE) * self._gain


def donor_steps(rings: Sequence[Ring]) -> Tensor:
    """The pixel itself, and then each ring: donors x 2."""
    return torch.tensor([(0, 0), *(step for ring in rings for step in ring.steps)])


def donor_scores(
    depth_mm: Tensor, weights: DonorScoreWeights, donors_mm: Tensor, trusts: Tensor, steps: Tensor
) -> Tensor:
    """For the loss, which samples pixels: one column for each, and a row for each step."""
    lengths = steps.float().norm(dim=1, keepdim=True)
    down, across = (steps / lengths.clamp(min=1)).split(1, 1)
    places = weights.down * down + weights.across * across - weights.closer * lengths
    return trusts + _Sides(depth_mm, weights.farther).score(donors_mm) + places


def _greatest(planes: Sequence[Tensor]) -> Tensor:
    return planes[0] if len(planes) == 1 else _greatest(planes[:-1]).maximum(planes[-1])


def gathered(
    depth_mm: Tensor,
    weights: DonorScoreWeights,
    smooth_mm: Tensor,
    trust: Tensor,
    rings: Sequence[Ring],
) -> Tensor:
    """The depth of every pixel's best donor by `donor_scores`, as ONNX Runtime runs it quickest.

    That is one plane at a time, and by arithmetic, as its Where and reductions are slow.
    """
    margin_px = max(ring.distance_px for ring in rings)
    trust = trust * _SCORE_SCALE
    weights = DonorScoreWeights(*(weight * _SCORE_SCALE for weight in weights))
    depths, trusts = Neighbours(smooth_mm, margin_px), Neighbours(trust, margin_px)
    sides = _Sides(depth_mm, weights.farther)
    down, across = weights.down * math.sqrt(0.5), weights.across * math.sqrt(0.5)
    leanings = dict(zip(DIRECTIONS, (weights.across, weights.down, down + across, down - across)))
    best_score, best_mm = trust + sides.score(smooth_mm), smooth_mm
    for ring in rings:
        donors_mm, scores = [depths.at(step) for step in ring.steps], []
        for number, (step, donor_mm) in enumerate(zip(ring.steps, donors_mm)):
            score = trusts.at(step) + sides.score(donor_mm)
            leaning = leanings[ring.directions[number % 2]]
            scores.append(score + leaning if number < 2 else score - leaning)
        # The earlier rings' best joins in, with this ring's distance made up to it.
        distance = weights.closer * ring.length_px
        donors_mm.append(best_mm)
        scores.append(best_score + distance)
        top = _greatest(scores)
        best_mm = _greatest([mm + (score - top) for mm, score in zip(donors_mm, scores)])
        best_score = top - distance
    return best_mm
