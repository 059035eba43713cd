"""The differentiable 9 x 9 camera; a test holds it to the NumPy one in `simulation/tof.py`."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from masktof_cam.optics.views import VIEW_COUNT
from masktof_cam.simulation import tof
from masktof_cam.simulation.layers import Shot


def _column(values: Sequence[float], device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=torch.float32, device=device).view(-1, 1, 1)


def _mix(shot: Shot, apertures: Tensor | None, device: torch.device) -> Tensor:
    """Each pixel's sum over its open views of: phasor (2), light times depth, light."""
    depth_mm = torch.from_numpy(shot.field.depth_mm).to(device, torch.float32)
    light = torch.from_numpy(shot.field.light).to(device, torch.float32)
    phase = depth_mm * (2 * np.pi / tof.phase_range_mm(shot.frequency_hz))
    points = torch.stack([light * phase.cos(), light * phase.sin(), light * depth_mm, light], 1)
    _, height, width = shot.field.seen.shape
    seen = np.ascontiguousarray(shot.field.seen.transpose(1, 2, 0), np.int32).reshape(
        -1, VIEW_COUNT
    )
    index = torch.from_numpy(seen).to(device)
    if apertures is None:
        return functional.embedding_bag(index, points, mode="sum").view(height, width, 4)
    return _WeightedMix.apply(apertures, index, points, height, width)


class _WeightedMix(torch.autograd.Function):
    """embedding_bag with a tile of weights; its own backward is ten times slower than this."""

    @staticmethod
    def forward(
        context: torch.autograd.function.FunctionCtx,
        apertures: Tensor,
        index: Tensor,
        points: Tensor,
        height: int,
        width: int,
    ) -> Tensor:
        tile_px = len(apertures)
        weights = apertures.repeat(-(-height // tile_px), -(-width // tile_px), 1)[:height, :width]
        context.save_for_backward(apertures, index, points)
        weights = weights.reshape(-1, VIEW_COUNT)
        mixed = functional.embedding_bag(index, points, mode="sum", per_sample_weights=weights)
        return mixed.view(height, width, 4)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        apertures, index, points = context.saved_tensors
        height, width, _ = gradients[0].shape
        tile_px = len(apertures)
        # Only the phasor has a gradient: the other two sums just count whole turns.
        real, imaginary = (
            points[:, part].contiguous().index_select(0, index.view(-1)).view(height, width, -1)
            * gradients[0][..., part, None]
            for part in (0, 1)
        )
        per_view = real + imaginary
        if height % tile_px or width % tile_px:
            per_view = functional.pad(per_view, (0, 0, 0, -width % tile_px, 0, -height % tile_px))
        tiles = per_view.view(-1, tile_px, per_view.shape[1] // tile_px, tile_px, VIEW_COUNT)
        return tiles.sum(0).sum(1), None, None, None, None


def render(shots: Sequence[Shot], apertures: Tensor | None, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Depth in mm and amplitude, N x H x W each.

    `apertures` is N x T x T x 81 and repeats over the image; `noise` is N x H x W x 2, standard.
    """
    device = noise.device
    mixed = torch.stack(
        [
            _mix(shot, None if apertures is None else apertures[n], device)
            for n, shot in enumerate(shots)
        ]
    )
    noise_counts = _column([shot.noise_counts for shot in shots], device)[..., None]
    phasor = mixed[..., :2] * (tof.GAIN_COUNTS / np.pi / VIEW_COUNT) + noise * noise_counts / 2**0.5
    real, imaginary = (part.contiguous() for part in phasor.unbind(-1))
    turns = torch.atan2(imaginary, real) / (2 * np.pi) % 1
    range_mm = _column([tof.phase_range_mm(shot.frequency_hz) for shot in shots], device)
    # A scene deeper than one range stands for a camera that unwraps with a second frequency.
    unwraps = _column([float(shot.field.depth_mm.max()) for shot in shots], device) > range_mm
    mean_turns = (mixed[..., 2] / (mixed[..., 3] + 1e-9) / range_mm).detach()
    turns = turns + unwraps * torch.round(mean_turns - turns.detach())
    return (turns * range_mm).clamp(min=1), torch.sqrt(real * real + imaginary * imaginary + 1e-9)
