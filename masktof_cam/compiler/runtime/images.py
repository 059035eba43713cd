"""What the runners take and give."""

from __future__ import annotations

import ctypes
from typing import Mapping, NamedTuple, Optional

import numpy as np

from masktof_cam.compiler.graph.nodes import Input
from masktof_cam.compiler.plan.layout import MARGIN, Layout, padded_shape, zeros_for_rows

#: By their inputs' names: H x W, or channels x H x W. None is all zeros.
Images = Mapping[str, Optional[np.ndarray]]
_READ_AS_THEY_ARE = np.dtype(np.float32), np.dtype(np.uint16)


class Result(NamedTuple):
    outputs: np.ndarray  # stacked in the graph's order
    is_finite: bool


def address_of(array: np.ndarray) -> int:
    """Of a contiguous array. With empty caches, `array.ctypes.data` takes 10 us."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


def _checked(node: Input, image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    if image.dtype not in _READ_AS_THEY_ARE:
        with np.errstate(over="ignore"):
            image = image.astype(np.float32)
    image = np.ascontiguousarray(image).reshape(-1, *image.shape[-2:])
    channels = node.channels if node.matrix is None else node.matrix.shape[1]
    most = tuple(side // node.scale for side in padded_shape(shape))
    if len(image) != channels or image.shape[1] > most[0] or image.shape[2] > most[1]:
        raise ValueError(f"{node.name} is {image.shape}, and at most {(channels, *most)} fits")
    return image


def input_values(node: Input, image: np.ndarray | None, shape: tuple[int, int]) -> np.ndarray:
    """What compiled code reads for an input: the image, times the node's matrix if it has one.

    That is channels x rows x columns of float32 or uint16, contiguous, and within the frame.
    """
    if image is None:
        return np.zeros((node.channels, 0, 0), np.float32)
    image = _checked(node, image, shape)
    if node.matrix is None:
        return image
    return np.ascontiguousarray(np.tensordot(node.matrix, image, 1), np.float32)


def cpu_input_values(
    node: Input, image: np.ndarray | None, shape: tuple[int, int], layout: Layout
) -> np.ndarray:
    """The same, but a fixed input is laid out as stored rows, followed by one of its border."""
    if not node.is_fixed:
        return input_values(node, image, shape)
    count = padded_shape(shape)[0] // node.scale + 1
    rows = zeros_for_rows(count * layout.row(node))[: count * layout.row(node)]
    rows = rows.reshape(count, node.channels, layout.line(node))
    if image is not None:
        given = _checked(node, image, shape).transpose(1, 0, 2)
        inside = rows[: len(given), :, MARGIN : MARGIN + given.shape[2]]
        if node.matrix is None:
            inside[:] = given
        else:
            np.matmul(node.matrix, given, out=inside)
    return rows
