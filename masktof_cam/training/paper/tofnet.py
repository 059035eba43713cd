"""ToFNet, the paper's other baseline: from correlation images to depth, with no skip to its output.

Its code is not public, so the widths and the count of blocks are our own.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from masktof_cam.simulation import tof

RANGE_MM = tof.phase_range_mm(tof.FREQUENCY_HZ)
_WIDTHS, _BLOCKS, _TYPICAL_COUNTS = (32, 64, 128), 4, 500.0


def correlation_images(depth_mm: Tensor, amplitude: Tensor) -> Tensor:
    """The simulator's four samples, noise included, less the offset that they share."""
    phase = depth_mm * (2 * math.pi / RANGE_MM)
    return torch.cat([amplitude * (phase + k * math.pi / 2).cos() for k in range(4)], 1)


def _unit(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    conv = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU())


class TofNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = _WIDTHS
        self.down = nn.ModuleList(
            [_unit(4, fine), _unit(fine, middle, 2), _unit(middle, coarse, 2)]
        )
        self.blocks = nn.ModuleList(_unit(coarse, coarse) for _ in range(_BLOCKS))
        self.up = nn.ModuleList([_unit(coarse + middle, middle), _unit(middle + fine, fine)])
        self.final_conv = nn.Conv2d(fine, 1, 3, padding=1)

    def forward(self, depth_mm: Tensor, amplitude: Tensor) -> Tensor:
        """A frame holds its correlation images as depth and amplitude. Only those are read."""
        x, maps = correlation_images(depth_mm, amplitude) * (1 / _TYPICAL_COUNTS), []
        for unit in self.down:
            maps.append(x := unit(x))
        for block in self.blocks:
            x = x + block(x)
        for unit, earlier in zip(self.up, maps[1::-1]):
            x = unit(torch.cat([functional.interpolate(x, scale_factor=2), earlier], 1))
        return self.final_conv(x).sigmoid() * RANGE_MM
