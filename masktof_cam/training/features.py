"""What a net is shown of a frame. Nothing here is learned, and all of it is in the exported graph.

The net sees only ratios, so neither a scene's size nor the scale of its amplitude matters.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from masktof_cam.training.neighbours import DIRECTIONS, Neighbours, window_maxima

#: Shares of the depth at which a plane reaches half of its range.
_STEP_KNEE, _JUMP_KNEE, _BEND_KNEE, _DIAGONAL_KNEE = 0.03, 0.3, 0.004, 0.01
_NOISE_KNEE, _SPAN_KNEE = 0.001, 0.02
_WINDOW_RADIUS_PX = 2
_TINY = 1e-20
#: Nearness is one over depth, so that a hole is 0 in both. This stands in for none at all.
_LEAST_NEARNESS = 1e-7
#: For each plane in turn: what centres it, and what then gives it about unit range.
CENTRES = (0, 0, 0, 0, 0, 0.5, 0.5, 0.5, 0.4, 0.7, 0.75, 0, 0, 0, 0)
GAINS = (2, 2, 2, 2, 2, 4, 4, 3, 2.5, 2.5, 2, 2, 2, 2, 2)
BASIC_PLANES, ALL_PLANES = 11, len(CENTRES)


class View(NamedTuple):
    planes: list[Tensor]  # the trunk's input
    valid: Tensor
    relative_span: Tensor  # from the nearest to the farthest depth around, over the farthest


class _Softsign(torch.autograd.Function):
    """torch would export it as three operators."""

    @staticmethod
    def forward(_context: Any, x: Tensor) -> Tensor:
        return functional.softsign(x)

    @staticmethod
    def symbolic(graph: Any, x: Any) -> Any:
        return graph.op("Softsign", x)


def _squashed(share: Tensor, knee: float) -> Tensor:
    return (_Softsign.apply if torch.jit.is_tracing() else functional.softsign)(share * (1 / knee))


def over(numerator: float, planes: Tensor) -> Tensor:
    # `/` would export as a Reciprocal, which TensorRT 8.2 lacks.
    return torch.div(planes.new_tensor(numerator), planes)


def look_at(depth_mm: Tensor, light: Tensor, plane_count: int) -> View:
    """`light` is the amplitude that each pixel would have with no mask."""
    valid = depth_mm.clamp(0, 1)
    nearness = valid / depth_mm.clamp(min=1)
    light = (light + _TINY) * valid
    depths, lights = Neighbours(depth_mm, 1), Neighbours(light, 1)

    def rise(other_mm: Tensor) -> Tensor:
        """As a share of the depth; 0 to or from a hole."""
        return (other_mm - depth_mm) * other_mm.clamp(0, 1) * nearness

    rises = [[rise(other) for other in depths.pair(step)] for step in DIRECTIONS[:2]]
    bends = [ahead + behind for ahead, behind in rises]
    near_mm = over(1, window_maxima(nearness, _WINDOW_RADIUS_PX).clamp(min=_LEAST_NEARNESS))
    far_mm = window_maxima(depth_mm, _WINDOW_RADIUS_PX).clamp(min=1)
    span_mm, slack_mm = functional.relu(far_mm - near_mm), far_mm * _NOISE_KNEE
    relative_span = span_mm / far_mm
    place = ((depth_mm - near_mm) * valid + slack_mm) / (span_mm + slack_mm + slack_mm)
    own_light = light + _TINY * 1e-3
    planes = [
        *(_squashed(ahead, _STEP_KNEE) for ahead, _ in rises),
        *(_squashed(bend, _BEND_KNEE) for bend in bends),
        _squashed(bends[0] + bends[1], _NOISE_KNEE),
        *(own_light / (own_light + lights.at(step)) for step in DIRECTIONS[:2]),
        place,
        _squashed(relative_span, _SPAN_KNEE),
        torch.sqrt(light / window_maxima(own_light, _WINDOW_RADIUS_PX) + 1e-5),
        valid,
    ]
    if plane_count == ALL_PLANES:
        planes += [_squashed(ahead, _JUMP_KNEE) for ahead, _ in rises]
        for step in DIRECTIONS[2:]:
            ahead, behind = map(rise, depths.pair(step))
            planes.append(_squashed(ahead + behind, _DIAGONAL_KNEE))
    return View(planes, valid, relative_span)
