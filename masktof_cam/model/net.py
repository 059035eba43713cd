"""Our net: features, a U-Net, and the head that it steers.

Training and export run the same `forward`, which is spelled as ONNX Runtime runs it quickest.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from masktof_cam.model import features, finishing, gathering_head, mask_features, mean_head
from masktof_cam.model.architectures import Architecture
from masktof_cam.model.trunk import Conv, Trunk

_HEAD_GAIN = 3.0


class RefiningNet(nn.Module):
    centres: Tensor
    gains: Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        width, planes = architecture.layers.widths[0], architecture.planes
        scalings = [features.PLANES[name] for name in planes]
        if not architecture.rings:
            scalings += [features.Scaling(0, 1)] * mask_features.PLANE_COUNT
        self.stem = Conv(len(scalings), width, 2, 2, gain=1.3)
        self.aperture_stem = (
            _aperture_stem(architecture, width) if architecture.aperture_terms else None
        )
        self.trunk = Trunk(architecture.layers)
        biases = (gathering_head if architecture.rings else mean_head).first_biases(architecture)
        self._of_pixels = list(architecture.by_pixel or biases)
        self._of_blocks = [name for name in biases if name not in self._of_pixels]
        self.head_names = self._of_pixels + self._of_blocks
        # The trunk works on 2 x 2 blocks, so a plane of pixels has four sets of weights.
        rows = 4 * len(self._of_pixels) + len(self._of_blocks)
        self.head_weight = nn.Parameter(torch.randn(rows, width, 1, 1) * 0.01)
        self.head_bias = nn.Parameter(
            torch.tensor([biases[name] for name in self.head_names]) / _HEAD_GAIN
        )
        if architecture.rings:
            self.lip = nn.ParameterDict({"gains": torch.tensor([1.5, -1.5])})
        for name, values in zip(("centres", "gains"), torch.tensor(scalings).T):
            self.register_buffer(name, values.reshape(-1, 1, 1), False)

    def learn_only_smoothing(self) -> list[nn.Parameter]:
        """Stops every gradient but those of the strengths and holds. Returns what still has one."""
        learning = finishing.smoothing_planes(self.architecture)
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

    def _head_planes(self, x: Tensor) -> finishing.Planes:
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
    ) -> gathering_head.Prediction | mean_head.Prediction:
        """From N x 1 x H x W images. With `bfloat16`, only the U-Net runs in that precision."""
        architecture, of_mask = self.architecture, None
        if throughput is not None:
            throughput = functional.pixel_shuffle(throughput, 2)
            amplitude = amplitude / throughput
        seen = features.extract(depth_mm, amplitude, architecture.planes)
        if throughput is not None and not architecture.rings:
            of_mask = mask_features.extract(depth_mm, throughput, seen)
        with torch.autocast(depth_mm.device.type, torch.bfloat16, bfloat16):
            x = self._trunk_output(seen.planes + (of_mask.planes if of_mask else []), apertures)
        if smoothing is None:
            smoothing = depth_mm.new_ones(())
        planes = self._head_planes(x.float().contiguous())
        if of_mask is None:
            # The small U-Net has too few planes to carry each pixel's lip through to the head.
            lip = functional.relu(seen.planes[architecture.planes.index("lip")])
            for name, gain in zip(("move", "trust"), self.lip["gains"] * _HEAD_GAIN):
                planes[name] = planes[name] + lip * gain
            return gathering_head.predict(depth_mm, seen, planes, architecture, smoothing)
        return mean_head.predict(depth_mm, seen, of_mask, planes, architecture, smoothing)


def _aperture_stem(architecture: Architecture, outputs: int) -> nn.Module:
    inputs, summaries = 4 * architecture.aperture_terms, architecture.aperture_summaries
    if summaries is None:
        return Conv(inputs, outputs, gain=0.5)
    return nn.Sequential(Conv(inputs, summaries), Conv(summaries, outputs, gain=0.5))
