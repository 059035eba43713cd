import collections

import numpy as np
import pytest
import torch

from masktof_cam import Frame
from masktof_cam.evaluation import protocol
from masktof_cam.formats.mask_patterns import pattern_mask
from masktof_cam.formats.model_files import load_model
from masktof_cam.model.architectures import ARCHITECTURES
from masktof_cam.model.export import export_onnx
from masktof_cam.model.gathering import DonorScoreWeights, donor_scores, donor_steps, gathered
from masktof_cam.model.neighbours import Neighbours
from masktof_cam.optics.mask import Mask
from masktof_cam.simulation import defects, layers, tof
from masktof_cam.training.data.batches import Batch, make_batch
from masktof_cam.training.data.random_masks import random_glass
from masktof_cam.training.data.scene_pool import ScenePool
from masktof_cam.training.data.simulator import render
from masktof_cam.training.learned_mask import LearnedMask
from masktof_cam.training.loop import Trainer
from masktof_cam.training.recipe import Recipe
from tests import scenes

CPU = torch.device("cpu")
MASK = pattern_mask("gaussian", 8, np.random.default_rng(0))
TILES = torch.from_numpy(MASK.cells).float().permute(2, 3, 0, 1)[None]
torch.set_num_threads(1)


@pytest.mark.parametrize("masked", [False, True])
def test_the_torch_simulator_equals_the_numpy_one(masked):
    field = scenes.disc_field((20, 28))
    cells = np.tile(MASK.cells.reshape(81, 8, 8), (1, 3, 4))[:, :20, :28] if masked else None
    expected = tof.measure(tof.mix_phasors(field, cells, 75e6), np.random.default_rng(0), 5.0, 75e6)
    noise = torch.from_numpy(
        np.random.default_rng(0).standard_normal((2, 20, 28), np.float32)
    ).permute(1, 2, 0)
    found = render(
        [layers.Shot(field, 75e6, 5.0)], TILES.flatten(3) if masked else None, noise[None]
    )
    for ours, theirs in zip(found, expected):
        assert np.allclose(ours[0], theirs, atol=0.02)


def test_the_mask_gradient_equals_finite_differences():
    shots, noise = [layers.Shot(scenes.disc_field((20, 28)))], torch.zeros(1, 20, 28, 2)
    apertures = (TILES.flatten(3) * 0.8 + 0.1).requires_grad_()
    direction = torch.rand(apertures.shape, generator=torch.Generator().manual_seed(0))

    def spread(values):
        return (render(shots, values, noise)[0].double() - 750).square().mean()

    spread(apertures).backward()
    numeric = (spread(apertures + 0.01 * direction) - spread(apertures - 0.01 * direction)) / 0.02
    assert (apertures.grad * direction).sum().item() == pytest.approx(numeric.item(), rel=0.01)


def test_a_short_run_lowers_the_loss_and_changes_the_mask():
    trainer = Trainer(
        Recipe("fast", "gaussian", learn_mask=True, steps=400, batch=2, scenes=16), CPU
    )
    start = trainer.mask
    pool, glass = (
        ScenePool(Recipe(scenes=16, defocused_share=0.5, seed=9)),
        LearnedMask(start).glass().detach(),
    )
    held_out = make_batch(
        pool, glass, Recipe(mask="gaussian", batch=32), np.random.default_rng(0), CPU
    )
    before = trainer.loss(held_out, progress=1).item()
    for _ in range(400):
        trainer.step()
    assert trainer.loss(held_out, progress=1).item() < 0.9 * before
    assert trainer.mask.identity != start.identity


def test_a_learned_mask_shows_every_shift():
    trainer = Trainer(Recipe("fast", "square:3", True, steps=12, batch=1, scenes=2), CPU)
    for _ in range(3):
        trainer.step()
    assert trainer.mask.cells.any((0, 2, 3)).all() and trainer.mask.cells.any((1, 2, 3)).all()


def test_single_apertures_are_as_common_in_training_as_any_mixed_mask():
    rng, counts = np.random.default_rng(0), collections.Counter()
    for _ in range(5000):
        views = Mask.from_glass(random_glass(rng)).cells.sum((0, 1))
        counts[views.min(), views[views < 81].max(initial=0), np.sum(views > views.min())] += 1
    most_mixed = max(count for (*_, wide), count in counts.items() if wide)
    assert min(counts[9, 9, 0], counts[13, 13, 0]) >= most_mixed > 250


def test_a_light_share_is_held_exactly():
    trainer = Trainer(
        Recipe("fast", "barcode", True, light_share=0.1, steps=12, batch=1, scenes=2), CPU
    )
    for _ in range(6):
        trainer.step()
        assert trainer.mask.cells.sum() == round(0.1 * 81 * 64)


def test_only_the_smoothing_learns_if_asked(run):
    short = "train", "--arch", "fast", "--steps", 2, "--scenes", 2
    run(*short, "-o", "a.onnx")
    further = *short, "--only-smoothing", "-o", "b.onnx"
    assert "needs --start-from" in run(*further, status=2)
    further += "--start-from", "a.checkpoint.pt"
    assert "paper's nets or losses" in run(*further, "--loss", "l1", status=2)
    run(*further)
    frame = protocol.expose(scenes.disc_field((64, 64)), None)
    images = [torch.from_numpy(image)[None, None] for image in (frame.depth_mm, frame.amplitude)]
    before, after = (
        Trainer(Recipe("fast", start_from=f"{name}.checkpoint.pt"), CPU).net(*images)
        for name in "ab"
    )
    assert not torch.equal(before.proposal.smooth_mm, after.proposal.smooth_mm)
    for name in ("move_logit", "trust_logit", "right_logit"):
        assert torch.equal(getattr(before, name), getattr(after, name)), name
    assert torch.equal(before.proposal.nudge_factor, after.proposal.nudge_factor)
    assert all(map(torch.equal, before.donor_weights, after.donor_weights))
    assert "--only-smoothing" in load_model("b.onnx").info.made_by


@pytest.mark.parametrize("rise_share, weighs_more", [(0.002, False), (0.015, True)])
def test_for_the_smoothing_alone_noise_weighs_more_only_on_steep_slopes(rise_share, weighs_more):
    torch.manual_seed(0)
    true_mm = (2000 * (1 + rise_share) ** torch.arange(32.0)).expand(1, 1, 32, 32)
    ends_mm = true_mm * (1 + rise_share / 4 * torch.tensor([-1, -1, 1, 1]).view(4, 1, 1))
    noisy_mm = true_mm + 3 * torch.randn(true_mm.shape)
    batch = Batch(noisy_mm, true_mm, ends_mm, *[true_mm * 0] * 2, torch.ones(1, 1, 1, 1), None)
    whole, alone = (
        Trainer(Recipe("fast", only_smoothing=only_smoothing), CPU).loss(batch, progress=1).item()
        for only_smoothing in (False, True)
    )
    assert (alone > whole + 0.01) if weighs_more else (alone == whole)


@pytest.mark.parametrize("nudge_weight", [0, 0.5])
def test_a_wrong_point_that_stays_learns_its_nudge_only_with_a_weight(nudge_weight):
    # Every point of these steps reads 1 % too far, so no donor is better than staying.
    true_mm = (2000 + 600.0 * (torch.arange(32) // 2)).expand(1, 1, 32, 32)
    zeros, ends_mm = true_mm * 0, true_mm.expand(1, 4, 32, 32)
    batch = Batch(true_mm * 1.01, zeros + 1, ends_mm, zeros, zeros, torch.ones(1, 1, 1, 1), None)
    trainer = Trainer(Recipe("slim", nudge_weight=nudge_weight), CPU)
    net = trainer.net
    torch.nn.init.zeros_(net.head_weight)
    torch.nn.init.zeros_(net.lip["gains"])
    trainer.loss(batch, progress=1).backward()
    pull_forwards = net.head_bias.grad[net.head_names.index("nudge")]
    assert pull_forwards > 0.01 if nudge_weight else pull_forwards == 0


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    recipe = Recipe("fast", "open", learn_mask=True, steps=20, batch=1, scenes=3)
    unbroken = Trainer(recipe, CPU)
    for _ in range(4):
        unbroken.step()
    unbroken.save(tmp_path / "c.pt")
    resumed = Trainer(recipe, CPU)
    resumed.resume(tmp_path / "c.pt")
    assert [resumed.step() for _ in range(5)] == [unbroken.step() for _ in range(5)]


@pytest.mark.parametrize(
    "arch, mask, is_told",
    [
        ("fast", "gaussian", True),
        ("fast", "gaussian", False),
        ("quality", "gaussian", True),
        ("quality-gathering", "gaussian", True),
        ("quality", "none", True),
    ],
)
def test_the_exported_graph_gives_what_training_sees(tmp_path, arch, mask, is_told):
    trainer = Trainer(Recipe(arch, mask, mask_input=is_told), CPU)
    torch.nn.init.normal_(trainer.net.head_weight, std=0.1)
    torch.nn.init.zeros_(trainer.net.head_bias[:1])
    frame = protocol.expose(scenes.disc_field((64, 64)), trainer.mask)
    frame = Frame(
        frame.depth_mm * ~defects.random_holes(np.random.default_rng(3), 64), frame.amplitude
    )
    images = [torch.from_numpy(image)[None, None] for image in (frame.depth_mm, frame.amplitude)]
    batch = Batch(*images, *[torch.ones(1)] * 4, TILES if trainer.mask else None)
    with torch.no_grad():
        of_mask = batch.mask_inputs(trainer.net.architecture.aperture_terms)
        expected_mm, confidence = (
            each[0, 0].numpy() for each in trainer.net(*images, *of_mask)[:2]
        )
    path = tmp_path / "m.onnx"
    export_onnx(
        trainer.net, path, architecture=arch, mask=trainer.mask, made_by="", overwrite=False
    )
    refined = protocol.refine(frame, load_model(path))
    assert np.abs(refined.correction_mm).max() > 10 and not frame.valid.all()
    assert np.percentile(np.abs(refined.depth_mm - expected_mm)[frame.valid], 99) < 0.05
    assert np.percentile(np.abs(refined.confidence - confidence), 99.5) < 2e-3


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_the_donor_that_is_taken_has_the_best_of_the_scores_that_the_loss_teaches(arch):
    torch.manual_seed(0)
    depth_mm, trust, *weights = torch.randn(6, 1, 1, 24, 24)
    depth_mm, trust, rings = 2000 + 40 * depth_mm, trust + 200, ARCHITECTURES[arch].rings
    steps = donor_steps(rings)
    donors_mm, trusts = (
        torch.stack([Neighbours(image, 5).at(step).flatten() for step in steps.tolist()])
        for image in (depth_mm, trust)
    )
    in_rows = DonorScoreWeights(*(each.flatten() for each in weights))
    best = donor_scores(depth_mm.flatten(), in_rows, donors_mm, trusts, steps).argmax(0, True)
    taken_mm = gathered(depth_mm, DonorScoreWeights(*weights), depth_mm, trust, rings)
    assert len(best.unique()) == len(steps)
    assert (taken_mm.flatten() == donors_mm.gather(0, best)).float().mean() > 0.99


def test_the_command_trains_for_a_users_mask_and_light_fields(run, npz, tmp_path):
    np.save("mine.npy", MASK.cells[:, :, :5, :5])
    scenes.write_benchmark_scene(tmp_path / "fields")
    train = (
        "train",
        "--arch",
        "fast",
        "--mask",
        "mine.npy",
        "--light-fields",
        "fields",
        "--scenes",
        2,
        "-o",
        "m.onnx",
    )
    run(*train, "--steps", 4)
    assert np.array_equal(load_model("m.onnx").info.mask.cells, np.load("mine.npy"))
    assert "Wrote 3" in run(
        "export-ply", npz, "--model", "m.onnx", "--calibration", "aligned", "-o", "out"
    )
    assert "--resume" in run(*train, "--steps", 4, status=1)
    assert "other options" in run(*train, "--steps", 5, "--resume", "--overwrite", status=1)
