import pytest
import torch

from masktof_cam.training.data.batches import Batch
from masktof_cam.training.losses.costs import Truth, cost


@pytest.mark.parametrize("far_mm", [1200, 4000])
def test_the_wrong_side_of_an_edge_costs_the_same_from_either_side(far_mm):
    truth_mm = torch.tensor([1000.0, far_mm]).view(1, 1, 1, 2)
    mixed_mm, nothing = truth_mm.mean().expand_as(truth_mm), torch.zeros_like(truth_mm)
    is_real_lens = torch.ones(1, 1, 1, 1)
    batch = Batch(mixed_mm, nothing, truth_mm.repeat(1, 4, 1, 1), nothing, is_real_lens, None)
    too_far, too_near = cost(truth_mm.flip(3), Truth.of(batch))[0].flatten().tolist()
    assert too_far == pytest.approx(too_near, rel=1e-3) and too_far > 20
