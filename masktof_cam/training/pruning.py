"""Gradual magnitude pruning (Zhu and Gupta, 2017). Our compiler skips the weights that are 0."""

from __future__ import annotations

import contextlib
from typing import Iterator, Sequence

import torch
from torch import Tensor

#: The part of a run in which weights are pruned. In the rest, the others make up for them.
_FROM, _UNTIL = 0.1, 0.5


def share_by_now(final_share: float, share_done: float) -> float:
    """Rises quickly at first, while many weights are of little use."""
    along = min(max((share_done - _FROM) / (_UNTIL - _FROM), 0.0), 1.0)
    return final_share * (1 - (1 - along) ** 3)


@contextlib.contextmanager
def pruned(weights: Sequence[Tensor], share: float) -> Iterator[None]:
    """Around an optimiser's step: leaves at least `share` of each output's weights at 0.

    A weight that is 0 stays so. The weights are thus all the state, and a run can resume.
    """
    were_zero = [weight == 0 for weight in weights]
    for weight, was_zero in zip(weights, were_zero):
        if weight.grad is not None:
            weight.grad.masked_fill_(was_zero, 0)
    yield
    with torch.no_grad():
        for weight, was_zero in zip(weights, were_zero):
            rows = weight.masked_fill_(was_zero, 0).view(len(weight), -1)
            count = min(round(share * rows.shape[1]), rows.shape[1] - 1)
            rows.scatter_(1, rows.abs().topk(count, largest=False).indices, 0.0)
