"""Muon for a net's matrices, and AdamW for the rest."""

from __future__ import annotations

from typing import Any, Callable, Sequence

import torch
from torch.overrides import TorchFunctionMode

from masktof_cam.model.net import RefiningNet

_LEARNING_RATE, _BETAS = 8e-3, (0.9, 0.99)
_PAPER_LEARNING_RATE = 5e-4


def net_optimisers(net: torch.nn.Module, only_smoothing: bool) -> list[torch.optim.Optimizer]:
    if not isinstance(net, RefiningNet):
        return [torch.optim.Adam(net.parameters(), _PAPER_LEARNING_RATE)]
    if only_smoothing:  # with no weight decay, which would wear down the planes that are to stay
        return [torch.optim.Adam(net.learn_only_smoothing(), _LEARNING_RATE, _BETAS)]
    matrices = [value for name, value in net.named_parameters() if name.endswith("matrix")]
    others = [value for name, value in net.named_parameters() if not name.endswith("matrix")]
    return [
        torch.optim.Muon(
            matrices,
            _LEARNING_RATE,
            weight_decay=0.08,
            momentum=0.9,
            adjust_lr_fn="match_rms_adamw",
        ),
        torch.optim.AdamW(others, _LEARNING_RATE, _BETAS, weight_decay=0.02, fused=True),
    ]


class WithoutBfloat16(TorchFunctionMode):
    """Muon always works in bfloat16. On a processor that lacks it, that is a quarter of a step."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        return args[0].clone() if func is torch.Tensor.bfloat16 else func(*args, **(kwargs or {}))
