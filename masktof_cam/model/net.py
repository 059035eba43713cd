"""The gathering net: features, a U-Net, and the head that it steers.

Training and export run the same `forward`, which is spelled as ONNX Runtime runs it quickest.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from masktof_cam.model import features, head
from masktof_cam.model.architectures import Architecture
from masktof_cam.model.trunk import Conv, Trunk

_HEAD_GAIN = 3.0


class GatheringNet(nn.Module):
    centres: Tensor
    gains: Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        width, planes = architecture.layers.widths[0], architecture.planes
        self.stem = Conv(len(planes), width, 2, 2, gain=1.3)
        self.aperture_stem = (
            _aperture_stem(architecture, width) if architecture.aperture_terms else None
        )
        self.trunk = Trunk(architecture.layers)
        biases = head.first_biases(architecture)
        self._of_pixels = list(architecture.by_pixel or biases)
        self._of_blocks = [name for name in biases if name not in self._of_pixels]
        self.head_names = self._of_pixels + self._of_blocks
        # The trunk works on 2 x 2 blocks, so a plane of pixels has four sets of weights.
        rows = 4 * len(self._of_pixels) + len(self._of_blocks)
        self.head_weight = nn.Parameter(torch.randn(rows, width, 1, 1) * 0.01)
        self.head_bias = nn.Parameter(
            torch.tensor([biases[name] for name in self.head_names]) / _HEAD_GAIN
        )
        scalings = torch.tensor([features.PLANES[name] for name in planes])
        for name, values in zip(("centres", "gains"), scalings.T):
            self.register_buffer(name, values.reshape(-1, 1, 1), False)

    def learn_only_smoothing(self) -> list[nn.Parameter]:
        """Stops every gradient but those of the strengths and holds. Returns what still has one."""
        learning = head.smoothing_planes(self.architecture)
        rows = [name for name in self._of_pixels for _ in range(4)] + self._of_blocks
        self.requires_grad_(False)
        for values, names in ((self.head_weight, rows), (self.head_bias, self.head_names)):
            learns = values.new_tensor([name in learning for name in names])
            values.requires_grad_().register_hook(learns.view(-1, *[1] * (values.ndim - 1)).mul)
        return [self.head_weight, self.head_bias]

    def _trunk_output(self, planes: list[Tensor], apertures: Tensor | None) -> Tensor:
        # The planes' centring is folded into the weights.
        kernel = self.stem.kernel * self.gains
        bias = self.stem.bias - (kernel * self.centres).sum((1, 2, 3))
        # In two halves, as ONNX Runtime is slow on 9 to 15 planes.
        half = (len(planes) + 1) // 2
        first, rest = slice(half), slice(half, None)
        x = functional.conv2d(torch.cat(planes[first], 1), kernel[:, first], bias, 2)
        x = x + functional.conv2d(torch.cat(planes[rest], 1), kernel[:, rest], None, 2)
        if self.aperture_stem is not None and apertures is not None:
            x = x + self.aperture_stem(apertures)
        return self.trunk(functional.relu(x).contiguous(memory_format=torch.channels_last))

    def _head_planes(self, x: Tensor) -> dict[str, Tensor]:
        weight, bias = self.head_weight * _HEAD_GAIN, self.head_bias * _HEAD_GAIN
        count = len(self._of_pixels)
        kernels = weight[: 4 * count].view(count, 2, 2, -1).permute(3, 0, 1, 2)
        stacks = [functional.conv_transpose2d(x, kernels, bias[:count], 2)]
        if self._of_blocks:
            stacks.append(functional.conv2d(x, weight[4 * count :], bias[count:]))
        planes = [plane for stack in stacks for plane in stack.split(1, 1)]
        return dict(zip(self.head_names, planes))

    def forward(
        self,
        depth_mm: Tensor,
        amplitude: Tensor,
        throughput: Tensor | None = None,
        apertures: Tensor | None = None,
        *,
        smoothing: Tensor | None = None,
        bfloat16: bool = False,
    ) -> head.Prediction:
        """From N x 1 x H x W images. With `bfloat16`, only the U-Net runs in that precision."""
        if throughput is not None:
            amplitude = amplitude / functional.pixel_shuffle(throughput, 2)
        seen = features.extract(depth_mm, amplitude, self.architecture.planes)
        with torch.autocast(depth_mm.device.type, torch.bfloat16, bfloat16):
            x = self._trunk_output(seen.planes, apertures)
        if smoothing is None:
            smoothing = depth_mm.new_ones(())
        planes = self._head_planes(x.float().contiguous())
        return head.predict(depth_mm, seen, planes, self.architecture, smoothing)


def _aperture_stem(architecture: Architecture, outputs: int) -> nn.Module:
    inputs, summaries = 4 * architecture.aperture_terms, architecture.aperture_summaries
    if summaries is None:
        return Conv(inputs, outputs, gain=0.5)
    return nn.Sequential(Conv(inputs, summaries), Conv(summaries, outputs, gain=0.5))
