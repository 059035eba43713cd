"""The losses that teach a gathering net whether to move, where to, and how to smooth."""

from __future__ import annotations

from typing import NamedTuple, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from masktof_cam.model.gathering import DonorScoreWeights, Ring, donor_scores, donor_steps
from masktof_cam.model.gathering_head import Prediction
from masktof_cam.model.neighbours import DIRECTIONS, Neighbours
from masktof_cam.training.losses.costs import Truth, cost
from masktof_cam.training.recipe import Recipe

#: Only this share of the pixels is taught to choose a donor: the wrong ones, those that want to
#: move, and some at random.
_SAMPLED_SHARE = 0.16
_MOVE_COST = 0.3
_SLOPE_WEIGHT = 0.2
#: Added on steep slopes, if only the smoothing learns. In a full run, edges would pay for it.
_STEEP_WEIGHT = 0.7
_TRUST_WEIGHT = 0.3
_COST_OF_A_HOLE = 1e3


class _Sample:
    """Some pixels, as one column each with a row for each donor."""

    def __init__(self, prediction: Prediction, truth: Truth, rings: Sequence[Ring]) -> None:
        smooth_mm = prediction.proposal.smooth_mm.detach()
        self._shape = _, _, height, width = smooth_mm.shape
        # A hash of the depth breaks ties, so that a step is deterministic.
        tie_break = (truth.measured_mm * 37.1 + prediction.trust_logit.detach() * 1e3) % 1
        sampling_priority = (
            truth.miss(smooth_mm).clamp(max=2)
            + 2 * prediction.move_logit.detach().sigmoid()
            + 0.3 * tie_break
            + truth.is_crest
        )
        self._places = (
            (sampling_priority * prediction.may_move)
            .flatten()
            .topk(int(smooth_mm.numel() * _SAMPLED_SHARE), sorted=False)
            .indices
        )
        steps = donor_steps(rings).to(smooth_mm.device)
        self._margin_px = margin_px = max(ring.distance_px for ring in rings)
        pitch, rows = width + 2 * margin_px, self._places // width
        rows = rows + (rows // height * 2 + 1) * margin_px
        self._donors = (rows * pitch + self._places % width + margin_px) + (
            steps[:, :1] * pitch + steps[:, 1:]
        )
        self.donors_mm = self._around(smooth_mm)
        self.scores = donor_scores(
            self.own(truth.measured_mm),
            DonorScoreWeights(*map(self.own, prediction.donor_weights)),
            self.donors_mm,
            self._around(prediction.trust),
            steps,
        )

    def own(self, images: Tensor) -> Tensor:
        return images.flatten(-4).index_select(-1, self._places)

    def _around(self, image: Tensor) -> Tensor:
        padded = functional.pad(image, [self._margin_px] * 4).flatten()
        return padded.gather(0, self._donors.flatten()).view_as(self._donors)

    def put(self, values: Tensor, image: Tensor) -> Tensor:
        """The image, with these pixels replaced."""
        return image.flatten().scatter(0, self._places, values).view(self._shape)


def masked_bce(logit: Tensor, is_true: Tensor, truth: Truth) -> Tensor:
    """Holes do not count, and a false return is never right."""
    target = is_true * (1 - truth.is_lost)
    loss = functional.binary_cross_entropy_with_logits(logit, target, reduction="none")
    return (loss * (truth.measured_mm > 0)).mean()


def doubt_loss(right_logit: Tensor, refined_mm: Tensor, truth: Truth) -> Tensor:
    """By the true surfaces, so a crest that is kept at a mixed depth is doubted."""
    return masked_bce(right_logit, truth.surface_miss(refined_mm) <= 1, truth)


def confidence_loss(prediction: Prediction, truth: Truth) -> Tensor:
    """Teaches the confidence, and which points make good donors."""
    is_fit = truth.surface_miss(prediction.proposal.smooth_mm) < 0.6
    trust_loss = masked_bce(prediction.trust_logit, is_fit, truth)
    doubt = doubt_loss(prediction.right_logit, prediction.refined_mm, truth)
    return doubt + _TRUST_WEIGHT * trust_loss


def _steepness(truth: Truth) -> Tensor:
    """From 0 where a pixel's true depths span half of the tolerance, to 1 where they span all."""
    return (2 * (truth.ends_mm[3] - truth.ends_mm[0]) / truth.limit_mm - 1).clamp(0, 1)


def slope_loss(result_mm: Tensor, weights: Tensor, truth: Truth, only_smoothing: bool) -> Tensor:
    """The cost accepts any depth within a pixel, stripes included. This holds smooth slopes."""
    weights = weights * (
        _SLOPE_WEIGHT + (_STEEP_WEIGHT * _steepness(truth) if only_smoothing else 0)
    )
    centre_mm = (truth.ends_mm[0] + truth.ends_mm[3]) / 2
    around = Neighbours(centre_mm, 1)
    bends_mm = torch.stack(
        [(torch.add(*around.pair(step)) - 2 * centre_mm).abs() for step in DIRECTIONS]
    )
    is_smooth = (bends_mm.amax(0) < 0.6 * truth.limit_mm) & (truth.measured_miss < 3)
    counts = is_smooth * (1 - truth.is_lost) * (truth.measured_mm > 0)
    error, total = (result_mm - centre_mm) / (0.002 * centre_mm), result_mm.new_zeros(())
    for axis in (2, 3):
        length = result_mm.shape[axis] - 1
        both = counts.narrow(axis, 0, length) * (counts * weights).narrow(axis, 1, length)
        total = total + (torch.log(1 + error.diff(dim=axis).abs()) * both).sum()
    return total / result_mm.numel()


class SelectionLoss(NamedTuple):
    loss: Tensor  # for each sampled pixel
    should_move: Tensor


def _selection_loss(
    sample: _Sample, prediction: Prediction, truth: Truth, progress: float, nudge_weight: float
) -> SelectionLoss:
    """The expected cost of each choice, plus terms that keep every choice learning."""
    own_truth, move_logit = Truth(*map(sample.own, truth)), sample.own(prediction.move_logit)
    nudge_factor = sample.own(prediction.proposal.nudge_factor)
    donors_mm, factor = sample.donors_mm, nudge_factor.detach()
    # A few donors at a time stay in the cache.
    costs = torch.cat([cost(some_mm * factor, own_truth) for some_mm in donors_mm.split(5)])
    costs += _COST_OF_A_HOLE * (1 - donors_mm.sign())
    stay_cost = cost(donors_mm[0], own_truth)
    # At first the net cannot choose, so a move is judged by the best donor that there is.
    chosen_cost = cost(sample.own(prediction.proposal.donor_mm) * nudge_factor, own_truth)
    likely_cost = torch.lerp(costs.amin(0), chosen_cost.detach(), min(1, progress * 4))
    should_move = torch.sigmoid(2 * (stay_cost - _MOVE_COST - likely_cost))
    log_chances, moves = sample.scores.log_softmax(0), move_logit.sigmoid()
    move_cost = (log_chances.exp() * costs).sum(0) + _MOVE_COST
    # The expected cost alone stops teaching a choice once the net has given up on it.
    told = functional.binary_cross_entropy_with_logits(move_logit, should_move, reduction="none")
    told = told - should_move.maximum(moves.detach()) * (
        torch.softmax(-2 * costs, 0) * log_chances
    ).sum(0)
    expected = torch.lerp(stay_cost, move_cost, moves) * min(1, progress * 10)
    # A wrong point that stays would never learn its nudge, and a bad nudge would keep it staying.
    is_wrong = (own_truth.miss(donors_mm[0]) > 0.6) * (1 - own_truth.is_lost)
    nudging = nudge_weight * is_wrong * chosen_cost
    return SelectionLoss(expected + (1 - 0.85 * progress) * told + nudging, should_move)


def gathering_loss(
    prediction: Prediction,
    truth: Truth,
    rings: Sequence[Ring],
    progress: float,
    recipe: Recipe,
) -> Tensor:
    weights = truth.weights()
    sample = _Sample(prediction, truth, rings)
    proposal = prediction.proposal
    selection = _selection_loss(sample, prediction, truth, progress, recipe.nudge_weight)
    # The pixels that were not sampled are only told to stay.
    choosing = sample.put(selection.loss, 0.3 * functional.softplus(prediction.move_logit))
    # A point that should have moved is moved for the net, or smoothing would learn to drag it.
    should_move = sample.put(selection.should_move, torch.zeros_like(weights)) > 0.5
    moves = prediction.may_move & ((prediction.move_logit > 0) | should_move)
    result_mm = proposal.finished(*proposal.chosen_mm(moves))
    return (
        ((choosing * prediction.may_move + cost(result_mm, truth)) * weights).mean()
        + slope_loss(result_mm, weights, truth, recipe.only_smoothing)
        + confidence_loss(prediction, truth)
    )


def with_soft_gradient(prediction: Prediction, truth: Truth, rings: Sequence[Ring]) -> Tensor:
    """For the paper's losses: the refined depth, with the gradient of a soft choice of donors."""
    sample = _Sample(prediction, truth, rings)
    mean_mm = (sample.scores.softmax(0) * sample.donors_mm).sum(0)
    moves = sample.own(prediction.move_logit.sigmoid() * prediction.may_move)
    soft_mm = torch.lerp(sample.donors_mm[0], mean_mm, moves)
    refined_mm = prediction.refined_mm
    return refined_mm + sample.put(soft_mm - soft_mm.detach(), torch.zeros_like(refined_mm))


def regression_loss(refined_mm: Tensor, truth: Truth) -> Tensor:
    """For a net that gives one depth, as the paper's does."""
    return (cost(refined_mm, truth) * truth.weights()).mean()
