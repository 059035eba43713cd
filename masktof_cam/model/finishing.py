"""What both heads end with: a nudge, smoothing along surfaces, and the confidence."""

from __future__ import annotations

from typing import Dict

import torch
from torch import Tensor
from torch.nn import functional

from masktof_cam.model import guards
from masktof_cam.model.architectures import Architecture
from masktof_cam.model.features import Features, reciprocal
from masktof_cam.model.neighbours import DIRECTIONS
from masktof_cam.model.smoothing import Stiffness

#: What the U-Net tells a head, by name.
Planes = Dict[str, Tensor]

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


def holds(architecture: Architecture) -> list[str]:
    """A plane for each pass of smoothing."""
    return [f"hold {number}" for number in range(len(architecture.smoothing_px) + 1)]


def smoothing_planes(architecture: Architecture) -> list[str]:
    """The planes that say how strongly to smooth."""
    return [*_STRENGTHS, *holds(architecture)]


def first_biases(architecture: Architecture) -> dict[str, float]:
    return {
        **dict.fromkeys(("nudge", "tolerance"), 0.0),
        **dict.fromkeys(_STRENGTHS, 0.6),
        **dict.fromkeys(holds(architecture), 0.0),
    }


def activated(planes: Planes, architecture: Architecture) -> Planes:
    """Each plane in its own range, and then at full size: a plane of blocks is less work."""
    planes = {
        **planes,
        **{name: planes[name].clamp(max=1) for name in _STRENGTHS},
        **{name: (planes[name] + 0.5).abs() + _LEAST_HOLD for name in holds(architecture)},
        "tolerance": planes["tolerance"].sigmoid() * 3 + 0.02,
        "nudge": planes["nudge"].sigmoid() - 0.5,
        "confidence": planes["right"].sigmoid(),
    }
    of_pixels = architecture.by_pixel or planes
    return {
        name: plane if name in of_pixels else functional.interpolate(plane, scale_factor=2)
        for name, plane in planes.items()
    }


def _span(features: Features) -> Tensor:
    return features.relative_span.clamp(_LEAST_SPAN, _MOST_SPAN)


def stiffness(depth_mm: Tensor, features: Features, planes: Planes) -> Stiffness:
    tolerance_mm = depth_mm * _span(features) * planes["tolerance"] + 1e-3
    return Stiffness([planes[name] for name in _STRENGTHS], reciprocal(tolerance_mm * tolerance_mm))


def nudge_factor(features: Features, planes: Planes) -> Tensor:
    reach = _span(features).minimum((1 - features.relative_span) * (_MOST_SPAN / _FULL_NUDGE_RATIO))
    return planes["nudge"] * reach + 1


def within_the_nudge(result_mm: Tensor, chosen_mm: Tensor) -> Tensor:
    least_mm, most_mm = chosen_mm * (1 - MAX_NUDGE_SHARE), chosen_mm * (1 + MAX_NUDGE_SHARE)
    return result_mm.maximum(least_mm).minimum(most_mm)


def smoothed_by(smoothing: Tensor, depth_mm: Tensor, result_mm: Tensor, moves: Tensor) -> Tensor:
    """A jump to another surface is made in full, and any other change by that share."""
    change_mm = result_mm - depth_mm
    has_jumped = moves & (change_mm.abs() > depth_mm * _LEAST_JUMP_SHARE)
    return depth_mm + change_mm * has_jumped.float().maximum(smoothing)


def confidence(result_mm: Tensor, may_move: Tensor, features: Features, planes: Planes) -> Tensor:
    # No point can be apart away from an edge, and compiled code then skips the search.
    most = torch.where(may_move, guards.most_confidence(result_mm.detach()), 1.0)
    return planes["confidence"].minimum(most) * features.valid
