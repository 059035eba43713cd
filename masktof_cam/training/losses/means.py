"""The loss of the mean head, whose every step has a gradient."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from masktof_cam.model.mean_head import Prediction
from masktof_cam.training.losses.costs import Truth, cost, misses
from masktof_cam.training.losses.surface import doubt_loss, slope_loss

# Errors are in units of the tolerance, max(5 mm, 0.6 % of the depth).
#: Flying pixels come to count in this part of the run, once the net can choose a side. From the
#: start, they would hold each point on whichever surface it met first.
_STRICT_FROM, _STRICT_OVER = 0.35, 0.25
_FLYING_WEIGHT, _EARLIER_WEIGHT, _CONFIDENCE_WEIGHT = 0.8, 0.05, 0.3
_FLYING_COST, _FLYING_FROM, _FLYING_WIDTH, _MOST_OFF = 3.3, 2.0, 0.42, 10.0
#: A patch's errors count over their own mean plus this, as the figures are ratios.
_LEAST_MEAN_MISS = 0.12
#: A step in a cost has no gradient far from it, so these pixels weigh more instead.
_CREST_WEIGHT, _RIGHT_WEIGHT = 3.0, 1.0
_EARLY_KNEE = 20.0
#: At 0.5, a fifth of the patches gave half of the gradient, and the masks paid for it.
_REAL_LENS_WEIGHT = 0.25
_STRAY_MISS, _TRUST_WEIGHT = 3.0, 1.0


def _defocused_loss(
    result_mm: Tensor, earlier_mm: list[Tensor], truth: Truth, strictness: float
) -> Tensor:
    valid, (miss, off) = truth.measured_mm > 0, misses(result_mm, truth)
    flying = (
        off.clamp(max=_MOST_OFF) + _FLYING_COST * ((off - _FLYING_FROM) / _FLYING_WIDTH).sigmoid()
    )
    earlier = sum((each - truth.ends_mm[0]).abs() for each in earlier_mm) / truth.limit_mm
    loss = (miss + strictness * _FLYING_WEIGHT * flying + _EARLIER_WEIGHT * earlier) * valid
    return loss / ((miss.detach() * valid).mean((1, 2, 3), keepdim=True) + _LEAST_MEAN_MISS)


def _real_lens_loss(
    result_mm: Tensor, earlier_mm: list[Tensor], truth: Truth, strictness: float
) -> Tensor:
    early, *earlier = (
        truth.flattened(misses(each, truth)[0], _EARLY_KNEE) for each in (result_mm, *earlier_mm)
    )
    loss = torch.lerp(2 * early, cost(result_mm, truth), strictness)
    loss = loss + _EARLIER_WEIGHT * sum(earlier)
    more = _CREST_WEIGHT * truth.is_crest + _RIGHT_WEIGHT * (truth.measured_miss < 0.6)
    return loss * (1 + more) * truth.weights() * _REAL_LENS_WEIGHT


def mean_loss(
    prediction: Prediction, truth: Truth, progress: float, only_smoothing: bool
) -> Tensor:
    result_mm = prediction.unguarded_mm
    strictness = min(max((progress - _STRICT_FROM) / _STRICT_OVER, 0), 1)
    total = _CONFIDENCE_WEIGHT * doubt_loss(prediction.right_logit, result_mm, truth)
    # The defocused patches of a batch come first.
    count = len(result_mm) - int(truth.is_real_lens[:, 0, 0, 0].sum())
    for loss, part in ((_defocused_loss, slice(count)), (_real_lens_loss, slice(count, None))):
        own = Truth(*(each[..., part, :, :, :] for each in truth))
        if len(own.limit_mm):
            earlier_mm = [each[part] for each in prediction.earlier_mm]
            losses = loss(result_mm[part], earlier_mm, own, strictness)
            total = total + losses.sum() / result_mm.numel()
    # A stray's weight must fall by powers of ten, which the error alone teaches slowly.
    is_no_stray = (truth.measured_miss < _STRAY_MISS).float()
    told = functional.binary_cross_entropy_with_logits(
        prediction.trust_logit, is_no_stray, reduction="none"
    )
    total = total + _TRUST_WEIGHT * (told * truth.is_real_lens * (truth.measured_mm > 0)).mean()
    return total + slope_loss(result_mm, truth.weights(), truth, only_smoothing)
