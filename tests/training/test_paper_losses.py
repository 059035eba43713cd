import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam.training.data.batches import make_batch
from masktof_cam.training.data.scene_pool import ScenePool
from masktof_cam.training.loop import Trainer
from masktof_cam.training.paper.losses import chamfer_distance, paper_loss
from masktof_cam.training.recipe import Recipe

CPU = torch.device("cpu")
torch.set_num_threads(1)


@given(st.integers(0, 10**6), st.sampled_from([0.5, 5, 500]))
def test_chamfer_equals_brute_force_with_its_gradient(seed, spread_mm):
    rng = np.random.default_rng(seed)
    depth_mm, truth_mm = torch.from_numpy(3000 + rng.normal(0, spread_mm, (2, 6, 7)))
    valid = torch.from_numpy(rng.random((6, 7)) < 0.8)
    depth_mm.requires_grad_()
    rows, columns = torch.nonzero(valid, as_tuple=True)
    ours, theirs = (torch.stack([columns, rows, image[valid]], 1) for image in (depth_mm, truth_mm))
    squares = (ours[:, None] - theirs[None]).square().sum(-1)
    wanted, found = (
        squares.amin(0).mean() + squares.amin(1).mean(),
        chamfer_distance(depth_mm, truth_mm, valid),
    )
    assert found.item() == pytest.approx(wanted.item())
    assert torch.allclose(*(torch.autograd.grad(each, depth_mm)[0] for each in (found, wanted)))


def test_the_papers_weights():
    truth_mm = torch.full((1, 1, 4, 4), 500.0)
    losses = [
        paper_loss(name, truth_mm + 3, truth_mm, truth_mm > 0).item()
        for name in ("l1", "chamfer", "paper")
    ]
    assert losses == pytest.approx([100 * 2.5, 0.08 * 18, 251.44])


@pytest.mark.parametrize(
    "arch, loss",
    [
        ("fast", "paper"),
        ("fast", "l1"),
        ("fast", "chamfer"),
        ("paper", "surface"),
        ("paper-half", "l1"),
        ("paper-big", "paper"),
        ("paper-global", "paper"),
    ],
)
def test_a_few_steps_lower_the_loss(arch, loss, monkeypatch):
    recipe = Recipe(arch, "disc:5", loss=loss, defocused_share=1, steps=100, batch=2)
    trainer = Trainer(recipe, CPU)
    glass = torch.from_numpy(trainer.mask.glass).float()
    pool = ScenePool(Recipe(scenes=2, defocused_share=1, seed=1))
    batch = make_batch(pool, glass, recipe, np.random.default_rng(0), CPU)
    monkeypatch.setattr("masktof_cam.training.loop.make_batch", lambda *_: batch)
    losses = [trainer.step() for _ in range(25 if arch == "fast" else 4)]
    assert losses[-1] < losses[0]


def test_chamfer_survives_the_flushed_denormals_of_training():
    script = """
import torch
from masktof_cam.training.paper.losses import chamfer_distance
torch.set_flush_denormal(True)
depth_mm, valid = torch.full((64, 64), 900.0), torch.zeros(64, 64, dtype=bool)
valid[:40, 0] = valid[0, 63] = True
print(float(chamfer_distance(depth_mm, depth_mm + 0.5, valid)))
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) == 0.5
