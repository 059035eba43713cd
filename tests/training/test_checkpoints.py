"""Checkpoints of earlier releases. Each release wrote its own, by `LEARNED`."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from masktof_cam import MaskTofWarning
from masktof_cam.formats.model_files import load_model
from masktof_cam.optics.mask import Mask
from masktof_cam.training.loop import Trainer
from masktof_cam.training.recipe import Recipe
from tests.helpers import ROOT

CPU = torch.device("cpu")
LEARNED = Recipe("fast", "gaussian", learn_mask=True, tile_px=4, steps=12, batch=1, scenes=2)
CARRIED = {1: "Only its mask carried over", 2: "Only its trunk and mask carried over"}
versions = pytest.mark.parametrize("version", CARRIED)


def stored(version):
    return ROOT / f"tests/compatibility/version-{version}/learned.pt"


def assert_carried_over(trainer, version):
    net, mask = torch.load(stored(version))["states"][:2]
    assert trainer.steps_done == 0
    assert trainer.mask.identity == Mask.from_glass(mask["logits"].numpy() > 0).identity
    trunk = {name: value for name, value in trainer.net.state_dict().items() if "trunk" in name}
    assert all(name in net and torch.equal(net[name], trunk[name]) for name in trunk) == (
        version == 2
    )


@versions
def test_resume_carries_over_what_fits_and_keeps_the_old_file(version, tmp_path):
    trainer, path = Trainer(LEARNED, CPU), tmp_path / "m.checkpoint.pt"
    shutil.copy(stored(version), path)
    with pytest.warns(MaskTofWarning, match=CARRIED[version]):
        trainer.resume(path)
    assert_carried_over(trainer, version)
    assert (tmp_path / f"m.checkpoint.version-{version}.pt").read_bytes() == stored(
        version
    ).read_bytes()


@versions
@pytest.mark.parametrize("mask", ["none", "gaussian"])
def test_start_from_carries_over_what_fits(version, mask):
    with pytest.warns(MaskTofWarning, match=CARRIED[version]):
        trainer = Trainer(Recipe("fast", mask, start_from=str(stored(version))), CPU)
    assert_carried_over(trainer, version)


def test_a_named_mask_wins_over_the_stored_one():
    with pytest.warns(MaskTofWarning, match="Only its trunk carried over"):
        trainer = Trainer(Recipe("fast", "square:3", start_from=str(stored(2))), CPU)
    assert trainer.mask.cells.mean() == pytest.approx(1 / 9)


@versions
def test_the_command_goes_on_to_a_model(version, run):
    shutil.copy(stored(version), "m.checkpoint.pt")
    assert "earlier release" in run(*LEARNED.command().split()[1:], "--resume", "-o", "m.onnx")
    short = "--arch", "fast", "--steps", 2, "--scenes", 2
    assert "earlier release" not in run(
        "train", *short, "--start-from", "m.checkpoint.pt", "-o", "n.onnx"
    )
    assert load_model("n.onnx").info.mask.identity == load_model("m.onnx").info.mask.identity


@versions
def test_an_earlier_net_cannot_train_only_its_smoothing(version, run):
    flags = "--arch", "fast", "--only-smoothing", "--start-from", stored(version)
    assert "Leave out --only-smoothing" in run("train", *flags, "-o", "m.onnx", status=1)


def test_a_checkpoint_that_does_not_fit_is_named(run):
    assert "made with --arch fast" in run(
        "train", "--arch", "quality", "--start-from", stored(2), "-o", "m.onnx", status=1
    )
    torch.save({"states": 3}, "other.pt")
    assert "not a checkpoint" in run("train", "--start-from", "other.pt", "-o", "m.onnx", status=1)
    torch.save({**torch.load(stored(2)), "format_version": 9}, "new.pt")
    assert "Upgrade" in run("train", "--start-from", "new.pt", "-o", "m.onnx", status=1)


def test_a_checkpoint_of_version_3_opens_whole(run):
    net, mask, _, muon, _ = torch.load(stored(3))["states"]
    resumed, started = (
        Trainer(LEARNED, CPU),
        Trainer(Recipe("fast", start_from=str(stored(3))), CPU),
    )
    resumed.resume(stored(3))
    assert resumed.steps_done == 5
    for trainer in (resumed, started):
        ours = trainer.net.state_dict()
        ours["stem.matrix"], of_the_new_plane = ours["stem.matrix"].split([36, 4], 1)
        assert not ours.pop("lip.gains").any()
        torch.testing.assert_close(ours, net, rtol=0, atol=0)
        assert not of_the_new_plane.any()
        assert trainer.mask.identity == Mask.from_glass(mask["logits"].numpy() > 0).identity
    resumed.save(Path("again.pt"))
    momenta = torch.load("again.pt")["states"][3]["state"]
    momenta[0]["momentum_buffer"] = momenta[0]["momentum_buffer"][:, :36]
    torch.testing.assert_close(momenta, muon["state"])
    shutil.copy(stored(3), "m.checkpoint.pt")
    printed = run(*LEARNED.command().split()[1:], "--resume", "-o", "m.onnx")
    assert "from step 5" in printed and "earlier release" not in printed
    run("train", "--start-from", stored(3), "--only-smoothing", "--steps", 2, "-o", "n.onnx")


def test_the_large_masked_net_of_version_3_keeps_its_gathering_head(run):
    """A file of that release would be 1 MB, so this one is made in its layout."""
    recipe = Recipe("quality-gathering", "disc:5", steps=2, batch=1, scenes=2)
    Trainer(recipe, CPU).save(Path("m.checkpoint.pt"))
    old = torch.load("m.checkpoint.pt")
    old["states"][0]["stem.matrix"] = old["states"][0]["stem.matrix"][:, :-4]
    del old["states"][0]["lip.gains"], old["states"][-1]["param_groups"][0]["params"][-1]
    old["format_version"], old["recipe"]["arch"] = 3, "quality"
    torch.save(old, "m.checkpoint.pt")
    flags = "train", "--arch", "quality", "--mask", "disc:5", "--steps", 2, "--batch", 1
    run(*flags, "--scenes", 2, "--start-from", "m.checkpoint.pt", "-o", "n.onnx")
    run(*flags, "--scenes", 2, "--resume", "-o", "m.onnx")
    assert {load_model(f"{name}.onnx").info.architecture for name in "mn"} == {recipe.arch}


def test_the_small_net_of_version_3_gives_what_it_gave_and_trains_on():
    path, results = stored(3).with_name("plain.pt"), np.load(stored(3).with_name("results.npz"))
    trainer = Trainer(Recipe("fast", steps=12, batch=1, scenes=2), CPU)
    trainer.resume(path)
    with torch.no_grad():
        prediction = trainer.net(*torch.from_numpy(results["smoothing 1"][:2, None, None]))
    smooth_mm, move_logit = results["plain.pt"]
    assert np.allclose(prediction.proposal.smooth_mm[0, 0], smooth_mm, atol=0.01)
    assert np.allclose(prediction.move_logit[0, 0], move_logit, atol=1e-4)
    assert np.isfinite(trainer.step()) and trainer.steps_done == 6
