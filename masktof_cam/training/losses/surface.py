"""The losses that teach a gathering net whether to move, where to, and how to smooth."""

from __future__ import annotations

from typing import NamedTuple, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from masktof_cam.model.gathering import DonorScoreWeights, Ring, donor_scores, donor_steps
from masktof_cam.model.neighbours import DIRECTIONS, Neighbours
from masktof_cam.model.net import Steering
from masktof_cam.training.losses.costs import Truth, cost

#: Only this share of the pixels is taught to choose a donor: the wrong ones, those that want to
#: move, and some at random.
_CHOOSING_SHARE = 0.18
_MOVE_COST = 0.3
_SLOPE_WEIGHT = 0.15
#: Added on steep slopes, if only the smoothing learns. In a full run, edges would pay for it.
_STEEP_WEIGHT = 0.7
_TRUST_WEIGHT = 0.3
_COST_OF_A_HOLE = 1e3


class _Choosers:
    """Some pixels, as one row each with a column for each donor."""

    def __init__(
        self, steering: Steering, truth: Truth, miss: Tensor, rings: Sequence[Ring]
    ) -> None:
        self._shape = _, _, height, width = miss.shape
        # A hash of the depth breaks ties, so that a step is deterministic.
        tie_break = (truth.measured_mm * 37.1 + steering.trust_logit.detach() * 1e3) % 1
        sampling_priority = (
            miss.clamp(max=2) + 2 * steering.move_logit.detach().sigmoid() + 0.3 * tie_break
        )
        self._places = (
            (sampling_priority * steering.valid)
            .flatten()
            .topk(int(miss.numel() * _CHOOSING_SHARE), sorted=False)
            .indices
        )
        steps = donor_steps(rings).to(miss.device)
        self._margin_px = margin_px = max(ring.distance_px for ring in rings)
        pitch, rows = width + 2 * margin_px, self._places // width
        rows = rows + (rows // height * 2 + 1) * margin_px
        self._donors = (rows * pitch + self._places % width + margin_px)[:, None] + (
            steps[:, 0] * pitch + steps[:, 1]
        )
        self.donors_mm = self.around(steering.smooth_mm.detach())
        donor_weights = DonorScoreWeights(*map(self.own, steering.donor_weights))
        self.scores = donor_scores(
            self.own(truth.measured_mm),
            donor_weights,
            self.donors_mm,
            self.around(steering.trust),
            steps,
        )
        self.best = self.scores.argmax(1, keepdim=True)
        self.best_mm = self._padded(steering.smooth_mm).gather(
            0, self._donors.gather(1, self.best)[:, 0]
        )[:, None]

    def _padded(self, image: Tensor) -> Tensor:
        return functional.pad(image, [self._margin_px] * 4).flatten()

    def own(self, images: Tensor) -> Tensor:
        return images.flatten(-4).index_select(-1, self._places)[..., None]

    def around(self, image: Tensor) -> Tensor:
        return self._padded(image).gather(0, self._donors.flatten()).view_as(self._donors)

    def put(self, column: Tensor, image: Tensor) -> Tensor:
        """The image, with these pixels replaced."""
        return image.flatten().scatter(0, self._places, column[:, 0]).view(self._shape)


def masked_bce(logit: Tensor, is_true: Tensor, truth: Truth) -> Tensor:
    target = is_true * (1 - truth.is_lost)
    doubt = functional.binary_cross_entropy_with_logits(logit, target, reduction="none")
    return (doubt * (truth.measured_mm > 0)).mean()


def confidence_loss(
    steering: Steering, smooth_miss: Tensor, final_miss: Tensor, truth: Truth
) -> Tensor:
    """Teaches the confidence, and which points make good donors."""
    trust = masked_bce(steering.trust_logit, smooth_miss < 0.6, truth)
    return masked_bce(steering.right_logit, final_miss <= 1, truth) + _TRUST_WEIGHT * trust


def _slope_loss(result_mm: Tensor, weights: Tensor, truth: Truth) -> Tensor:
    """The cost accepts any depth within a pixel, stripes included. This holds smooth slopes."""
    centre_mm = (truth.ends_mm[0] + truth.ends_mm[3]) / 2
    around = Neighbours(centre_mm, 1)
    bends_mm = torch.stack(
        [(torch.add(*around.pair(step)) - 2 * centre_mm).abs() for step in DIRECTIONS]
    )
    is_smooth = (bends_mm.amax(0) < 0.6 * truth.limit_mm) & (truth.miss(truth.measured_mm) < 3)
    counts = is_smooth * (1 - truth.is_lost) * (truth.measured_mm > 0)
    error, total = (result_mm - centre_mm) / (0.002 * centre_mm), result_mm.new_zeros(())
    for axis in (2, 3):
        length = result_mm.shape[axis] - 1
        both = counts.narrow(axis, 0, length) * (counts * weights).narrow(axis, 1, length)
        total = total + (torch.log(1 + error.diff(dim=axis).abs()) * both).sum()
    return total / result_mm.numel()


def _steepness(truth: Truth) -> Tensor:
    """From 0 where a pixel's true depths span half of a limit, to 1 where they span a whole one."""
    return (2 * (truth.ends_mm[3] - truth.ends_mm[0]) / truth.limit_mm - 1).clamp(0, 1)


class SelectionLoss(NamedTuple):
    loss: Tensor  # for each chooser
    should_move: Tensor


def _choosing_lesson(
    choosers: _Choosers, steering: Steering, truth: Truth, progress: float
) -> SelectionLoss:
    """The expected cost of each choice, plus terms that keep every choice learning."""
    own_truth, move_logit = Truth(*map(choosers.own, truth)), choosers.own(steering.move_logit)
    donors_mm, factor = choosers.donors_mm, choosers.own(steering.nudge_factor).detach()
    costs = cost(donors_mm * factor, own_truth)[0] + _COST_OF_A_HOLE * (donors_mm <= 0)
    stay_cost = cost(donors_mm[:, :1], own_truth)[0]
    # At first the net cannot choose, so a move is judged by the best donor that there is.
    likely_cost = torch.lerp(
        costs.amin(1, keepdim=True), costs.gather(1, choosers.best), min(1, progress * 4)
    )
    should_move = torch.sigmoid(2 * (stay_cost - _MOVE_COST - likely_cost))
    log_chances, moves = choosers.scores.log_softmax(1), move_logit.sigmoid()
    move_cost = (log_chances.exp() * costs).sum(1, keepdim=True) + _MOVE_COST
    # The expected cost alone stops teaching a choice once the net has given up on it.
    told = functional.binary_cross_entropy_with_logits(move_logit, should_move, reduction="none")
    told = told - should_move.maximum(moves.detach()) * (
        torch.softmax(-2 * costs, 1) * log_chances
    ).sum(1, keepdim=True)
    expected = torch.lerp(stay_cost, move_cost, moves) * min(1, progress * 10)
    return SelectionLoss(expected + (1 - 0.85 * progress) * told, should_move)


def _finished(choosers: _Choosers, steering: Steering, moves: Tensor) -> Tensor:
    """The result, if the choosers that are marked take their best donors."""
    smooth_mm = steering.smooth_mm
    chosen_mm = torch.where(moves, choosers.best_mm, choosers.own(smooth_mm))
    factor = torch.where(moves, choosers.own(steering.nudge_factor), 1.0)
    return steering.finished(
        choosers.put(chosen_mm, smooth_mm), choosers.put(factor, torch.ones_like(smooth_mm))
    )


def gathering_loss(
    steering: Steering, truth: Truth, rings: Sequence[Ring], progress: float, only_smoothing: bool
) -> Tensor:
    smooth_miss, weights = truth.miss(steering.smooth_mm), truth.weights()
    choosers = _Choosers(steering, truth, smooth_miss, rings)
    lesson = _choosing_lesson(choosers, steering, truth, progress)
    # The others are only told to stay.
    choosing = choosers.put(lesson.loss, 0.3 * functional.softplus(steering.move_logit))
    # A point that should have moved is moved for the net, or smoothing would learn to drag it.
    wants_to = choosers.own(steering.move_logit) > 0
    moves = wants_to | (lesson.should_move > 0.5)
    result_mm = _finished(choosers, steering, moves)
    result_cost, result_miss = cost(result_mm, truth)
    final_miss = choosers.put(
        torch.where(wants_to == moves, choosers.own(result_miss), choosers.own(smooth_miss)),
        result_miss,
    )
    slope_weights = weights * (_SLOPE_WEIGHT + only_smoothing * _STEEP_WEIGHT * _steepness(truth))
    return (
        ((choosing + result_cost) * weights).mean()
        + _slope_loss(result_mm, slope_weights, truth)
        + confidence_loss(steering, smooth_miss, final_miss, truth)
    )


def one_depth(steering: Steering, truth: Truth, rings: Sequence[Ring]) -> tuple[Tensor, Tensor]:
    """For the paper's losses: the result with a soft gradient, and the loss of the confidence."""
    smooth_miss = truth.miss(steering.smooth_mm)
    choosers = _Choosers(steering, truth, smooth_miss, rings)
    move_logit, donors_mm = choosers.own(steering.move_logit), choosers.donors_mm
    mean_mm = (choosers.scores.softmax(1) * donors_mm).sum(1, keepdim=True)
    soft_mm = torch.lerp(donors_mm[:, :1], mean_mm, move_logit.sigmoid())
    result_mm = _finished(choosers, steering, move_logit > 0)
    carrier = choosers.put(soft_mm - soft_mm.detach(), torch.zeros_like(result_mm))
    return result_mm + carrier, confidence_loss(steering, smooth_miss, truth.miss(result_mm), truth)


def regression_loss(refined_mm: Tensor, truth: Truth) -> Tensor:
    """For a net that gives one depth, as the paper's does."""
    return (cost(refined_mm, truth)[0] * truth.weights()).mean()
