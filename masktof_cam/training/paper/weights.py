"""Converts the Mask-ToF authors' checkpoints."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import torch

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.mask_files import write_mask_npy
from masktof_cam.formats.text import read_json
from masktof_cam.model.export import export_onnx
from masktof_cam.optics.mask import MAX_TILE_PX, Mask
from masktof_cam.training.checkpoints import load_weights
from masktof_cam.training.paper.net import PaperNet
from masktof_cam.training.recipe import PAPER_NETS

_MASK_KEY = "amplitude_mask.mask"
_NET_PREFIX = "refinement."
_DEFAULT_PAD_PX = 8


def _read_arguments(checkpoint: Path) -> tuple[str | None, int, int]:
    """The variant, and the mask's border in rows and columns, from the args.json beside it."""
    path = checkpoint.with_name("args.json")
    if not path.exists():
        warn(f"There is no {path}, so the mask's border is taken to be {_DEFAULT_PAD_PX} px.")
        return None, _DEFAULT_PAD_PX, _DEFAULT_PAD_PX
    stored = read_json(path)
    if not isinstance(stored, dict):
        raise MaskTofError(f"{path} does not hold named arguments.")
    name = stored.get("refinement")
    if name is not None and str(name) not in PAPER_NETS:
        raise MaskTofError(
            f"{path} names the network {name!r}; these are known: {', '.join(PAPER_NETS)}."
        )
    pads = [stored.get(key, _DEFAULT_PAD_PX) for key in ("pad_y", "pad_x")]
    if not all(type(pad) is int and pad >= 0 for pad in pads):
        raise MaskTofError(f"In {path}, pad_y and pad_x are {pads}, not counts of pixels.")
    return PAPER_NETS.get(str(name)), pads[0], pads[1]


def _variant_of(weights: dict[str, Any]) -> str:
    if "conv1g.conv.weight" in weights:
        return "paper-global"
    if "conv1b.conv1.conv.weight" not in weights:
        return "paper-half"
    return "paper-big" if len(weights.get("conv_start.conv.weight", ())) == 64 else "paper"


def _tile_logits(logits: Any, pad_y: int, pad_x: int, checkpoint: Path) -> np.ndarray:
    """Closed and open, each 9 x 9 x T x T."""
    if not isinstance(logits, torch.Tensor) or logits.ndim != 4 or logits.shape[:2] != (81, 2):
        raise MaskTofError(f"{checkpoint} has no {_MASK_KEY} of shape (81, 2, rows, columns).")
    rows, columns = logits.shape[2] - 2 * pad_y, logits.shape[3] - 2 * pad_x
    if not 0 < rows == columns <= MAX_TILE_PX:
        raise MaskTofError(
            f"Less its border, the mask in {checkpoint} is {columns} x {rows} px. A tile must be "
            f"square, and at most {MAX_TILE_PX} px. Check pad_x and pad_y in args.json."
        )
    tile = logits.detach().float()[..., pad_y : pad_y + rows, pad_x : pad_x + columns].numpy()
    return tile.reshape(9, 9, 2, rows, columns).transpose(2, 0, 1, 3, 4)


def _grey_mask(closed: np.ndarray, opened: np.ndarray, checkpoint: Path) -> Mask:
    """The softmax of each pair, as the authors simulate it."""
    if not (opened > closed).any():
        raise MaskTofError(
            f"No cell of the mask in {checkpoint} passes over half of the light, so its glass "
            "would be opaque. Train it further."
        )
    return Mask(torch.from_numpy(opened - closed).double().sigmoid().numpy())


def import_paper_checkpoint(
    checkpoint: Path, model_path: Path, mask_path: Path, overwrite: bool
) -> Mask:
    state = load_weights(checkpoint).get("state_dict")
    if not isinstance(state, dict):
        raise MaskTofError(f"{checkpoint} has no state_dict. Expected the authors' net_latest.pt.")
    state = {str(key).removeprefix("module."): value for key, value in state.items()}
    variant, pad_y, pad_x = _read_arguments(checkpoint)
    closed, opened = _tile_logits(state.get(_MASK_KEY), pad_y, pad_x, checkpoint)
    weights = {
        key.removeprefix(_NET_PREFIX): value
        for key, value in state.items()
        if key.startswith(_NET_PREFIX)
    }
    variant = variant or _variant_of(weights)
    net = PaperNet(variant)
    try:
        net.load_state_dict(weights)
    except RuntimeError as error:
        reason = " ".join(str(error).split()[6:])[:200]
        raise MaskTofError(f"{checkpoint} does not hold the paper's network: {reason}") from error
    mask = _grey_mask(closed, opened, checkpoint)
    export_onnx(
        net,
        model_path,
        architecture=variant,
        mask=mask,
        made_by=f"masktof-cam model import {checkpoint.name}",
        overwrite=overwrite,
        glass_logits=opened.transpose(2, 0, 3, 1).reshape(mask.glass.shape),
    )
    write_mask_npy(mask_path, mask.for_glass(), overwrite)
    return mask
