"""What it costs for a point to end at some depth."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from masktof_cam.evaluation.real_lens_metrics import LIMIT_SHARE, MIN_LIMIT_MM
from masktof_cam.model.neighbours import window_maxima
from masktof_cam.training.data.batches import Batch
from masktof_cam.training.recipe import Recipe

# Errors are in units of the tolerance, max(5 mm, 0.6 % of the depth). These are added to them.
_SMALL_ERROR_WEIGHT = 1.2  # most points are within noise of their surface, and they matter too
_WRONG_COST = 4.5
_FLYING_COST = 28.0
_HARM_COST = 24.0
_SURFACE_WEIGHT = 0.3
#: Either surface in a pixel is right. With no preference for one, straight rims come out ragged.
_FARTHER_SURFACE_COST, _TWO_SURFACES_LIMITS = 4.0, 3.0
_LOST_CREST_COST = 22.0
#: A crest may keep its mixed depth, which then costs as much as a miss of this many tolerances.
_MIXED_CREST_MISS = 2.0
#: Smoothing may take a crest this share of its depth beyond what was measured.
_CREST_SLACK_SHARE = 0.002
#: Only the paper's protocol has an RMSE.
_SQUARED_WEIGHT, _SQUARED_UP_TO = 0.03, 80.0
#: Behind a real lens, a miss counts ever less beyond this, in the cost and in a patch's weight.
#: Otherwise a gap of metres would hide the lip on a rim, which is a few tolerances high.
_COST_KNEE, _WEIGHT_KNEE = 500.0, 20.0
_LOST_WEIGHT = 3.5
_STEP_AT_ZERO = 0.0067


class Truth(NamedTuple):
    """A batch's answers, each N x 1 x H x W or a stack of those."""

    ends_mm: Tensor  # stacked: the two ends of a pixel's near surface, and then of its far one
    #: The same, but on a crest: all from the thin thing to what was measured, and no background.
    accepted_mm: Tensor
    surfaces_mm: Tensor  # stacked: the nearest and farthest true depths around each pixel
    limit_mm: Tensor  # the tolerance
    measured_mm: Tensor
    measured_miss: Tensor  # from the closest true surface
    is_crest: Tensor
    is_lost: Tensor
    is_real_lens: Tensor
    #: Added for a point that ends before every surface. It also pushes other rims backwards.
    lip_cost: Tensor

    @classmethod
    def of(cls, batch: Batch, lip_cost: float = Recipe.lip_cost) -> Truth:
        def stacked(images: Tensor) -> Tensor:
            return images.transpose(0, 1)[:, :, None].contiguous()

        signs = batch.truth_mm.new_tensor([-1, 1]).view(2, 1, 1)
        within_one = window_maxima(batch.truth_mm[:, ::3] * signs, 1)
        # The paper's protocol looks one pixel further for a point's surface.
        within_two = torch.lerp(window_maxima(within_one, 1), within_one, batch.is_real_lens)
        ends_mm, measured_mm = stacked(batch.truth_mm), batch.depth_mm.detach()
        # Across a wide gap, a thin thing can read nearer than it is.
        front_mm = ends_mm[0].minimum(measured_mm * (1 - _CREST_SLACK_SHARE))
        back_mm = ends_mm[1].maximum(measured_mm * (1 + _CREST_SLACK_SHARE))
        accepted_mm = ends_mm.lerp(torch.stack([front_mm, *[back_mm] * 3]), batch.is_crest)
        limit_mm = (accepted_mm[0] + accepted_mm[3]).mul(LIMIT_SHARE / 2).clamp(min=MIN_LIMIT_MM)
        return cls(
            ends_mm,
            accepted_mm,
            stacked(torch.cat([within_one * signs, within_two * signs], 1)),
            limit_mm,
            measured_mm,
            _gap_mm(measured_mm, ends_mm).abs() / limit_mm,
            batch.is_crest,
            batch.is_lost,
            batch.is_real_lens.expand_as(batch.is_lost),
            (batch.is_real_lens * lip_cost).expand_as(batch.is_lost),
        )

    def miss(self, depth_mm: Tensor) -> Tensor:
        """From the closest accepted depth, in tolerances. It has no gradient."""
        return _gap_mm(depth_mm, self.accepted_mm).abs() / self.limit_mm

    def surface_miss(self, depth_mm: Tensor) -> Tensor:
        """Likewise, from the closest true surface within the pixel."""
        return _gap_mm(depth_mm, self.ends_mm).abs() / self.limit_mm

    def weights(self) -> Tensor:
        """Figures are ratios to raw, so a patch with huge errors must not drown out the rest."""
        valid = (self.measured_mm > 0).float()
        miss = self.flattened(self.measured_miss, _WEIGHT_KNEE)
        return valid * (0.5 + (miss * valid).mean((1, 2, 3), keepdim=True)).pow(-0.85)

    def flattened(self, miss: Tensor, knee: float) -> Tensor:
        return torch.lerp(miss, knee * torch.log(1 + miss / knee), self.is_real_lens)


def _smaller(first: Tensor, second: Tensor) -> Tensor:
    # Arithmetic, as `where` is several times slower on a CPU.
    return torch.lerp(first, second, (first.abs() - second.abs()).sign().clamp(min=0))


def _gap_mm(depth_mm: Tensor, ends_mm: Tensor) -> Tensor:
    depth_mm = depth_mm.detach()
    return _smaller(*(depth_mm - depth_mm.clamp(*ends) for ends in (ends_mm[:2], ends_mm[2:])))


def _step(value: Tensor) -> Tensor:
    """Rises smoothly from 0 to 1 around a value of 1."""
    return torch.sigmoid(5 * (value - 1)) - _STEP_AT_ZERO


def _beyond_the_middle(proposed_mm: Tensor, truth: Truth) -> Tensor:
    """How far a move goes past half of the gap between a pixel's surfaces: 0 to 0.5 of that gap."""
    gap_mm = truth.accepted_mm[2] - truth.accepted_mm[1]
    per_mm = (gap_mm > _TWO_SURFACES_LIMITS * truth.limit_mm) / gap_mm.clamp(min=1)
    return ((proposed_mm - truth.measured_mm).abs() * per_mm - 0.5).clamp(0, 0.5)


def _misses(proposed_mm: Tensor, gap_mm: Tensor, truth: Truth) -> tuple[Tensor, Tensor]:
    fixed_mm, off_mm = proposed_mm.detach(), gap_mm
    for surface_mm in truth.surfaces_mm:
        off_mm = _smaller(off_mm, fixed_mm - surface_mm)
    gradient_carrier = proposed_mm - fixed_mm
    miss, off = (
        (each.abs() + each.sign() * gradient_carrier) / truth.limit_mm for each in (gap_mm, off_mm)
    )
    return miss, off


def misses(proposed_mm: Tensor, truth: Truth) -> tuple[Tensor, Tensor]:
    """In tolerances: from the closest accepted depth, and from the closest surface around."""
    return _misses(proposed_mm, _gap_mm(proposed_mm, truth.accepted_mm), truth)


def cost(proposed_mm: Tensor, truth: Truth) -> Tensor:
    fixed_mm, gap_mm = proposed_mm.detach(), _gap_mm(proposed_mm, truth.accepted_mm)
    miss, off = _misses(proposed_mm, gap_mm, truth)
    real, was_right = truth.is_real_lens, (truth.measured_miss < 0.6).float()
    # By the tolerance at a pixel's own depth, a wrong move nearer would cost less than one farther.
    midway_limit_mm = ((fixed_mm - gap_mm / 2) * LIMIT_SHARE).clamp(min=MIN_LIMIT_MM)
    even_miss = miss * (truth.limit_mm / midway_limit_mm)
    error = truth.flattened(torch.sqrt(even_miss * even_miss + 0.03**2), _COST_KNEE)
    behind = ((proposed_mm - truth.ends_mm[1]) / truth.limit_mm).clamp(0, _MIXED_CREST_MISS)
    mixed_cost = _SMALL_ERROR_WEIGHT * torch.log(1 + 5 * behind) + _WRONG_COST * _step(behind * 1.1)
    is_in_front = (truth.surfaces_mm[0] - fixed_mm).sign().clamp(min=0)
    flying_cost = _FLYING_COST + truth.lip_cost * is_in_front
    wrong_cost = _WRONG_COST + _HARM_COST * was_right + _LOST_CREST_COST * truth.is_crest
    total = (
        error * (1 + (1 - real) * _SQUARED_WEIGHT * error.clamp(max=_SQUARED_UP_TO))
        + _SMALL_ERROR_WEIGHT * torch.log(1 + 5 * error)
        + wrong_cost * real * _step(miss * 1.1)
        + flying_cost * _step(off / (2.3 - 0.5 * real))
        + _SURFACE_WEIGHT * off
        + _FARTHER_SURFACE_COST * _beyond_the_middle(fixed_mm, truth)
        + mixed_cost * truth.is_crest
    )
    # Random false returns are to be left alone, but how far one moves hardly matters.
    return torch.lerp(total, _LOST_WEIGHT * torch.log(1 + error), truth.is_lost)
