"""The gathering head: the fixed steps that a net steers, from measured depth to refined depth.

A net that regresses one depth hedges between two surfaces, and the hedge is a flying pixel. This
head predicts no depth at all, so whatever the weights, every result lies within `MAX_NUDGE_SHARE`
of a measured point that has been smoothed.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from masktof_cam.model import finishing, guards
from masktof_cam.model.architectures import Architecture
from masktof_cam.model.features import Features
from masktof_cam.model.finishing import Planes
from masktof_cam.model.gathering import TRUST_OF_A_POINT, DonorScoreWeights, gathered
from masktof_cam.model.smoothing import Stiffness, smoothed


def first_biases(architecture: Architecture) -> dict[str, float]:
    """Every plane that the head takes from the net, and its value before training."""
    return {
        "move": -1.0,
        **dict.fromkeys(("right", "trust", "farther", "down", "across"), 0.0),
        "closer": 0.6,
        **finishing.first_biases(architecture),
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
        return finishing.within_the_nudge(result_mm, chosen_mm)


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


def predict(
    depth_mm: Tensor,
    features: Features,
    planes: Planes,
    architecture: Architecture,
    smoothing: Tensor,
) -> Prediction:
    """Smooths along surfaces, moves each wrong point onto a donor, and finishes."""
    planes = finishing.activated(planes, architecture)
    stiffness = finishing.stiffness(depth_mm, features, planes)
    *holds, last_hold = (planes[name] for name in finishing.holds(architecture))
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
    nudge_factor = finishing.nudge_factor(features, planes)
    proposal = Proposal(smooth_mm, donor_mm, nudge_factor, stiffness, last_hold)

    may_move = (features.valid > 0) & guards.is_near_an_edge(features.relative_span)
    moves = may_move & (planes["move"] > 0)
    chosen_mm, nudged_mm = proposal.chosen_mm(moves)
    return Prediction(
        finishing.smoothed_by(smoothing, depth_mm, proposal.finished(chosen_mm, nudged_mm), moves),
        finishing.confidence(nudged_mm, may_move, features, planes),
        proposal,
        may_move,
        planes["move"],
        planes["right"],
        planes["trust"],
        trust,
        weights,
    )
