"""The network of Chugunov et al., "Mask-ToF" (CVPR 2021), named as in their checkpoints."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

_WIDTHS = (32, 64, 128, 256, 512)
_GLOBAL_STRIDES = (2, 2, 2, 3)


class _Unit(nn.Module):
    def __init__(self, conv: nn.Conv2d | nn.ConvTranspose2d) -> None:
        super().__init__()
        self.conv, self.bn = conv, nn.BatchNorm2d(conv.out_channels)

    def forward(self, x: Tensor) -> Tensor:
        return functional.relu(self.bn(self.conv(x)))


def _unit(inputs: int, outputs: int, stride: int = 1, dilation: int = 1) -> _Unit:
    return _Unit(nn.Conv2d(inputs, outputs, 3, stride, min(dilation, 2), dilation, bias=False))


class _Merge(nn.Module):
    """Changes size, appends an earlier map of that size, and mixes the two."""

    def __init__(self, resize: _Unit) -> None:
        super().__init__()
        width = resize.conv.out_channels
        self.conv1, self.conv2 = resize, _unit(2 * width, width)

    def forward(self, x: Tensor, earlier: Tensor) -> Tensor:
        return self.conv2(torch.cat([self.conv1(x), earlier], 1))


class PaperNet(nn.Module):
    def __init__(self, variant: str = "paper") -> None:
        """`paper`, `paper-half`, `paper-big` or `paper-global`."""
        super().__init__()
        widths = [width * (2 if variant == "paper-big" else 1) for width in _WIDTHS]
        self._hourglasses = "a" if variant == "paper-half" else "ab"
        self._is_global = variant == "paper-global"
        self.mask_conv1, self.mask_conv2 = _unit(1, 16, 3, 3), _unit(16, 1, 3, 3)
        self.conv1 = nn.Sequential(
            nn.Conv2d(2, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16), nn.ReLU()
        )
        self.conv_start = _Unit(nn.Conv2d(16, widths[0], 1, bias=False))
        for level, (fine, coarse) in enumerate(zip(widths, widths[1:]), start=1):
            self.add_module(f"conv{level}a", _unit(fine, coarse, 2, 2 if level > 2 else 1))
            if "b" in self._hourglasses:
                self.add_module(f"conv{level}b", _Merge(_unit(fine, coarse, 2)))
            if self._is_global:
                shrink = nn.Conv2d(fine, coarse, 3, _GLOBAL_STRIDES[level - 1], 0, 2, bias=False)
                self.add_module(f"conv{level}g", _Unit(shrink))
            for hourglass in self._hourglasses:
                is_widened = self._is_global and (level, hourglass) == (4, "a")
                grow = nn.ConvTranspose2d(coarse * (1 + is_widened), fine, 4, 2, 1, bias=False)
                self.add_module(f"deconv{level}{hourglass}", _Merge(_Unit(grow)))
        self.final_conv = nn.Conv2d(widths[0], 1, 3, padding=1)

    def forward(self, depth_mm: Tensor, mosaic: Tensor) -> Tensor:
        """Refined depth from N x 1 x H x W depth and the N x 1 x 9H x 9W mask."""
        mask = self.mask_conv2(self.mask_conv1(mosaic))
        maps = [self.conv_start(self.conv1(torch.cat([depth_mm, mask], 1)))]
        levels = range(1, len(_WIDTHS))
        for level in levels:
            maps.append(self.get_submodule(f"conv{level}a")(maps[-1]))
        x = maps[-1]
        if self._is_global:
            whole = maps[0]
            for level in levels:
                whole = self.get_submodule(f"conv{level}g")(whole)
            x = torch.cat([x, functional.interpolate(whole, x.shape[-2:])], 1)
        for hourglass in self._hourglasses:
            for level in levels if hourglass == "b" else ():
                x = maps[level] = self.get_submodule(f"conv{level}b")(x, maps[level])
            for level in reversed(levels):
                grow = self.get_submodule(f"deconv{level}{hourglass}")
                x = maps[level - 1] = grow(x, maps[level - 1])
        return functional.relu(depth_mm + self.final_conv(x))
