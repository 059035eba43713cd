"""The gathering head: the fixed steps that a net steers, from measured depth to refined depth.

A net that regresses one depth hedges between two surfaces, and the hedge is a flying pixel. This
head predicts no depth at all, so whatever the weights, every result lies within `MAX_NUDGE_SHARE`
of a measured point that has been smoothed.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from masktof_cam.model import guards
from masktof_cam.model.architectures import Architecture
from masktof_cam.model.features import Features, reciprocal
from masktof_cam.model.gathering import TRUST_OF_A_POINT, DonorScoreWeights, gathered
from masktof_cam.model.neighbours import DIRECTIONS
from masktof_cam.model.smoothing import Stiffness, smoothed

MAX_NUDGE_SHARE = 0.02
#: The span of the depths around a pixel scales its nudge and its tolerance, within these shares.
_LEAST_SPAN, _MOST_SPAN = 0.0005, 2 * MAX_NUDGE_SHARE
#: Where the nearest depth is under this share of the farthest, the gap hides any slope from the
#: net, so the nudge shrinks.
_FULL_NUDGE_RATIO = 0.5
#: A shorter move stays on its surface, so it counts as smoothing.
_LEAST_JUMP_SHARE = 0.006
_LEAST_HOLD = 0.05
_STRENGTHS = [f"strength {number}" for number in range(len(DIRECTIONS))]


def _holds(architecture: Architecture) -> list[str]:
    return [f"hold {number}" for number in range(len(architecture.smoothing_px) + 1)]


def smoothing_planes(architecture: Architecture) -> list[str]:
    """The planes that say how strongly to smooth."""
    return [*_STRENGTHS, *_holds(architecture)]


def first_biases(architecture: Architecture) -> dict[str, float]:
    """Every plane that the head takes from the net, and its value before training."""
    return {
        "move": -1.0,
        **dict.fromkeys(("right", "trust", "farther", "down", "across"), 0.0),
        "closer": 0.6,
        **dict.fromkeys(("nudge", "tolerance"), 0.0),
        **dict.fromkeys(_STRENGTHS, 0.6),
        **dict.fromkeys(_holds(architecture), 0.0),
    }


class Proposal(NamedTuple):
    """The two depths that each point could take, and how it would be finished."""

    smooth_mm: Tensor  # if it stays
    donor_mm: Tensor  # if it moves; this has no gradient
    nudge_factor: Tensor
    stiffness: Stiffness
    last_hold: Tensor

    def chosen_mm(self, moves: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's choice, before and after its nudge."""
        chosen_mm = torch.where(moves, self.donor_mm, self.smooth_mm)
        return chosen_mm, chosen_mm * torch.where(moves, self.nudge_factor, 1.0)

    def finished(self, chosen_mm: Tensor, nudged_mm: Tensor) -> Tensor:
        """Smooths once more, which evens out a moved rim."""
        result_mm = smoothed(nudged_mm, 1, self.stiffness, self.last_hold)
        least_mm, most_mm = chosen_mm * (1 - MAX_NUDGE_SHARE), chosen_mm * (1 + MAX_NUDGE_SHARE)
        return result_mm.maximum(least_mm).minimum(most_mm)


class Prediction(NamedTuple):
    """The result, and the decisions behind it for the loss. N x 1 x H x W each."""

    refined_mm: Tensor
    confidence: Tensor
    proposal: Proposal
    may_move: Tensor
    move_logit: Tensor
    right_logit: Tensor  # that the result is right
    trust_logit: Tensor  # that the smoothed point is fit to be a donor
    trust: Tensor  # the same, but far lower in a hole
    donor_weights: DonorScoreWeights


def _activated(planes: dict[str, Tensor], architecture: Architecture) -> dict[str, Tensor]:
    """Each plane in its own range, and then at full size: a plane of blocks is less work."""
    planes = {
        **planes,
        **{name: planes[name].clamp(max=1) for name in _STRENGTHS},
        **{name: (planes[name] + 0.5).abs() + _LEAST_HOLD for name in _holds(architecture)},
        "tolerance": planes["tolerance"].sigmoid() * 3 + 0.02,
        "nudge": planes["nudge"].sigmoid() - 0.5,
        "confidence": planes["right"].sigmoid(),
    }
    of_pixels = architecture.by_pixel or planes
    return {
        name: plane if name in of_pixels else functional.interpolate(plane, scale_factor=2)
        for name, plane in planes.items()
    }


def predict(
    depth_mm: Tensor,
    features: Features,
    planes: dict[str, Tensor],
    architecture: Architecture,
    smoothing: Tensor,
) -> Prediction:
    """Smooths along surfaces, moves each wrong point onto a donor, and finishes."""
    planes = _activated(planes, architecture)
    span = features.relative_span.clamp(_LEAST_SPAN, _MOST_SPAN)
    tolerance_mm = depth_mm * span * planes["tolerance"] + 1e-3
    stiffness = Stiffness(
        [planes[name] for name in _STRENGTHS], reciprocal(tolerance_mm * tolerance_mm)
    )
    *holds, last_hold = (planes[name] for name in _holds(architecture))
    smooth_mm = depth_mm
    for distance_px, hold in zip(architecture.smoothing_px, holds):
        smooth_mm = smoothed(smooth_mm, distance_px, stiffness, hold)

    trust = (planes["trust"] + TRUST_OF_A_POINT) * features.valid
    weights = DonorScoreWeights(*(planes[name] for name in DonorScoreWeights._fields))
    with torch.no_grad():  # the loss teaches this choice through the donors' scores
        donor_mm = gathered(depth_mm, weights, smooth_mm, trust, architecture.rings)
        donor_mm = torch.where(
            (donor_mm < 1) | guards.is_thrown(depth_mm, donor_mm), smooth_mm, donor_mm
        )
    reach = span.minimum((1 - features.relative_span) * (_MOST_SPAN / _FULL_NUDGE_RATIO))
    proposal = Proposal(smooth_mm, donor_mm, planes["nudge"] * reach + 1, stiffness, last_hold)

    may_move = (features.valid > 0) & guards.is_near_an_edge(features.relative_span)
    moves = may_move & (planes["move"] > 0)
    chosen_mm, nudged_mm = proposal.chosen_mm(moves)
    change_mm = proposal.finished(chosen_mm, nudged_mm) - depth_mm
    has_jumped = moves & (change_mm.abs() > depth_mm * _LEAST_JUMP_SHARE)
    # No point can be apart away from an edge, and compiled code then skips the search.
    most = torch.where(may_move, guards.most_confidence(nudged_mm.detach()), 1.0)
    return Prediction(
        depth_mm + change_mm * has_jumped.float().maximum(smoothing),
        planes["confidence"].minimum(most) * features.valid,
        proposal,
        may_move,
        planes["move"],
        planes["right"],
        planes["trust"],
        trust,
        weights,
    )
