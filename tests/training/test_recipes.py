import dataclasses
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from masktof_cam.evaluation import protocol, real_lens_protocol
from masktof_cam.formats.model_files import load_model
from masktof_cam.model.export import export_onnx
from masktof_cam.simulation import defects, real_lens
from masktof_cam.simulation.camera_ranges import CameraRanges
from masktof_cam.simulation.solid_scenes import evaluation_scene
from masktof_cam.simulation.solids import Surfaces
from masktof_cam.training.checkpoints import Checkpoint
from masktof_cam.training.loop import make_net
from masktof_cam.training.recipe import SHIPPED_RECIPES, Recipe
from masktof_cam.training.recipe_files import recipe_path, weights_path
from tests.helpers import ROOT

SHORT = "--steps", 2, "--scenes", 2


def committed_recipe(name):
    stated = yaml.safe_load(recipe_path(name).read_text())
    return Recipe(**{k: tuple(v) if isinstance(v, list) else v for k, v in stated.items()})


def recipe_of(path):
    return Recipe(**Checkpoint.read(Path(path)).options)


@pytest.mark.parametrize("name", SHIPPED_RECIPES)
def test_the_committed_weights_are_one_whole_run_and_export_to_the_committed_model(name, tmp_path):
    recipe, stored, shipped = committed_recipe(name), weights_path(name), load_model(name)
    mask = shipped.info.mask
    checkpoint, net, path = (
        Checkpoint.read(stored),
        make_net(recipe, bool(mask)),
        tmp_path / "m.onnx",
    )
    assert recipe_of(stored) == recipe and checkpoint.steps_done == recipe.steps
    assert recipe.start_from is None
    assert shipped.info.made_by == recipe_of(stored).command()
    checkpoint.load_into([net])
    export_onnx(net, path, architecture=recipe.arch, mask=mask, made_by="", overwrite=False)
    frame = real_lens_protocol.expose(evaluation_scene("warehouse"), 0.45)
    frame = real_lens_protocol.dimmed(frame, mask) if mask else frame
    ours, theirs = (protocol.refine(frame, m, compile=False) for m in (load_model(path), shipped))
    assert np.mean(np.abs(ours.depth_mm - theirs.depth_mm) < 0.01) > 0.9995
    assert np.mean(np.abs(ours.confidence - theirs.confidence) < 1e-4) > 0.9995


def test_make_models_trains_each_recipe_from_nothing(tmp_path):
    variables = f"MODELS={tmp_path}", f"BIN={os.path.dirname(sys.executable)}"
    shortened = "TRAIN_FLAGS=--steps 2 --scenes 2"
    subprocess.run(
        ["make", "-j2", "-o", ".venv/torch.stamp", "models", *variables, shortened],
        cwd=ROOT,
        check=True,
    )
    for name in SHIPPED_RECIPES:
        recipe = recipe_of(tmp_path / f"weights/{name}.pt")
        assert recipe == dataclasses.replace(committed_recipe(name), steps=2, scenes=2)
        assert load_model(tmp_path / f"{name}.onnx").info.made_by == recipe.command()
    assert not list(tmp_path.glob("*.checkpoint.pt"))


def test_options_override_a_recipe_which_overrides_the_model_that_it_starts_from(run):
    Path("mine.yaml").write_text("start-from: open-fast\nnoise_percent: [0.5, 2]\nseed: 3\n")
    run("train", "--recipe", "mine.yaml", "--seed", 0, *SHORT, "-o", "a.onnx", "--weights", "a.pt")
    changes = {"start_from": "open-fast", "noise_percent": (0.5, 2), "steps": 2, "scenes": 2}
    assert recipe_of("a.pt") == dataclasses.replace(committed_recipe("open-fast"), **changes)
    before, after = (torch.load(p)["states"][0] for p in (weights_path("open-fast"), "a.pt"))
    assert 0 < (before["stem.matrix"] - after["stem.matrix"]).abs().max() < 0.01
    run(*shlex.split(load_model("a.onnx").info.made_by)[1:], "-o", "again.onnx")
    assert Path("again.onnx").read_bytes() == Path("a.onnx").read_bytes()
    os.mkdir("other")
    Path("other/on.yaml").write_text("start_from: ../a.pt")
    run("train", "--recipe", "other/on.yaml", *SHORT, "-o", "b.onnx")
    assert recipe_of("b.checkpoint.pt").camera == recipe_of("a.pt").camera


@pytest.mark.parametrize(
    "text, cause",
    [
        ("noise: [1, 2]", "unknown key, 'noise'. Use noise_percent"),
        ("steps: 2\nsteps: 3", "Line 2 of r.yaml sets steps a second time"),
        ("steps: many", "steps is wrong"),
        ("steps:", "one value"),
        ("steps: [1, 2]", "takes one value"),
        ("blur_px: 1", "[LOW, HIGH]"),
        ("blur_px: [0,5, 2]", "[LOW, HIGH]"),
        ("blur_px: [nan, 2]", "not a finite number"),
        ("depth_mm: [0.3, 2]", "depth_mm is wrong"),
        ("arch: {a: b}", "one value"),
        ("steps: [", "not YAML"),
        ("- steps", "not a recipe"),
        ("start_from: x.onnx", "NAME.checkpoint.pt"),
        ("start_from: gone.pt", "no gone.pt to start from"),
    ],
)
def test_a_bad_recipe_is_refused_with_its_cause(run, text, cause):
    Path("r.yaml").write_text(text)
    assert cause in run("train", "--recipe", "r.yaml", "-o", "m.onnx", status=1)
    assert os.listdir() == ["r.yaml"]


def test_settings_that_contradict_each_other_are_refused(run):
    assert "low to high" in run("train", "--blur-px", 2, 1, "-o", "m.onnx", status=2)
    assert "writes anyway" in run("train", "--weights", "m.onnx", "-o", "m.onnx", status=2)


def test_training_cameras_stay_within_a_recipes_ranges(monkeypatch):
    seen, mix = [], real_lens.mix
    monkeypatch.setattr(real_lens, "mix", lambda *pair: seen.append(pair) or mix(*pair))
    ranges = CameraRanges((0.8, 1.2), (0.5, 2), (300, 900), (80, 100))
    depth_mm = np.float32(np.where(np.indices((64, 64))[1] < 9, 500, 1000))
    patch, rng = Surfaces(depth_mm, np.full_like(depth_mm, 0.5), 2), np.random.default_rng(0)
    for _ in range(150):
        defects.random_capture(patch, ranges, rng)
    drawn = [
        (camera.blur_px, 100 * camera.noise_share, scene.depth_mm.max(), camera.frequency_hz / 1e6)
        for scene, camera in seen
        if scene.samples_per_side > 1  # a few stand for rendered images, with no blur or noise
    ]
    for values, (low, high) in zip(np.transpose(drawn), dataclasses.astuple(ranges)):
        assert low <= values.min() < 1.3 * low and high / 1.3 < values.max() <= high
