"""The three-level U-Net inside a gathering net."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional


@dataclass(frozen=True)
class Layers:
    widths: tuple[int, int, int]  # planes at 1/2, 1/4 and 1/8 size
    # Residual blocks at each size: "d" is a dense 3 x 3, "s" a separable one.
    encoder: tuple[str, str, str]
    decoder: tuple[str, str]
    down: str = "d"  # likewise, the 2 x 2 convolutions from each size to the next


class Conv(nn.Module):
    """A convolution whose weight is stored as a matrix, which is what Muon optimises."""

    def __init__(
        self, inputs: int, outputs: int, side: int = 1, stride: int = 1, gain: float = 1.0
    ) -> None:
        super().__init__()
        self._shape, self._stride = (outputs, inputs, side, side), stride
        fan_in = inputs * side * side
        self.matrix = nn.Parameter(torch.randn(outputs, fan_in) * gain / fan_in**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    @property
    def kernel(self) -> Tensor:
        return self.matrix.view(self._shape)

    def forward(self, x: Tensor) -> Tensor:
        padding = (self._shape[-1] - 1) // 2
        return functional.conv2d(x, self.kernel, self.bias, self._stride, padding)


class _Block(nn.Module):
    def __init__(self, width: int, kind: str) -> None:
        super().__init__()
        self.spatial: nn.Module = nn.Identity()
        if kind == "s":
            self.spatial = nn.Conv2d(width, width, 3, padding=1, groups=width, bias=False)
            with torch.no_grad():
                self.spatial.weight.normal_(std=0.25)[..., 1, 1] += 0.7
        self.mix = Conv(width, width, 3 if kind == "d" else 1, gain=0.5)

    def forward(self, x: Tensor, shortcut: Tensor | None = None) -> Tensor:
        return functional.relu(self.mix(self.spatial(x)) + (x if shortcut is None else shortcut))


def _halving(inputs: int, outputs: int, kind: str) -> nn.Module:
    if kind == "d":
        return Conv(inputs, outputs, 2, 2)
    spatial = nn.Conv2d(inputs, inputs, 2, 2, groups=inputs, bias=False)
    nn.init.normal_(spatial.weight, 0.3, 0.3)
    return nn.Sequential(spatial, Conv(inputs, outputs))


class Trunk(nn.Module):
    def __init__(self, layers: Layers) -> None:
        super().__init__()
        half, quarter, eighth = widths = layers.widths
        self.encoder, self.decoder = (
            nn.ModuleList(
                nn.Sequential(*(_Block(width, kind) for kind in kinds))
                for width, kinds in zip(widths, levels)
            )
            for levels in (layers.encoder, layers.decoder)
        )
        self.down = nn.ModuleList(
            [_halving(half, quarter, layers.down), _halving(quarter, eighth, layers.down)]
        )
        self.up = nn.ModuleList([Conv(quarter, half, gain=0.5), Conv(eighth, quarter, gain=0.5)])
        self.merge = nn.ModuleList([_Block(half, "s"), _Block(quarter, "s")])

    def forward(self, x: Tensor) -> Tensor:
        half = self.encoder[0](x)
        quarter = self.encoder[1](functional.relu(self.down[0](half)))
        x = self.encoder[2](functional.relu(self.down[1](quarter)))
        for level, skip in ((1, quarter), (0, half)):
            coarse = functional.interpolate(self.up[level](x), scale_factor=2)
            x = self.decoder[level](self.merge[level](skip, coarse))
        return x
