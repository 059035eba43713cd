"""The losses of the Mask-ToF paper."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from masktof_cam.errors import import_extra

LOSSES = {"paper": (100.0, 0.08), "l1": (100.0, 0.0), "chamfer": (0.0, 0.08)}  # L1, Chamfer
_VARIATION_WEIGHT = 1e-4


def _points(depth_mm: Tensor, valid: Tensor) -> Tensor:
    rows, columns = torch.nonzero(valid, as_tuple=True)
    # Training flushes denormals to zero, and SciPy's tree then crashes on coordinates of 0.
    return torch.stack([columns.to(depth_mm), rows.to(depth_mm), depth_mm[valid]], 1) + 1


def _to_nearest(points: Tensor, others: Tensor) -> Tensor:
    tree = import_extra("scipy.spatial", "train").KDTree(others.detach().cpu().numpy())
    nearest = torch.from_numpy(tree.query(points.detach().cpu().numpy())[1]).to(points.device)
    return (points - others[nearest]).square().sum(1)


def chamfer_distance(depth_mm: Tensor, truth_mm: Tensor, valid: Tensor) -> Tensor:
    """Between two H x W images, as points (column, row, depth in mm).

    It is the mean squared distance to the other cloud's nearest point, summed over both directions.
    """
    if not valid.any():
        return depth_mm.sum() * 0
    ours, theirs = _points(depth_mm, valid), _points(truth_mm, valid)
    return _to_nearest(ours, theirs).mean() + _to_nearest(theirs, ours).mean()


def paper_loss(name: str, depth_mm: Tensor, truth_mm: Tensor, valid: Tensor) -> Tensor:
    """One of `LOSSES`, or `tofnet`, on N x 1 x H x W images."""
    if name == "tofnet":
        variation = sum(depth_mm.diff(dim=axis).square().mean() for axis in (2, 3)) / 2
        return ((depth_mm - truth_mm).abs() * valid).mean() + _VARIATION_WEIGHT * variation
    l1_weight, chamfer_weight = LOSSES[name]
    smooth_l1 = functional.smooth_l1_loss(depth_mm, truth_mm, reduction="none", beta=1.0)
    loss = l1_weight * (smooth_l1 * valid).mean()
    if chamfer_weight:
        distances = map(chamfer_distance, depth_mm[:, 0], truth_mm[:, 0], valid[:, 0])
        loss = loss + chamfer_weight * torch.stack(list(distances)).mean()
    return loss
