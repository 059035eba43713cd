"""What a net is shown of a frame. Nothing here is learned, and all of it is in the exported graph.

The net sees only ratios, so neither a scene's size nor the scale of its amplitude matters.
"""

from __future__ import annotations

from typing import Any, Callable, NamedTuple, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from masktof_cam.model.neighbours import DIRECTIONS, Neighbours, Offset, window_maxima

#: Shares of the depth at which a plane reaches half of its range.
_STEP_KNEE, _JUMP_KNEE, _BEND_KNEE, _DIAGONAL_KNEE = 0.03, 0.3, 0.004, 0.01
_NOISE_KNEE, _SPAN_KNEE = 0.001, 0.02
_WINDOW_RADIUS_PX = 2
_TINY = 1e-20
#: Nearness is one over depth, so that a hole is 0 in both. This stands in for none at all.
_LEAST_NEARNESS = 1e-7


class Scaling(NamedTuple):
    centre: float
    gain: float  # which then gives the plane about unit range


_SIGNED = Scaling(0, 2)
BASIC_PLANES = {
    "step across": _SIGNED,
    "step down": _SIGNED,
    "bend across": _SIGNED,
    "bend down": _SIGNED,
    "fine bend": _SIGNED,
    "light across": Scaling(0.5, 4),
    "light down": Scaling(0.5, 4),
    "place": Scaling(0.5, 3),
    "span": Scaling(0.4, 2.5),
    "brightness": Scaling(0.7, 2.5),
    "valid": Scaling(0.75, 2),
}
PLANES = {
    **BASIC_PLANES,
    **dict.fromkeys(("jump across", "jump down", "bend falling", "bend rising", "lip"), _SIGNED),
}


class Features(NamedTuple):
    planes: list[Tensor]  # the trunk's input
    valid: Tensor
    light: Tensor  # above 0, but 0 in holes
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


def reciprocal(planes: Tensor) -> Tensor:
    # `/` would export as a Reciprocal, which TensorRT 8.2 lacks.
    return torch.div(planes.new_tensor(1.0), planes)


def extract(depth_mm: Tensor, light: Tensor, names: Sequence[str]) -> Features:
    """`light` is the amplitude that each pixel would have with no mask."""
    valid = depth_mm.clamp(0, 1)
    nearness = valid / depth_mm.clamp(min=1)
    light = (light + _TINY) * valid
    depths, lights = Neighbours(depth_mm, 1), Neighbours(light, 1)

    def rise(other_mm: Tensor) -> Tensor:
        """As a share of the depth; 0 to or from a hole."""
        return (other_mm - depth_mm) * other_mm.clamp(0, 1) * nearness

    rises = [[rise(other) for other in depths.pair(step)] for step in DIRECTIONS[:2]]
    (across, _), (down, _) = rises
    bend_across, bend_down = (ahead + behind for ahead, behind in rises)
    near_mm = reciprocal(window_maxima(nearness, _WINDOW_RADIUS_PX).clamp(min=_LEAST_NEARNESS))
    far_mm = window_maxima(depth_mm, _WINDOW_RADIUS_PX).clamp(min=1)
    span_mm, slack_mm = functional.relu(far_mm - near_mm), far_mm * _NOISE_KNEE
    relative_span = span_mm / far_mm
    own_light = light + _TINY * 1e-3

    def diagonal_bend(step: Offset) -> Tensor:
        ahead, behind = map(rise, depths.pair(step))
        return _squashed(ahead + behind, _DIAGONAL_KNEE)

    def lip() -> Tensor:
        """Where a point stands before both its flanks: -1 if they agree, and 1 across a wide gap.

        The first is a wire or a stray, and the second a false lip on a rim.
        """
        flank_mm = window_maxima(far_mm * -1, _WINDOW_RADIUS_PX) * -1  # a closing
        height_mm, gap_mm = flank_mm - depth_mm, far_mm - flank_mm
        lean = (gap_mm - height_mm) / (gap_mm + height_mm + slack_mm)
        return _squashed(height_mm * nearness, _STEP_KNEE) * lean

    makers: dict[str, Callable[[], Tensor]] = {
        "step across": lambda: _squashed(across, _STEP_KNEE),
        "step down": lambda: _squashed(down, _STEP_KNEE),
        "bend across": lambda: _squashed(bend_across, _BEND_KNEE),
        "bend down": lambda: _squashed(bend_down, _BEND_KNEE),
        "fine bend": lambda: _squashed(bend_across + bend_down, _NOISE_KNEE),
        "light across": lambda: own_light / (own_light + lights.at(DIRECTIONS[0])),
        "light down": lambda: own_light / (own_light + lights.at(DIRECTIONS[1])),
        "place": lambda: (
            ((depth_mm - near_mm) * valid + slack_mm) / (span_mm + slack_mm + slack_mm)
        ),
        "span": lambda: _squashed(relative_span, _SPAN_KNEE),
        "brightness": lambda: torch.sqrt(
            light / window_maxima(own_light, _WINDOW_RADIUS_PX) + 1e-5
        ),
        "valid": lambda: valid,
        "lip": lip,
        "jump across": lambda: _squashed(across, _JUMP_KNEE),
        "jump down": lambda: _squashed(down, _JUMP_KNEE),
        "bend falling": lambda: diagonal_bend(DIRECTIONS[2]),
        "bend rising": lambda: diagonal_bend(DIRECTIONS[3]),
    }
    return Features([makers[name]() for name in names], valid, light, relative_span)
