import numpy as np
import pytest
import torch

from masktof_cam.training.data.batches import Batch
from masktof_cam.training.data.crests import crest_pixels
from masktof_cam.training.losses.costs import Truth, cost


@pytest.mark.parametrize("far_mm", [1200, 4000])
def test_the_wrong_side_of_an_edge_costs_the_same_from_either_side(far_mm):
    truth_mm = torch.tensor([1000.0, far_mm]).view(1, 1, 1, 2)
    mixed_mm, nothing = truth_mm.mean().expand_as(truth_mm), torch.zeros_like(truth_mm)
    is_real_lens = torch.ones(1, 1, 1, 1)
    batch = Batch(
        mixed_mm, nothing, truth_mm.repeat(1, 4, 1, 1), nothing, nothing, is_real_lens, None
    )
    too_far, too_near = cost(truth_mm.flip(3), Truth.of(batch)).flatten().tolist()
    assert too_far == pytest.approx(too_near, rel=1e-3) and too_far > 20


def wire_pixel(is_crest):
    """It sees a wire at 1 m and a wall at 2 m, and reads 1.6 m."""
    one = torch.ones(1, 1, 1, 1)
    truth_mm = torch.tensor([1000.0, 1000, 2000, 2000]).view(1, 4, 1, 1)
    return Truth.of(Batch(1600 * one, one, truth_mm, is_crest * one, 0 * one, one, None))


@pytest.mark.parametrize(
    "is_crest, cheapest_first_mm", [(False, [2000, 1000, 1600]), (True, [1000, 1600, 2000])]
)
def test_a_crest_is_better_kept_than_put_on_the_background(is_crest, cheapest_first_mm):
    proposed_mm = torch.tensor(cheapest_first_mm, dtype=torch.float32).view(3, 1, 1, 1)
    assert (cost(proposed_mm, wire_pixel(is_crest)).flatten().diff() > 0.3).all()


def test_a_kept_crest_at_a_mixed_depth_is_not_right_for_the_confidence():
    truth = wire_pixel(True)
    assert truth.miss(truth.measured_mm) == 0 and truth.surface_miss(truth.measured_mm) > 10


@pytest.mark.parametrize(
    "true_mm, seen_mm, crests",
    [
        ([1000], [1500], [0]),
        ([1000] * 3, [1700, 1200, 1600], [1]),
        ([1000], [1990], []),  # the camera did not see it
        ([2000], [1500], []),  # false returns
        ([1000], [300], []),  # likewise, though on a wire
        ([1000], [0], []),
        ([1000] * 9, [800, *[1000] * 8], []),  # the lip on a board's rim
        ([3000], [2500], []),  # a slit
    ],
)
def test_the_crest_is_the_nearest_line_of_a_thin_thing_that_was_seen(true_mm, seen_mm, crests):
    nearest_mm, measured_mm = np.full((2, 12, 30), 2000, np.float32)
    columns = np.s_[:, 10 : 10 + len(true_mm)]
    nearest_mm[columns], measured_mm[columns] = true_mm, seen_mm
    found = crest_pixels(measured_mm, nearest_mm)
    assert (found == np.isin(np.arange(30) - 10, crests)).all()
