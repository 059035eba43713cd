"""Chooses the neighbour whose depth a wrong point takes. Such a neighbour is a donor."""

from __future__ import annotations

import math
from typing import NamedTuple, Sequence

import torch
from torch import Tensor

from masktof_cam.model.features import over
from masktof_cam.model.neighbours import DIRECTIONS, Neighbours, Step, scaled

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
    def directions(self) -> Sequence[Step]:
        return DIRECTIONS[2:] if self.is_diagonal else DIRECTIONS[:2]

    @property
    def length_px(self) -> float:
        return self.distance_px * math.sqrt(1 + self.is_diagonal)

    @property
    def steps(self) -> list[Step]:
        return scaled(self.directions, self.distance_px) + scaled(
            self.directions, -self.distance_px
        )


class Wishes(NamedTuple):
    """What each pixel wants of a donor. Each adds to the donor's own trust, to give its score."""

    farther: Tensor  # negative for a nearer one
    down: Tensor
    across: Tensor
    closer: Tensor  # taken off for each pixel of distance


class _Sides:
    def __init__(self, depth_mm: Tensor, farther: Tensor) -> None:
        self._per_mm, self._gain = over(1, depth_mm.clamp(min=1)), farther * (1 / _SIDE_SHARE)

    def score(self, donor_mm: Tensor) -> Tensor:
        """Plus a term that is the same for all of a pixel's donors."""
        return (donor_mm * self._per_mm).clamp(1 - _SIDE_SHARE, 1 + _SIDE_SHARE) * self._gain


def donor_steps(rings: Sequence[Ring]) -> Tensor:
    """The pixel itself, and then each ring: donors x 2."""
    return torch.tensor([(0, 0), *(step for ring in rings for step in ring.steps)])


def donor_scores(
    depth_mm: Tensor, wishes: Wishes, donors_mm: Tensor, trusts: Tensor, steps: Tensor
) -> Tensor:
    """For training, where only some pixels choose: one row for each, and a column for each step."""
    lengths = steps.float().norm(dim=1)
    down, across = (steps / lengths.clamp(min=1)[:, None]).T
    places = wishes.down * down + wishes.across * across - wishes.closer * lengths
    return trusts + _Sides(depth_mm, wishes.farther).score(donors_mm) + places


def _greatest(planes: Sequence[Tensor]) -> Tensor:
    return planes[0] if len(planes) == 1 else _greatest(planes[:-1]).maximum(planes[-1])


def gathered(
    depth_mm: Tensor, wishes: Wishes, smooth_mm: Tensor, trust: Tensor, rings: Sequence[Ring]
) -> Tensor:
    """The depth of every pixel's best donor by `donor_scores`, as ONNX Runtime runs it quickest.

    That is one plane at a time, and by arithmetic, as its Where and reductions are slow.
    """
    margin_px = max(ring.distance_px for ring in rings)
    trust, wishes = trust * _SCORE_SCALE, Wishes(*(wish * _SCORE_SCALE for wish in wishes))
    depths, trusts = Neighbours(smooth_mm, margin_px), Neighbours(trust, margin_px)
    sides = _Sides(depth_mm, wishes.farther)
    down, across = wishes.down * math.sqrt(0.5), wishes.across * math.sqrt(0.5)
    leanings = dict(zip(DIRECTIONS, (wishes.across, wishes.down, down + across, down - across)))
    best_score, best_mm = trust + sides.score(smooth_mm), smooth_mm
    for ring in rings:
        donors_mm, scores = [depths.at(step) for step in ring.steps], []
        for number, (step, donor_mm) in enumerate(zip(ring.steps, donors_mm)):
            score, leaning = (
                trusts.at(step) + sides.score(donor_mm),
                leanings[ring.directions[number % 2]],
            )
            scores.append(score + leaning if number < 2 else score - leaning)
        # The earlier rings' best joins in, with this ring's distance made up to it.
        distance = wishes.closer * ring.length_px
        donors_mm.append(best_mm)
        scores.append(best_score + distance)
        top = _greatest(scores)
        best_mm = _greatest([mm + (score - top) for mm, score in zip(donors_mm, scores)])
        best_score = top - distance
    return best_mm
