"""What a net is shown of a frame, and the depths that it may move a point to. Nothing is learned.

The net sees only ratios, so neither a scene's size nor the scale of its amplitude matters. All is
on 2 x 2 blocks: a full-size image is four half-size planes. This is in the exported graph.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from masktof_cam.training.blocks import block_maxima, block_minima, split_blocks, window_maxima

PIXEL_PLANES = 16
#: Relative differences of depth: what is noise to most cameras, and what is close to a surface.
_NOISE, _CLOSE = 0.002, 0.012
_TINY, _LEAST_LIGHT = 1e-20, 1e-12
#: Nearness is one over depth, so that a hole is 0 in both. This stands in for none at all.
_LEAST_NEARNESS = 1e-7
_AXES = ((-1, 0), (0, -1), (0, 1), (1, 0))
_RING = (*_AXES, (-1, -1), (-1, 1), (1, -1), (1, 1))


@dataclass(frozen=True)
class Reach:
    """Distances are in blocks."""

    wide_radii: tuple[int, ...]  # of windows beyond radius 1, whose extremes are candidates
    has_ring: bool  # whether the eight adjacent blocks are candidates, or else the block itself
    smoothing_px: tuple[float, ...]  # of the Gaussian means that a point may be drawn towards

    @property
    def candidates(self) -> int:
        """Near ones, and as many far ones."""
        return 2 * (len(self.wide_radii) + 2 + len(_AXES) + (len(_RING) if self.has_ring else 1))

    @property
    def far_beyond(self) -> int:
        """The place of the candidate that lies behind the farthest depth."""
        return self.candidates // 2 + len(self.wide_radii) + (1 if self.has_ring else 2)


class View(NamedTuple):
    """Planes of blocks."""

    depth_mm: Tensor  # 4 planes, like the next two
    valid: Tensor
    to_means_mm: list[Tensor]  # from each pixel to each Gaussian mean
    extremes_mm: Tensor  # 2 planes: the nearest and the farthest depth within one block
    relative_span: Tensor  # between the two, over the farthest
    candidates_mm: Tensor  # each measured from its side's extreme
    features: list[Tensor]  # the trunk's inputs
    centre_mm: Tensor  # halfway between the extremes
    half_span_mm: Tensor
    firm_mm: list[Tensor]  # a near and a far extreme that no lone pixel can change
    is_lit: Tensor  # 0 if there is no amplitude, else 1
    mixed_mm: Tensor  # how far in from the extremes the block's innermost point lies


def _over(numerator: float, planes: Tensor) -> Tensor:
    # `/` would export as a Reciprocal, which TensorRT 8.2 lacks.
    return torch.div(planes.new_tensor(numerator), planes)


def _extended(planes: Tensor, by: int) -> Tensor:
    """Repeats the border, with operators that every TensorRT takes."""
    planes = torch.cat([planes[:, :, :1]] * by + [planes] + [planes[:, :, -1:]] * by, 2)
    return torch.cat([planes[..., :1]] * by + [planes] + [planes[..., -1:]] * by, 3)


def _smoothing_kernel(sigma_px: float) -> np.ndarray:
    """For each pixel of a block, weights on 5 x 5 blocks that leave any plane where it is."""
    sides = []
    for pixel_px in (-0.5, 0.5):
        offsets_px = np.arange(-4, 5, 2) - pixel_px
        weights = np.exp(-0.5 * np.square(offsets_px / sigma_px))
        weights *= 1 - offsets_px * (weights @ offsets_px) / (weights @ np.square(offsets_px))
        sides.append(weights / weights.sum())
    return np.stack([np.outer(rows, columns) for rows in sides for columns in sides])[:, None]


def _candidate_kernels(reach: Reach) -> dict[str, np.ndarray]:
    """Convolutions whose sum is every candidate, less its side's extreme within one block."""
    count, pairs = reach.candidates // 2, len(reach.wide_radii) + (2 if reach.has_ring else 3)
    # In pairs of near and far: radius 1, the wide radii, the stray-proof extreme, the block's own.
    extremes = np.zeros((2, count, pairs, 2))
    middles, sides = np.zeros((2, count, 1, 3, 3)), np.zeros((2, count, 2, 3, 3))
    for side in (0, 1):
        extremes[side, :, 0, side] = -1
        slots = iter(range(count))
        for pair in range(1, pairs):
            extremes[side, next(slots), pair, side] = 1
        # Beyond the extreme: no pixel of a thin object sees that object alone.
        extremes[side, next(slots), 0] = (-0.5, 0.5) if side else (0.5, -0.5)
        for row, column in _AXES:
            middles[side, next(slots), 0, 1 + row, 1 + column] = 1
        for row, column in _RING if reach.has_ring else ():
            sides[side, next(slots), side, 1 + row, 1 + column] = 1
    return {
        "of_extremes": extremes.reshape(2 * count, -1, 1, 1),
        "of_middles": middles.reshape(-1, 1, 3, 3),
        "of_sides": sides.reshape(-1, 2, 3, 3),
        "smoothing": np.concatenate([_smoothing_kernel(px) for px in reach.smoothing_px]),
        "repeat": np.ones((2 * count, 1, 1, 1)),
    }


class Surroundings(nn.Module):
    of_extremes: Tensor
    of_middles: Tensor
    of_sides: Tensor
    smoothing: Tensor
    repeat: Tensor

    def __init__(self, reach: Reach) -> None:
        super().__init__()
        self._reach = reach
        for name, kernel in _candidate_kernels(reach).items():
            self.register_buffer(name, torch.tensor(kernel, dtype=torch.float32), persistent=False)

    def _extremes_mm(self, own: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Near and far in turn: within radius 1 and each wide radius, stray-proof, the block's own.

        `own` is each block's greatest nearness, depth and light. Also returns the light around.
        """
        windows, reached = [window_maxima(torch.cat(own, 1), 1)], 1
        for radius in self._reach.wide_radii:
            windows.append(window_maxima(windows[-1], radius - reached))
            reached = radius
        nearness, farthest, brightest = zip(*(window.split(1, 1) for window in windows))
        nearest = [_over(1, plane) for plane in nearness]
        # An empty block takes the depth that is least like the side it stands in for.
        near, far = _over(1, own[0]).minimum(farthest[1]), own[1].maximum(nearest[1])
        # The nearest of the blocks' far ends, and the reverse: one stray pixel changes neither.
        ends = torch.cat([-near.maximum(far), near.minimum(far)], 1)
        firm_near, firm_far = window_maxima(ends, 1).split(1, 1)
        pairs = [plane for pair in zip(nearest, farthest) for plane in pair]
        return [*pairs, -firm_near, firm_far, near, far], brightest[1]

    def _candidates_mm(self, pairs: list[Tensor], middle: Tensor) -> Tensor:
        candidates = functional.conv2d(middle, self.of_middles, dilation=2)
        if self._reach.has_ring:
            sides = _extended(torch.cat(pairs[-2:], 1), 1)
            candidates, pairs = candidates + functional.conv2d(sides, self.of_sides), pairs[:-2]
        return candidates + functional.conv2d(torch.cat(pairs, 1), self.of_extremes)

    def forward(self, depth_mm: Tensor, amplitude: Tensor, throughput: Tensor | None) -> View:
        depth = split_blocks(depth_mm)
        valid = depth.clamp(0, 1)
        light = split_blocks(amplitude)
        light = ((light if throughput is None else light / throughput) + _TINY) * valid
        nearness, *others = map(block_maxima, (valid / depth.clamp(min=1), depth, light))
        pairs, brightest = self._extremes_mm([nearness.clamp(min=_LEAST_NEARNESS), *others])
        nearest, farthest = pairs[0], pairs[1].clamp(min=1)
        middle = _extended((pairs[-2] + pairs[-1]) * 0.5, 2)
        candidates, means = (
            self._candidates_mm(pairs, middle),
            functional.conv2d(middle, self.smoothing),
        )
        is_one_mean = len(self._reach.smoothing_px) == 1
        to_means = [mean - depth for mean in ([means] if is_one_mean else means.split(4, 1))]
        span, noise = functional.relu(farthest - nearest), farthest * _NOISE
        wide_noise = noise * 15
        coarse, fine = _over(3, span + wide_noise), _over(4, span.minimum(wide_noise) + noise)
        close_near, close_far = nearest * _CLOSE, farthest * _CLOSE
        centre, half_span = (nearest + farthest) * 0.5, span * 0.5
        off_centre = depth - centre
        pixels = [
            # Where between the two extremes a point lies, and whether it is close to either.
            off_centre * _over(3, span + noise) * valid,
            close_near / (depth - (nearest - close_near))
            - close_far / ((farthest + close_far) - depth),
            torch.sqrt(light / (brightest + _TINY * 1e-3) + 1e-5),
            torch.tanh(to_means[0] * fine),
        ]
        scales = functional.conv2d(coarse, self.repeat)
        features = [torch.cat(pixels, 1), torch.tanh(candidates * scales)]
        extremes = torch.cat([nearest, farthest], 1)
        mixed = half_span - block_minima(off_centre.abs())
        is_lit = brightest.clamp(max=_LEAST_LIGHT) * (1 / _LEAST_LIGHT)
        gap = centre, half_span, pairs[-4:-2], is_lit, mixed
        return View(depth, valid, to_means, extremes, span / farthest, candidates, features, *gap)


#: What centres the pixel planes, and what then gives them about unit range.
PIXEL_CENTRES = np.repeat([0.0, 0.0, 0.8, 0.0], 4)
PIXEL_GAINS = np.repeat([1.0, 2.0, 4.0, 2.0], 4)
