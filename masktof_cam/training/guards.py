"""Limits on a net's result that hold whatever it has learned. They are in the exported graph."""

from __future__ import annotations

from torch import Tensor

from masktof_cam.training.surroundings import View

#: A result ends within this share of the depth from an extreme, plus this many times as far as
#: the block's innermost point was measured.
_GAP_SHARE, _GAP_GAIN = 0.005, 12.0
#: Relief up to this share of the depth allows only a move of less than the limit for a wrong point.
_SHALLOW_SHARE, _HARMLESS_SHARE = 0.018, 0.0045
_GAIN_BEYOND_SHALLOW = 30.0


def keep_out_of_gaps(depth_mm: Tensor, view: View, overshoot: float | None) -> Tensor:
    """Where a block's points all lie on the two surfaces around it, so do their results.

    No result lies beyond those surfaces by more than `overshoot` times the span between them.
    """
    slack_mm = view.centre_mm * _GAP_SHARE + view.mixed_mm * _GAP_GAIN
    least_mm = view.half_span_mm - slack_mm
    if overshoot is not None:
        slack_mm = slack_mm.minimum(view.half_span_mm * (2 * overshoot))
    most_mm = view.half_span_mm + slack_mm
    off_centre_mm = depth_mm - view.centre_mm
    reach_mm = off_centre_mm.abs().clamp(min=1e-6)
    return view.centre_mm + off_centre_mm / reach_mm * reach_mm.maximum(least_mm).minimum(most_mm)


def keep_shallow_relief(depth_mm: Tensor, view: View) -> Tensor:
    """A low ridge looks just like a blurred wire, and is the more common of the two."""
    near_mm, far_mm = view.firm_mm
    shallow_mm = near_mm * _SHALLOW_SHARE

    def allowed_mm(relief_mm: Tensor) -> Tensor:
        return (relief_mm - shallow_mm) * _GAIN_BEYOND_SHALLOW

    # With amplitude the net can tell a stray from an edge. Without, a lone neighbour is ignored.
    block_mm = allowed_mm(view.half_span_mm * view.is_lit * 2).maximum(near_mm * _HARMLESS_SHARE)
    own_mm = view.depth_mm.maximum(far_mm) - view.depth_mm.minimum(near_mm)
    most_mm = allowed_mm(own_mm).maximum(block_mm)
    return depth_mm.maximum(view.depth_mm - most_mm).minimum(view.depth_mm + most_mm)
