"""The choosing net: each pixel stays, or moves to the near or the far surface.

A net that regresses one depth hedges between two surfaces, and the hedge is a flying pixel.
This one commits. Its surfaces are blends of measured neighbours, and all that it may add to them
is a nudge of at most 2 %. Fixed guards then bound the harm that it can do.
Plane counts are multiples of 16 where they can be, as ONNX Runtime's fast CPU kernels need that.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from masktof_cam.training.blocks import merge_blocks
from masktof_cam.training.guards import keep_out_of_gaps, keep_shallow_relief
from masktof_cam.training.surroundings import (
    PIXEL_CENTRES,
    PIXEL_GAINS,
    PIXEL_PLANES,
    Reach,
    Surroundings,
    View,
)
from masktof_cam.training.trunk import Conv, Layers, Trunk

_MAX_NUDGE_RANGE, _MIN_NUDGE_RANGE = 0.04, 0.0002
#: The weight of a side's extreme in the blend that is its surface.
_EXTREME_WEIGHT = 0.004
#: Makes a step of a sigmoid, which unlike a comparison is fused into its convolution.
_STEEPNESS = 4096.0
_HEAD_GAIN = 3.0


@dataclass(frozen=True)
class Architecture:
    reach: Reach
    layers: Layers
    aperture_terms: int  # how many of each aperture's descriptors a masked net reads
    #: One nudge for all choices, and one pull for a block, so that each head has just 16 planes.
    is_lean: bool
    overshoot: float  # on a plain camera: see `keep_out_of_gaps`


ARCHITECTURES = {
    "fast": Architecture(
        Reach((3,), False, (2.0,)), Layers((16, 16, 32), ("", "s", "ss"), ("", "")), 4, True, 0.3
    ),
    "quality": Architecture(
        Reach((2, 4), True, (1.2, 2.6)),
        Layers((32, 48, 64), ("s", "sss", "sss"), ("ss", "ss")),
        8,
        False,
        1.5,
    ),
}


class Proposals(NamedTuple):
    """Planes of blocks, for the loss."""

    depths_mm: Tensor  # stacked: if the pixel stays, goes near, or goes far
    move_logit: Tensor
    near_logit: Tensor
    confidence_logit: Tensor


class ChoosingNet(nn.Module):
    centres: Tensor
    gains: Tensor
    steepness: Tensor
    to_moves: Tensor
    to_totals: Tensor
    extreme_weights: Tensor

    def __init__(self, architecture: Architecture, aperture_terms: int = 0) -> None:
        """With no `aperture_terms`, it is told nothing of a mask."""
        super().__init__()
        reach, width = architecture.reach, architecture.layers.widths[0]
        self.aperture_terms, self._overshoot = aperture_terms, architecture.overshoot
        self.surroundings = Surroundings(reach)
        candidates = reach.candidates
        self.pixel_stem = Conv(PIXEL_PLANES, width, gain=1.0)
        self.candidate_stem = Conv(candidates, width, gain=1.5)
        self.aperture_stem = Conv(4 * aperture_terms, width, gain=0.5) if aperture_terms else None
        self.trunk = Trunk(architecture.layers)
        # Move, side, confidence, the nudges, the pull of each mean, and the candidates' weights.
        self._nudges = 1 if architecture.is_lean else 3
        groups = 3 + self._nudges + (0 if architecture.is_lean else len(reach.smoothing_px))
        outputs = 4 * groups + candidates
        self._split = [4 * groups, candidates]
        self.head_weight = nn.Parameter(torch.randn(outputs, width, 1, 1) * 0.01)
        bias = torch.zeros(outputs)
        bias[4 * (3 + self._nudges) :] = -2
        bias[4 * groups :] = -7
        if architecture.is_lean:
            bias[4 * groups + reach.far_beyond] = -2
        self.head_bias = nn.Parameter(bias / _HEAD_GAIN)
        # Adds up the near candidates, and the far ones.
        sums = torch.eye(2).repeat_interleave(candidates // 2, 1)[..., None, None]
        to_moves, to_totals = torch.cat([sums, sums * 0]), torch.cat([sums * 0, sums])
        least_totals = [0, 0, _EXTREME_WEIGHT, _EXTREME_WEIGHT]
        if architecture.is_lean:  # its least useful candidate gives its weight to the pull
            to_moves, to_totals = (
                functional.pad(each, [0] * 7 + [1]) for each in (to_moves, to_totals)
            )
            to_moves[:, reach.far_beyond] = to_totals[:, reach.far_beyond] = 0
            to_totals[-1, reach.far_beyond], least_totals = 1, [*least_totals, 0]
        buffers = {
            "centres": torch.tensor(PIXEL_CENTRES, dtype=torch.float32),
            "gains": torch.tensor(PIXEL_GAINS, dtype=torch.float32),
            "steepness": torch.tensor([_STEEPNESS] * 8 + [1.0] * (4 * groups - 8)),
            "to_moves": to_moves,
            "to_totals": to_totals,
            "extreme_weights": torch.tensor(least_totals),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    def _trunk_output(self, view: View, apertures: Tensor | None) -> Tensor:
        pixels, candidates = view.features
        if self.training:
            centred = (pixels - self.centres.view(-1, 1, 1)) * self.gains.view(-1, 1, 1)
            x = self.pixel_stem(_laid_out(centred)) + self.candidate_stem(_laid_out(candidates))
        else:  # the same, with the centring folded into the weights
            matrix = self.pixel_stem.matrix * self.gains
            bias = self.pixel_stem.bias - (matrix * self.centres).sum(1)
            x = functional.conv2d(pixels, matrix[..., None, None], bias)
            x = x + self.candidate_stem(candidates)
        if self.aperture_stem is not None and apertures is not None:
            x = x + self.aperture_stem(_laid_out(apertures) if self.training else apertures)
        return self.trunk(functional.relu(x))

    def _choices_mm(self, view: View, shares: list[Tensor], weights: Tensor) -> list[Tensor]:
        """Where a pixel ends, before its nudge, if it stays, goes near or goes far."""
        sums = functional.conv2d(weights, self.to_totals, self.extreme_weights)
        sums = sums + functional.conv2d(weights * view.candidates_mm, self.to_moves)
        blended_mm, totals, *block_pull = sums.split(2, 1)
        stay_mm = view.depth_mm
        for share, to_mean_mm in zip(block_pull or shares[self._nudges :], view.to_means_mm):
            stay_mm = stay_mm + share * to_mean_mm
        return [stay_mm, *(view.extremes_mm + blended_mm / totals).split(1, 1)]

    @staticmethod
    def _nudged_mm(depth_mm: Tensor, share: Tensor, view: View) -> Tensor:
        reach = view.relative_span.clamp(_MIN_NUDGE_RANGE, _MAX_NUDGE_RANGE)
        return depth_mm * (share * reach + (1 - 0.5 * reach))

    def guarded(self, depth_mm: Tensor, view: View, is_plain: bool) -> Tensor:
        """Behind a mask, noise and defocus can need larger moves than a plain camera's."""
        if is_plain:
            depth_mm = keep_shallow_relief(depth_mm, view)
        depth_mm = keep_out_of_gaps(depth_mm, view, self._overshoot if is_plain else None)
        # A point stays in front of the camera, so that none is lost.
        return depth_mm.clamp(min=1) * view.valid

    def propose(
        self,
        depth_mm: Tensor,
        amplitude: Tensor,
        throughput: Tensor | None,
        apertures: Tensor | None,
        bfloat16: bool = False,
    ) -> Proposals:
        """All three choices. Only the trunk may run in lower precision."""
        view = self.surroundings(depth_mm, amplitude, throughput)
        with torch.autocast(depth_mm.device.type, torch.bfloat16, bfloat16):
            x = self._trunk_output(view, apertures)
            head = functional.conv2d(x, self.head_weight * _HEAD_GAIN)
        head = head.float() + (self.head_bias * _HEAD_GAIN).view(-1, 1, 1)
        per_pixel, weights = head.contiguous().split(self._split, 1)
        move_logit, near_logit, confidence_logit, *logits = per_pixel.split(4, 1)
        shares = [logit.sigmoid() for logit in logits]
        choices_mm = torch.stack(
            torch.broadcast_tensors(*self._choices_mm(view, shares, weights.sigmoid()))
        )
        depths_mm = self._nudged_mm(choices_mm, torch.stack(shares[: self._nudges]), view)
        return Proposals(depths_mm * view.valid, move_logit, near_logit, confidence_logit)

    def forward(
        self,
        depth_mm: Tensor,
        amplitude: Tensor,
        throughput: Tensor | None = None,
        apertures: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Refined depth and confidence, N x 1 x H x W: the whole exported graph."""
        view = self.surroundings(depth_mm, amplitude, throughput)
        x = self._trunk_output(view, apertures)
        count = self._split[0]
        weight, bias = self.head_weight * _HEAD_GAIN, self.head_bias * _HEAD_GAIN
        per_pixel = functional.conv2d(
            x, weight[:count] * self.steepness.view(-1, 1, 1, 1), bias[:count] * self.steepness
        )
        moves, goes_near, confidence, *shares = per_pixel.sigmoid().split(4, 1)
        weights = functional.conv2d(x, weight[count:], bias[count:]).sigmoid()
        stay_mm, near_mm, far_mm = self._choices_mm(view, shares, weights)
        chosen_mm = _lerp(stay_mm, _lerp(far_mm, near_mm, goes_near), moves)
        nudge = shares[0]
        if self._nudges == 3:
            nudge = _lerp(nudge, _lerp(shares[2], shares[1], goes_near), moves)
        refined_mm = self.guarded(self._nudged_mm(chosen_mm, nudge, view), view, throughput is None)
        return merge_blocks(refined_mm, depth_mm), merge_blocks(confidence * view.valid, depth_mm)


def _laid_out(planes: Tensor) -> Tensor:
    return planes.contiguous(memory_format=torch.channels_last)


def _lerp(start: Tensor, end: Tensor, share: Tensor) -> Tensor:
    # torch.lerp exports as a Where, which is five times slower on a CPU.
    return start + share * (end - start)
