"""The mean head: each point becomes a weighted mean of its neighbours on the same surface.

Behind a mask, narrow pixels say which side of an edge a point is on, and wide ones how deep that
side is. A head that copies one neighbour cannot use both. Whatever the weights, every result lies
between measured points nearby, to within `MAX_NUDGE_SHARE`.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from masktof_cam.model import finishing, guards
from masktof_cam.model.architectures import Architecture
from masktof_cam.model.features import Features
from masktof_cam.model.finishing import Planes
from masktof_cam.model.mask_features import MaskFeatures
from masktof_cam.model.neighbours import DIRECTIONS, scaled
from masktof_cam.model.smoothing import smoothed
from masktof_cam.model.weighted_mean import Weighing, weighted_mean

#: One of each pair of opposite neighbours, for the first mean and for the second.
_STEPS = (
    (*DIRECTIONS, *scaled(DIRECTIONS[:2], 2), (1, 2), (2, 1), (1, -2), (2, -1)),
    (*DIRECTIONS, *scaled(DIRECTIONS, 2), *scaled(DIRECTIONS[:2], 4)),
)
#: These bound the exponents, so that no weight overflows.
_MOST_TRUST, _MOST_LEANING, _CLOSER_RANGE = 15.0, 10.0, (-4.0, 16.0)
_OFFSET_GAIN = 0.3


def first_biases(architecture: Architecture) -> dict[str, float]:
    """Every plane that the head takes from the net, and its value before training."""
    biases = {"right": 0.0, "own share": 1.0, "light share": 0.0}
    for number, sharpness in enumerate((0.0, 2.0)):
        biases.update({f"{name} {number}": 0.0 for name in ("offset", "trust", "down", "across")})
        biases.update({f"closer {number}": 0.4, f"sharpness {number}": sharpness})
    return {**biases, **finishing.first_biases(architecture)}


class Prediction(NamedTuple):
    """The result, and the steps towards it for the loss. N x 1 x H x W each."""

    refined_mm: Tensor
    confidence: Tensor
    unguarded_mm: Tensor  # before the last guard, which would hide a hedge from the loss
    right_logit: Tensor  # that the result is right
    trust_logit: Tensor  # of the first mean
    earlier_mm: tuple[Tensor, Tensor]  # the depth that the net expected, and the first mean


def _mean(
    number: int, depth_mm: Tensor, trust: Tensor, guess_mm: Tensor, step_mm: Tensor, planes: Planes
) -> tuple[Tensor, Tensor]:
    """The depth that the net expects, which it finds from a guess, and the mean around that."""

    def own(name: str) -> Tensor:
        return planes[f"{name} {number}"]

    weighing = Weighing(
        depth_mm,
        trust * own("trust").clamp(-_MOST_TRUST, _MOST_TRUST).exp(),
        guess_mm + own("offset") * _OFFSET_GAIN * step_mm,
        (own("sharpness") * 0.5).clamp(-3, 5).exp() * -1 / step_mm,
        own("down").clamp(-_MOST_LEANING, _MOST_LEANING),
        own("across").clamp(-_MOST_LEANING, _MOST_LEANING),
        own("closer").clamp(*_CLOSER_RANGE) * -1,
    )
    return weighing.expected_mm, weighted_mean(weighing, _STEPS[number])


def predict(
    depth_mm: Tensor,
    features: Features,
    of_mask: MaskFeatures,
    planes: Planes,
    architecture: Architecture,
    smoothing: Tensor,
) -> Prediction:
    """Takes two means, the second further out, and finishes."""
    planes, valid = finishing.activated(planes, architecture), features.valid
    # The variance of a pixel's noise falls with the square of its light.
    by_light = (of_mask.brightness * of_mask.brightness - 1) * planes["light share"].sigmoid() + 1
    guess_mm = of_mask.wide_mm + (depth_mm - of_mask.wide_mm) * planes["own share"].sigmoid()
    expected_mm, first_mm = _mean(0, depth_mm, by_light * valid, guess_mm, of_mask.step_mm, planes)
    first_mm = first_mm * valid
    mean_mm = _mean(1, first_mm, valid, first_mm, of_mask.step_mm, planes)[1] * valid
    is_perfect = guards.is_free_of_noise(depth_mm, of_mask.off_mean_mm.detach())
    stays = is_perfect | guards.is_thrown(depth_mm, mean_mm.detach())
    mean_mm = torch.where(stays, depth_mm, mean_mm)

    may_move = (valid > 0) & guards.is_near_an_edge(features.relative_span)
    nudge_factor = torch.where(may_move & ~stays, finishing.nudge_factor(features, planes), 1.0)
    result_mm = nudged_mm = mean_mm * nudge_factor
    stiffness = finishing.stiffness(depth_mm, features, planes)
    for distance_px, hold in zip((*architecture.smoothing_px, 1), finishing.holds(architecture)):
        result_mm = smoothed(result_mm, distance_px, stiffness, planes[hold])
    result_mm = finishing.within_the_nudge(result_mm, mean_mm)
    held_mm = guards.beside_a_measurement(result_mm.detach(), depth_mm, features.relative_span)
    return Prediction(
        finishing.smoothed_by(smoothing, depth_mm, held_mm, may_move),
        finishing.confidence(nudged_mm, may_move, features, planes),
        finishing.smoothed_by(smoothing, depth_mm, result_mm, may_move),
        planes["right"],
        planes["trust 0"],
        (expected_mm, first_mm),
    )
