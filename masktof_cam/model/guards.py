"""Rules that are not learned, as the net decides before it can see its own result."""

from __future__ import annotations

from typing import Iterator

import torch
from torch import Tensor

from masktof_cam.evaluation.capture_metrics import AGREE_MM, AGREE_SHARE, SETTLED_DISSENT
from masktof_cam.model.neighbours import DIRECTIONS, Neighbours, scaled

_FAR_AGREEMENTS = 1.5
#: Of eight neighbours. Points that end at odds with this many are right about half of the time.
_STRAY_DISSENT = 5
_MOST_FOR_A_STRAY = 0.45
#: Beside a sharp edge, the surfaces together rise by less than this share of its height.
_SHARP_SHARE = 0.01
#: Across a wider gap, the near surface is so much brighter that its blur passes for a mixed pixel.
_MOST_DEPTH_RATIO = 2.0
_CLEARLY_CLOSER_SHARE = 0.42
#: A window that spans this share of the depth, though at most one point dissents, holds a stray.
#: The net takes that for an edge, and would flatten the relief beside it with short moves.
_STRAY_SPAN, _SHORT_SHARE = 0.1, 0.015
#: Across a gap that is this share of the far depth, the two phases oppose each other. Mixed pixels
#: then overshoot, in lines that the net takes for thin things. Distrust rises between these shares.
_OPPOSED_SPANS, _DISTRUST_LOGITS = (0.6, 0.85), 8.0
#: Beside an edge, the net misses points that are only just off their surface. A move this short
#: can do little harm, so it is made on weaker evidence.
_EDGE_SPAN, _WEAKER_LOGITS, _HARMLESS_SHARE = 0.1, 3.0, 0.01
#: Where the depths span less than this share, a thin line is relief, and no false return.
_THIN_RELIEF_SPAN = 0.05


def _eight_around(image: Tensor, distance_px: int) -> Iterator[Tensor]:
    around = Neighbours(image, distance_px)
    for step in scaled(DIRECTIONS, distance_px):
        yield from around.pair(step)


def _count(tests: list[Tensor]) -> Tensor:
    return sum((test.float() for test in tests[1:]), tests[0].float())


def _dissent(depth_mm: Tensor, distance_px: int, agree_mm: Tensor) -> Tensor:
    least_mm, most_mm = depth_mm - agree_mm, depth_mm + agree_mm
    others_mm = _eight_around(depth_mm, distance_px)
    return _count([(other < least_mm) | (other > most_mm) for other in others_mm])


def distrust(relative_span: Tensor, wants_to_move: Tensor) -> Tensor:
    """Comes off a donor's score. It counts twice for one that the net would move itself."""
    first, last = _OPPOSED_SPANS
    logits = (relative_span.clamp(first, last) - first) * (_DISTRUST_LOGITS / (last - first))
    return logits + logits * wants_to_move.float()


def may_move(move_logit: Tensor, relative_span: Tensor) -> Tensor:
    return move_logit + (relative_span > _EDGE_SPAN).float() * _WEAKER_LOGITS > 0


def is_harmless(depth_mm: Tensor, donor_mm: Tensor) -> Tensor:
    return (donor_mm - depth_mm).abs() < depth_mm * _HARMLESS_SHARE


def is_barred(depth_mm: Tensor, donor_mm: Tensor, relative_span: Tensor) -> Tensor:
    """No point takes a hole's depth, no settled point goes far, and a stray upsets no neighbour.

    A settled point agrees with all but three of its 5 x 5 window, so also of the 16 asked here.
    """
    move_mm, agree_mm = (donor_mm - depth_mm).abs(), (depth_mm * AGREE_SHARE).clamp(min=AGREE_MM)
    inner, outer = (_dissent(depth_mm, px, agree_mm) for px in (1, 2))
    is_settled = inner + outer < SETTLED_DISSENT + 0.5
    # With no least distance here, short moves do not depend on the size of the scene.
    is_even = _dissent(depth_mm, 2, depth_mm * AGREE_SHARE) < 1.5
    has_a_stray = is_even & (relative_span > _STRAY_SPAN)
    return (
        (is_settled & (move_mm > agree_mm * _FAR_AGREEMENTS))
        | (has_a_stray & (move_mm < depth_mm * _SHORT_SHARE))
        | (donor_mm < 1)
    )


def is_thin_relief(depth_mm: Tensor, donor_mm: Tensor, relative_span: Tensor) -> Tensor:
    """Whether a move would wipe out a low ridge or groove that is a pixel or two wide.

    Unlike a stray, it goes on in two neighbours. Unlike an edge, it has the donor's surface in all
    other directions.
    """
    toward = (donor_mm > depth_mm).float() - 0.5
    halfway = (depth_mm + donor_mm) * 0.5 * toward
    inner, outer = (
        _count([other_mm * toward > halfway for other_mm in _eight_around(depth_mm, px)])
        for px in (1, 2)
    )
    return (inner < 6.5) & (outer > 5.5) & (relative_span < _THIN_RELIEF_SPAN)


def on_the_closer_side(depth_mm: Tensor, donor_mm: Tensor, trusted_mm: Tensor) -> Tensor:
    """The only mixed pixel of a sharp edge holds both surfaces, so the net's choice is a toss-up.

    The side closer to the measurement keeps a straight rim straight. `trusted_mm` is 0 at the
    points that are not trusted.
    """
    around = Neighbours(trusted_mm, 2)
    for step, double in zip(DIRECTIONS, scaled(DIRECTIONS, 2)):
        (ahead_mm, behind_mm), (beyond_mm, before_mm) = around.pair(step), around.pair(double)
        rise_mm = (ahead_mm - beyond_mm).abs() + (behind_mm - before_mm).abs()
        near_mm, far_mm = ahead_mm.minimum(behind_mm), ahead_mm.maximum(behind_mm)
        gap_mm, to_near_mm, to_far_mm = far_mm - near_mm, depth_mm - near_mm, far_mm - depth_mm
        is_sharp = (rise_mm < gap_mm * _SHARP_SHARE) & (far_mm < near_mm * _MOST_DEPTH_RATIO)
        off_mm = to_near_mm.minimum(to_far_mm)
        is_between = (off_mm > 0) & (off_mm < gap_mm * _CLEARLY_CLOSER_SHARE)
        # In two steps that are rarely taken, as ONNX Runtime is slow where noise decides a choice.
        is_mixed = is_sharp & is_between
        donor_mm = torch.where(is_mixed, far_mm, donor_mm)
        donor_mm = torch.where(is_mixed & (to_near_mm < to_far_mm), near_mm, donor_mm)
    return donor_mm


def most_confidence(result_mm: Tensor) -> Tensor:
    """A point that ends apart from most of its neighbours may be a stray. Holes have no say."""
    least_mm, most_mm = result_mm * (1 - AGREE_SHARE), result_mm * (1 + AGREE_SHARE)
    others_mm = _eight_around(result_mm, 1)
    dissent = _count(
        [((other < least_mm) & (other > 0)) | (other > most_mm) for other in others_mm]
    )
    return torch.clamp(_STRAY_DISSENT + _MOST_FOR_A_STRAY - dissent, min=_MOST_FOR_A_STRAY)
