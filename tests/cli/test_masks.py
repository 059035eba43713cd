"""MASK means the same in every command, and the shipped models for the rig take any."""

import json
from pathlib import Path

import numpy as np
import pytest

import masktof_cam
from masktof_cam import Frame, MaskTofError, Refiner, StreamInfo
from masktof_cam.evaluation import protocol
from masktof_cam.formats.model_files import load_mask, load_model
from masktof_cam.optics.pose import Pose
from masktof_cam.optics.registration import Registration
from masktof_cam.refine import refiner
from tests import scenes
from tests.helpers import ROOT, clouds, read_all

STORED_MODEL = ROOT / "tests/compatibility/version-2/fast.onnx"


@pytest.mark.parametrize("spec", ["mixed", "views:5:25:4", "gaussian", "quality", "mine.npy"])
def test_a_name_gives_the_same_mask_everywhere(run, npz, spec):
    np.save("mine.npy", load_mask("barcode").cells)
    identity = load_mask(spec).identity
    assert identity in run("mask", "export", "--mask", spec, "-o", "out.npy")
    run("export", npz, "--calibration", "aligned", "--mask", spec, "--model", "none", "-o", "a")
    with masktof_cam.open_source(npz, calibration="aligned", mask=spec) as source:
        assert source.info.registration.mask_identity == identity


def test_with_no_name_it_is_the_mask_that_people_may_have_had_made():
    assert {load_mask(name).identity for name in (None, "default", "fast", "quality")} == {
        "3559569667b35d97"
    }


@pytest.mark.parametrize(
    "spec, cause",
    [
        ("mxed", "Use default, mixed, open"),
        ("views:7", "A disc has 1, 5, 9"),
        ("views:5:25", "NARROW:WIDE:ONE_IN"),
        ("views:5:25:3", "not one in 3"),
        ("disc:x", "needs a number"),
        ("open-fast", "no mask"),
    ],
)
def test_a_bad_name_is_refused_with_its_cause(run, spec, cause):
    assert cause in run("mask", "export", "--mask", spec, "-o", "out.npy", status=1)


@pytest.mark.slow
def test_the_named_mask_reaches_the_model_and_the_recording(run):
    frame = protocol.expose(scenes.disc_field((64, 64)), load_mask("mixed"))
    scenes.save_npz("a.npz", frame.depth_mm, frame.amplitude)
    rig = "--calibration", "aligned", "--model", "quality", "--units", "mm"
    run("export-ply", "a.npz", *rig, "--mask", "mixed", "-o", "told")
    run("export-ply", "a.npz", *rig, "-o", "untold")
    wanted = protocol.refine(frame, load_model("quality"), mask=load_mask("mixed")).depth_mm.ravel()
    told, untold = (np.abs(clouds(name)[0]["z"] - wanted).max() for name in ("told", "untold"))
    assert told < 0.01 < 1 < untold
    assert "Pass --calibration too" in run(
        "export", "a.npz", "--mask", "mixed", "-o", "x", status=2
    )
    run(
        "capture",
        "--source",
        "sim:wall,frames=1",
        "--mask",
        "disc:5",
        "--frames",
        1,
        "-o",
        "r.mcap",
    )
    assert read_all("r.mcap")[0].registration.mask_identity == load_mask("disc:5").identity
    assert "Leave one" in run("export", "r.mcap", "--mask", "mixed", "-o", "x", status=2)


def test_a_stored_model_still_refuses_another_mask(run):
    stream = StreamInfo("rig", 64, 64, registration=Registration(mask=load_mask("mixed")))
    with pytest.raises(MaskTofError, match="which take any mask"):
        Refiner(stream, STORED_MODEL)
    said = run("evaluate", "--model", STORED_MODEL, "--mask", "mixed", status=1)
    assert "trained for another mask than mixed" in said


def test_evaluate_compares_masks_raw_and_refined(run):
    scenes.write_benchmark_scene(Path("scene"))
    masks = "--mask", "open", "--mask", "square:3", "--no-peers", "--json", "r.json"
    run("evaluate", "scene", "--protocol", "paper", "--model", "fast", *masks)
    summary = json.loads(Path("r.json").read_text())["summary"]
    mae = {method: figures["mae_ratio"] for method, figures in summary.items()}
    assert mae.pop("raw") == 1 == pytest.approx(mae["raw, mask open"], rel=0.01)
    assert len(mae) == 4 and mae["fast, mask square:3"] < mae["raw, mask square:3"] != 1


@pytest.mark.parametrize("pose", [Pose((3, -5)), Pose((0, 0), 180)])
def test_a_shift_by_whole_pixels_costs_the_mixed_mask_nothing(pose, monkeypatch):
    field, mask, model = scenes.disc_field((96, 96)), load_mask("mixed"), load_model("quality")

    def mae_mm(at):
        refined = protocol.refine(protocol.expose(field, mask, at), model, at, mask)
        return np.abs(refined.depth_mm - field.truth_mm).clip(max=5).mean()

    aligned_mm, shifted_mm = mae_mm(Pose()), mae_mm(pose)
    monkeypatch.setattr(refiner, "margins_px", lambda *_: (0, 0))
    assert shifted_mm < 1.1 * aligned_mm and shifted_mm != mae_mm(pose)


def test_a_frame_with_no_amplitude_is_shifted_too():
    registration = Registration(Pose((1, 1)), load_mask("mixed"))
    depth_mm = np.full((30, 41), 900, np.float32)
    depth_mm[4, 7] = np.nan
    refined = Refiner(StreamInfo("rig", 41, 30, registration=registration)).refine(Frame(depth_mm))
    assert refined.depth_mm == pytest.approx(np.nan_to_num(depth_mm), abs=0.5)
