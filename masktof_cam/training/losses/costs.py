"""What it costs for a point to end at some depth."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from masktof_cam.evaluation.real_lens_metrics import LIMIT_SHARE, MIN_LIMIT_MM
from masktof_cam.model.neighbours import window_maxima
from masktof_cam.training.data.batches import Batch

# Errors are in units of the tolerance, max(5 mm, 0.6 % of the depth). These are added to them.
_SMALL_ERROR_WEIGHT = 1.2  # most points are within noise of their surface, and they matter too
_WRONG_COST = 4.5
_FLYING_COST = 28.0
_HARM_COST = 11.0
_SURFACE_WEIGHT = 0.3
#: Either surface in a pixel is right. With no preference for one, straight rims come out ragged.
_FARTHER_SURFACE_COST, _TWO_SURFACES_LIMITS = 4.0, 3.0
#: Only the paper's protocol has an RMSE.
_SQUARED_WEIGHT, _SQUARED_UP_TO = 0.03, 80.0
#: Behind a real lens, a miss counts ever less beyond this, in the cost and in a patch's weight.
#: Otherwise a gap of metres would hide the lip on a rim, which is a few limits high.
_COST_KNEE, _WEIGHT_KNEE = 500.0, 20.0
_LOST_WEIGHT = 3.5
_STEP_AT_ZERO = 0.0067


class Truth(NamedTuple):
    """A batch's answers, each N x 1 x H x W or a stack of those."""

    ends_mm: Tensor  # stacked
    surfaces_mm: Tensor  # stacked: the nearest and farthest true depths around each pixel
    limit_mm: Tensor
    measured_mm: Tensor
    is_lost: Tensor
    is_real_lens: Tensor

    @classmethod
    def of(cls, batch: Batch) -> Truth:
        def stacked(images: Tensor) -> Tensor:
            return images.transpose(0, 1)[:, :, None].contiguous()

        signs = batch.truth_mm.new_tensor([-1, 1]).view(2, 1, 1)
        within_one = window_maxima(batch.truth_mm[:, ::3] * signs, 1)
        # The paper's protocol looks one pixel further for a point's surface.
        within_two = torch.lerp(window_maxima(within_one, 1), within_one, batch.is_real_lens)
        ends_mm = stacked(batch.truth_mm)
        return cls(
            ends_mm,
            stacked(torch.cat([within_one * signs, within_two * signs], 1)),
            (ends_mm[0] + ends_mm[3]).mul(LIMIT_SHARE / 2).clamp(min=MIN_LIMIT_MM),
            batch.depth_mm.detach(),
            batch.is_lost,
            batch.is_real_lens.expand_as(batch.is_lost),
        )

    def gap_mm(self, depth_mm: Tensor) -> Tensor:
        """From the closest true depth within the pixel. It has no gradient."""
        depth_mm, ends_mm = depth_mm.detach(), self.ends_mm
        return _smaller(*(depth_mm - depth_mm.clamp(*ends) for ends in (ends_mm[:2], ends_mm[2:])))

    def miss(self, depth_mm: Tensor) -> Tensor:
        """In units of the tolerance."""
        return self.gap_mm(depth_mm).abs() / self.limit_mm

    def weights(self) -> Tensor:
        """Figures are ratios to raw, so a patch with huge errors must not drown out the rest."""
        valid = (self.measured_mm > 0).float()
        miss = self.flattened(self.miss(self.measured_mm), _WEIGHT_KNEE)
        return valid * (0.5 + (miss * valid).mean((1, 2, 3), keepdim=True)).pow(-0.85)

    def flattened(self, miss: Tensor, knee: float) -> Tensor:
        return torch.lerp(miss, knee * torch.log(1 + miss / knee), self.is_real_lens)


def _smaller(first: Tensor, second: Tensor) -> Tensor:
    # Arithmetic, as `where` is several times slower on a CPU.
    return torch.lerp(first, second, (first.abs() - second.abs()).sign().clamp(min=0))


def _step(value: Tensor) -> Tensor:
    """Rises smoothly from 0 to 1 around a value of 1."""
    return torch.sigmoid(5 * (value - 1)) - _STEP_AT_ZERO


def _beyond_the_middle(proposed_mm: Tensor, truth: Truth) -> Tensor:
    """How far a move goes past half of the gap between a pixel's surfaces: 0 to 0.5 of that gap."""
    gap_mm = truth.ends_mm[2] - truth.ends_mm[1]
    per_mm = (gap_mm > _TWO_SURFACES_LIMITS * truth.limit_mm) / gap_mm.clamp(min=1)
    return ((proposed_mm - truth.measured_mm).abs() * per_mm - 0.5).clamp(0, 0.5)


def cost(proposed_mm: Tensor, truth: Truth) -> tuple[Tensor, Tensor]:
    """What each proposal costs, and its plain miss."""
    gap_mm = off_mm = truth.gap_mm(proposed_mm)
    for surface_mm in truth.surfaces_mm:
        off_mm = _smaller(off_mm, proposed_mm.detach() - surface_mm)
    gradient_carrier = proposed_mm - proposed_mm.detach()
    miss, off = (
        (each.abs() + each.sign() * gradient_carrier) / truth.limit_mm for each in (gap_mm, off_mm)
    )
    real, was_right = truth.is_real_lens, (truth.miss(truth.measured_mm) < 0.6).float()
    # In the limits of a pixel's own depth, a wrong move nearer would cost less than one farther.
    midway_limit_mm = ((proposed_mm.detach() - gap_mm / 2) * LIMIT_SHARE).clamp(min=MIN_LIMIT_MM)
    even_miss = miss * (truth.limit_mm / midway_limit_mm)
    error = truth.flattened(torch.sqrt(even_miss * even_miss + 0.03**2), _COST_KNEE)
    total = (
        error * (1 + (1 - real) * _SQUARED_WEIGHT * error.clamp(max=_SQUARED_UP_TO))
        + _SMALL_ERROR_WEIGHT * torch.log(1 + 5 * error)
        + (_WRONG_COST + _HARM_COST * was_right) * real * _step(miss * 1.1)
        + _FLYING_COST * _step(off / (2.3 - 0.5 * real))
        + _SURFACE_WEIGHT * off
        + _FARTHER_SURFACE_COST * _beyond_the_middle(proposed_mm.detach(), truth)
    )
    # Random false returns are to be left alone, but how far one moves hardly matters.
    return torch.lerp(total, _LOST_WEIGHT * torch.log(1 + error), truth.is_lost), miss.detach()
