"""How a matrix product is cut to fit the registers, and the order of its weights."""

from __future__ import annotations

import numpy as np

from masktof_cam.fusion.nodes import Product, Read
from masktof_cam.fusion.targets import Target

#: With fewer sums under way than this, each waits for its own last multiplication.
_ENOUGH_SUMS = 5


def channel_groups(channels: int, target: Target) -> list[range]:
    """One or two runs of channels. A run's step is how many of them are computed together."""
    most = target.most_sums
    even = max(n for n in range(1, most + 1) if channels % n == 0)
    if even >= _ENOUGH_SUMS:
        return [range(0, channels, even)]
    size, larger = divmod(channels, -(-channels // most))
    seam = larger * (size + 1)
    return [run for run in (range(0, seam, size + 1), range(seam, channels, size)) if run]


def has_paired_taps(node: Product) -> bool:
    """Whether it has a stride, and its taps come in twos that lie side by side."""
    return len(node.inputs) % 2 == 0 and all(
        isinstance(left, Read)
        and isinstance(right, Read)
        and left.scale > left.source.scale
        and (left.source, left.first_channel, left.down, left.across + 1)
        == (right.source, right.first_channel, right.down, right.across)
        for left, right in zip(node.inputs[::2], node.inputs[1::2])
    )


def weight_table(node: Product, run: range, taps_at_once: int) -> np.ndarray:
    """For each group: its biases, and then its weights by input channel, tap and output.

    Taps that are taken at once lie side by side, and share the bias.
    """
    biases = np.repeat(node.bias[:, None] / taps_at_once, taps_at_once, axis=1)
    rows = np.c_[biases, node.weights.reshape(node.channels, -1)][run.start : run.stop]
    return rows.reshape(len(run), run.step, -1, taps_at_once).transpose(0, 2, 1, 3)
