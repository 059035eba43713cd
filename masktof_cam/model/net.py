"""The gathering net: it smooths along surfaces, and moves a wrong point onto a neighbour.

A net that regresses one depth hedges between two surfaces, and the hedge is a flying pixel. This
one gives no depth at all. It only steers the fixed steps below, so whatever its weights, every
result lies within `MAX_NUDGE_SHARE` of a measured point that has been smoothed.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from masktof_cam.model import features, guards
from masktof_cam.model.architectures import Architecture
from masktof_cam.model.gathering import TRUST_OF_A_POINT, DonorScoreWeights, gathered
from masktof_cam.model.neighbours import DIRECTIONS
from masktof_cam.model.smoothing import Stiffness, smoothed
from masktof_cam.model.trunk import Conv, Trunk

MAX_NUDGE_SHARE = 0.02
#: The span of the depths around a pixel scales its nudge and its tolerance, within these shares.
_LEAST_SPAN, _MOST_SPAN = 0.0005, 2 * MAX_NUDGE_SHARE
#: Where the nearest depth is under this share of the farthest, the gap hides any slope from the
#: net, so the nudge shrinks.
_FULL_NUDGE_RATIO = 0.5
#: A shorter move stays on its surface, so it counts as smoothing.
_LEAST_JUMP_SHARE = 0.006
#: No point moves where the depths around it span less than this share: that is relief, no edge.
RELIEF_SHARE = 0.02
#: Nor does a point that the net itself is fairly sure is right. A few strays side by side can
#: make it sure, so it takes more as the span grows.
SURE_TRUST_LOGIT, SURE_LOGITS_PER_SPAN = 0.5, 10.0
_HEAD_GAIN = 3.0
#: The head's planes and their biases at the start. The strengths and each pass's hold follow.
_HEAD = {
    "move": -1.0,
    "right": 0.0,
    "trust": 0.0,
    "farther": 0.0,
    "down": 0.0,
    "across": 0.0,
    "closer": 0.6,
    "nudge": 0.0,
    "tolerance": 0.0,
}
_FIRST_STRENGTH = 0.6
_LEAST_HOLD = 0.05


class Steering(NamedTuple):
    """All that the net decides, and the depth that it has smoothed by it. N x 1 x H x W each."""

    smooth_mm: Tensor
    valid: Tensor
    relative_span: Tensor
    move_logit: Tensor
    right_logit: Tensor  # that the result is right
    confidence: Tensor  # the same as a chance
    trust_logit: Tensor  # that the smoothed point is fit to be a donor
    donor_weights: DonorScoreWeights
    nudge_factor: Tensor
    stiffness: Stiffness
    last_hold: Tensor

    @property
    def trust(self) -> Tensor:
        return (self.trust_logit + TRUST_OF_A_POINT) * self.valid

    def finished(self, chosen_mm: Tensor, factor: Tensor) -> Tensor:
        """Nudges each point's choice, and smooths once more, which evens out a moved rim."""
        result_mm = smoothed(chosen_mm * factor, 1, self.stiffness, self.last_hold)
        least_mm, most_mm = chosen_mm * (1 - MAX_NUDGE_SHARE), chosen_mm * (1 + MAX_NUDGE_SHARE)
        return result_mm.maximum(least_mm).minimum(most_mm)


class GatheringNet(nn.Module):
    centres: Tensor
    gains: Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        width, planes = architecture.layers.widths[0], architecture.planes
        self.stem = Conv(len(planes), width, 2, 2, gain=1.3)
        self.aperture_stem = (
            _aperture_stem(architecture, width) if architecture.aperture_terms else None
        )
        self.trunk = Trunk(architecture.layers)
        self._strengths = [f"strength {number}" for number in range(len(DIRECTIONS))]
        self._holds = [f"hold {number}" for number in range(len(architecture.smoothing_px) + 1)]
        biases = {
            **_HEAD,
            **dict.fromkeys(self._strengths, _FIRST_STRENGTH),
            **dict.fromkeys(self._holds, 0.0),
        }
        self._of_pixels = list(architecture.by_pixel or biases)
        self._of_blocks = [name for name in biases if name not in self._of_pixels]
        self.head_names = self._of_pixels + self._of_blocks
        # The trunk works on 2 x 2 blocks, so a plane of pixels has four sets of weights.
        rows = 4 * len(self._of_pixels) + len(self._of_blocks)
        self.head_weight = nn.Parameter(torch.randn(rows, width, 1, 1) * 0.01)
        self.head_bias = nn.Parameter(
            torch.tensor([biases[name] for name in self.head_names]) / _HEAD_GAIN
        )
        scalings = torch.tensor([features.PLANES[name] for name in planes])
        for name, values in zip(("centres", "gains"), scalings.T):
            self.register_buffer(name, values.reshape(-1, 1, 1), False)

    def learn_only_smoothing(self) -> list[nn.Parameter]:
        """Stops every gradient but those of the strengths and holds. Returns what still has one."""
        learning = {*self._strengths, *self._holds}
        rows = [name for name in self._of_pixels for _ in range(4)] + self._of_blocks
        self.requires_grad_(False)
        for values, names in ((self.head_weight, rows), (self.head_bias, self.head_names)):
            learns = values.new_tensor([name in learning for name in names])
            values.requires_grad_().register_hook(learns.view(-1, *[1] * (values.ndim - 1)).mul)
        return [self.head_weight, self.head_bias]

    def _trunk_output(self, planes: list[Tensor], apertures: Tensor | None) -> Tensor:
        if self.training:
            x = self.stem(_laid_out((torch.cat(planes, 1) - self.centres) * self.gains))
        else:  # the same, with the centring folded into the weights
            kernel = self.stem.kernel * self.gains
            bias = self.stem.bias - (kernel * self.centres).sum((1, 2, 3))
            # In two halves, as ONNX Runtime is slow on 9 to 15 planes.
            half = (len(planes) + 1) // 2
            first, rest = slice(half), slice(half, None)
            x = functional.conv2d(torch.cat(planes[first], 1), kernel[:, first], bias, 2)
            x = x + functional.conv2d(torch.cat(planes[rest], 1), kernel[:, rest], None, 2)
        if self.aperture_stem is not None and apertures is not None:
            x = x + self.aperture_stem(_laid_out(apertures) if self.training else apertures)
        return self.trunk(functional.relu(x))

    def _head(
        self, planes: list[Tensor], apertures: Tensor | None, bfloat16: bool
    ) -> dict[str, Tensor]:
        """Only the convolutions may run in lower precision."""
        weight, bias = self.head_weight * _HEAD_GAIN, self.head_bias * _HEAD_GAIN
        count = len(self._of_pixels)
        with torch.autocast(weight.device.type, torch.bfloat16, bfloat16):
            x = self._trunk_output(planes, apertures)
        x = x.float()
        if self.training:
            blocks = functional.conv2d(x, weight[: 4 * count]).contiguous()
            head = [*(functional.pixel_shuffle(blocks, 2) + bias[:count, None, None]).split(1, 1)]
        else:  # the same, as ONNX Runtime runs it in about half of the time
            kernels = weight[: 4 * count].view(count, 2, 2, -1).permute(3, 0, 1, 2)
            head = [*functional.conv_transpose2d(x, kernels, bias[:count], 2).split(1, 1)]
        if self._of_blocks:
            shared = functional.conv2d(x, weight[4 * count :], bias[count:])
            head += shared.contiguous().split(1, 1)
        named = dict(zip(self.head_names, head))
        named.update((name, named[name].clamp(max=1)) for name in self._strengths)
        named.update((name, (named[name] + 0.5).abs() + _LEAST_HOLD) for name in self._holds)
        named["tolerance"] = named["tolerance"].sigmoid() * 3 + 0.02
        named["nudge"] = named["nudge"].sigmoid() - 0.5
        named["confidence"] = named["right"].sigmoid()
        for name in self._of_blocks + ["confidence"] * ("right" in self._of_blocks):
            named[name] = functional.interpolate(named[name], scale_factor=2)
        return named

    def steer(
        self,
        depth_mm: Tensor,
        amplitude: Tensor,
        throughput: Tensor | None,
        apertures: Tensor | None,
        bfloat16: bool = False,
    ) -> Steering:
        if throughput is not None:
            amplitude = amplitude / functional.pixel_shuffle(throughput, 2)
        view = features.extract(depth_mm, amplitude, self.architecture.planes)
        head = self._head(view.planes, apertures, bfloat16)
        move, trust = head["move"], head["trust"]
        holds = [head[name] for name in self._holds]
        span = view.relative_span.clamp(_LEAST_SPAN, _MOST_SPAN)
        tolerance_mm = depth_mm * span * head["tolerance"] + 1e-3
        stiffness = Stiffness(
            [head[name] for name in self._strengths],
            features.reciprocal(tolerance_mm * tolerance_mm),
        )
        smooth_mm = depth_mm
        for distance_px, hold in zip(self.architecture.smoothing_px, holds):
            smooth_mm = smoothed(smooth_mm, distance_px, stiffness, hold)
        donor_weights = DonorScoreWeights(*(head[name] for name in DonorScoreWeights._fields))
        reach = span.minimum((1 - view.relative_span) * (_MOST_SPAN / _FULL_NUDGE_RATIO))
        factor = head["nudge"] * reach + 1
        if not self.training:  # a limit would stop the lesson's gradient
            move = move.minimum(view.relative_span - RELIEF_SHARE)
            sure = view.relative_span * SURE_LOGITS_PER_SPAN + SURE_TRUST_LOGIT
            move = move.minimum(sure - trust)
        return Steering(
            smooth_mm,
            view.valid,
            view.relative_span,
            move,
            head["right"],
            head["confidence"],
            trust,
            donor_weights,
            factor,
            stiffness,
            holds[-1],
        )

    def forward(
        self,
        depth_mm: Tensor,
        amplitude: Tensor,
        throughput: Tensor | None = None,
        apertures: Tensor | None = None,
        *,
        smoothing: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Refined depth and confidence, N x 1 x H x W: the whole exported graph."""
        steering = self.steer(depth_mm, amplitude, throughput, apertures)
        smooth_mm, span, is_point = steering.smooth_mm, steering.relative_span, steering.valid > 0
        moves = is_point & (steering.move_logit > 0)
        trust = steering.trust - guards.distrust(span, moves)
        donor_mm = gathered(
            depth_mm, steering.donor_weights, smooth_mm, trust, self.architecture.rings
        )
        if self.architecture.has_slow_rules:
            trusted_mm = torch.where(steering.trust_logit > 0, smooth_mm, 0.0)
            donor_mm = guards.on_the_closer_side(depth_mm, donor_mm, trusted_mm)
        is_allowed = moves | guards.is_harmless(depth_mm, donor_mm)
        is_allowed = is_allowed & ~guards.is_barred(depth_mm, donor_mm, span)
        # Behind a mask that is off, this rule would keep lines of flying pixels too.
        if self.architecture.has_slow_rules and throughput is None:
            is_allowed = is_allowed & ~guards.is_thin_relief(depth_mm, donor_mm, span)
        donor_mm = torch.where(is_allowed, donor_mm, smooth_mm)
        may_move = is_point & guards.may_move(steering.move_logit, span)
        chosen_mm = torch.where(may_move, donor_mm, smooth_mm)
        factor = torch.where(moves, steering.nudge_factor, 1.0)
        change_mm = steering.finished(chosen_mm, factor) - depth_mm
        has_jumped = moves & (change_mm.abs() > depth_mm * _LEAST_JUMP_SHARE)
        refined_mm = depth_mm + change_mm * has_jumped.float().maximum(smoothing)
        # No stray can stand where the depths span so little, and compiled code skips the search.
        most = torch.where(span > RELIEF_SHARE, guards.most_confidence(chosen_mm * factor), 1.0)
        confidence = steering.confidence.minimum(most)
        return refined_mm, confidence * steering.valid


def _laid_out(planes: Tensor) -> Tensor:
    return planes.contiguous(memory_format=torch.channels_last)


def _aperture_stem(architecture: Architecture, outputs: int) -> nn.Module:
    inputs, summaries = 4 * architecture.aperture_terms, architecture.aperture_summaries
    if summaries is None:
        return Conv(inputs, outputs, gain=0.5)
    return nn.Sequential(Conv(inputs, summaries), Conv(summaries, outputs, gain=0.5))
