"""The count of thin things that are lost, on methods whose faults are known."""

import numpy as np
import pytest

from masktof_cam.evaluation import thin_things
from masktof_cam.evaluation.capture_metrics import score_capture
from masktof_cam.evaluation.smoothing_peers import median_filter


def wall_with(near_mm, place):
    depth_mm = np.full((1, 40, 40), 2000, np.float32)
    depth_mm[0][place] = near_mm
    return depth_mm


@pytest.mark.parametrize("place", [np.s_[5:35, 20], np.s_[20, 5:35], (range(5, 35),) * 2])
@pytest.mark.parametrize("left_mm, lost", [(900, 0), (1290, 0), (1310, 1), (2000, 1), (0, 1)])
def test_a_crest_is_lost_once_it_stands_out_under_70_percent_as_far(place, left_mm, lost):
    assert thin_things.thin_lost_share(wall_with(left_mm, place), wall_with(1000, place)) == lost


@pytest.mark.parametrize("shift_px, lost", [(1, 0), (2, 1)])
def test_a_point_within_one_pixel_stands_for_it(shift_px, lost):
    raw_mm = wall_with(1000, np.s_[:, 20])
    assert thin_things.thin_lost_share(np.roll(raw_mm, shift_px, 2), raw_mm) == lost


@pytest.mark.parametrize(
    "near_mm, place",
    [(1000, np.s_[5:12, 20]), (1950, np.s_[:, 20]), (3000, np.s_[:, 20]), (1000, np.s_[:, 20:])],
)
def test_specks_low_ridges_slits_and_edges_are_no_thin_things(near_mm, place):
    assert thin_things.thin_lost_share(*[wall_with(near_mm, place)] * 2) is None


def test_a_sequence_is_judged_by_the_crests_of_its_median():
    raw_mm = np.concatenate([wall_with(mm, np.s_[:, 20]) for mm in (1000, 1000, 2000, 1000)])
    assert score_capture(raw_mm, raw_mm).thin_lost_share == 0.25


def test_a_median_filter_loses_most_wires_and_the_raw_image_none():
    raws_mm = [frame.depth_mm for frame in thin_things.wire_frames()]
    assert sum(thin_things.Crests.find(mm).pixels.sum() for mm in raws_mm) > 3000
    assert thin_things.wires_lost_share([(mm, mm) for mm in raws_mm]) == 0
    assert thin_things.wires_lost_share([(median_filter(mm[None])[0], mm) for mm in raws_mm]) > 0.5


def test_a_point_beside_an_edge_counts_as_thrown_though_it_is_not_settled():
    raw_mm = wall_with(1000, np.s_[:, 20:])
    scores = score_capture(wall_with(1000, np.s_[:, 18:]), raw_mm)
    assert (scores.settled_moved, scores.thrown) == (0, 40)
