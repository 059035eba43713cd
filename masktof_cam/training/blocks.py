"""Images as planes of 2 x 2 blocks.

Most functions have two spellings of one result: the quickest in torch, and the quickest in
ONNX Runtime, which is the one exported. A test holds the graph to the torch net.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

#: Half of the least multiple of an image's width.
_RUN = 8
#: Matrices that spread a run of values over the even, and over the odd columns.
_TO_EVEN, _TO_ODD = (torch.eye(2 * _RUN)[parity::2].contiguous() for parity in (0, 1))


class _SpaceToDepth(torch.autograd.Function):
    @staticmethod
    def forward(_context: Any, image: Tensor) -> Tensor:
        return functional.pixel_unshuffle(image, 2)

    @staticmethod
    def symbolic(graph: Any, image: Any) -> Any:
        return graph.op("SpaceToDepth", image, blocksize_i=2)


def split_blocks(image: Tensor) -> Tensor:
    if torch.jit.is_tracing():
        return _SpaceToDepth.apply(image)
    return functional.pixel_unshuffle(image, 2)


def merge_blocks(planes: Tensor, like: Tensor) -> Tensor:
    """The inverse of `split_blocks`. On a CPU these products take half the time of DepthToSpace."""
    if not torch.jit.is_tracing():
        return functional.pixel_shuffle(planes, 2)
    top_left, top_right, bottom_left, bottom_right = planes.split(1, 1)
    left = torch.cat([top_left, bottom_left], 3).reshape(-1, _RUN)
    right = torch.cat([top_right, bottom_right], 3).reshape(-1, _RUN)
    return torch.addmm(left @ _TO_EVEN, right, _TO_ODD).reshape_as(like)


def block_maxima(planes: Tensor) -> Tensor:
    if not torch.jit.is_tracing():
        return planes.amax(1, keepdim=True)
    first, second, third, fourth = planes.split(1, 1)
    return first.maximum(second).maximum(third.maximum(fourth))


def block_minima(planes: Tensor) -> Tensor:
    first, second, third, fourth = planes.split(1, 1)
    return first.minimum(second).minimum(third.minimum(fourth))


def window_maxima(planes: Tensor, radius: int) -> Tensor:
    if torch.jit.is_tracing():
        return functional.max_pool2d(planes, 2 * radius + 1, 1, radius)
    for _ in range(radius):
        wide = functional.pad(planes, (1, 1, 1, 1), value=-1e30)
        rows = wide[..., :-2, :].maximum(wide[..., 1:-1, :]).maximum(wide[..., 2:, :])
        planes = rows[..., :-2].maximum(rows[..., 1:-1]).maximum(rows[..., 2:])
    return planes
