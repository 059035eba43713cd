"""What the first release offered and stored. The files in version-1/ were written by it."""

import inspect
import json
from pathlib import Path

import click
import numpy as np
import pytest

import masktof_cam
from masktof_cam import Frame, Refiner, StreamInfo, write_ply
from masktof_cam.cli.main import main
from tests.helpers import clouds, read_all

STORED = Path(__file__).parent / "version-1"
INTERFACE = json.loads((STORED / "interface.json").read_text())
RESULTS = dict(np.load(STORED / "results.npz"))


def test_the_eight_public_names():
    assert {*INTERFACE["calls"], "Source", "MaskTofError", "MaskTofWarning"} <= set(
        masktof_cam.__all__
    )
    assert issubclass(masktof_cam.MaskTofError, Exception)
    assert issubclass(masktof_cam.MaskTofWarning, UserWarning)
    with masktof_cam.open_source(STORED / "small.mcap") as source:
        assert isinstance(source, masktof_cam.Source)


@pytest.mark.parametrize("name, released", INTERFACE["calls"].items())
def test_arguments_keep_their_names_and_places(name, released):
    today = inspect.signature(getattr(masktof_cam, name)).parameters
    assert [argument for argument in today if argument in released] == released
    for place, (argument, parameter) in enumerate(today.items()):
        if argument not in released:
            assert parameter.default is not parameter.empty
        elif parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            assert released[place] == argument


@pytest.mark.parametrize("words, flags", INTERFACE["commands"].items())
def test_commands_keep_their_flags_and_choices(words, flags):
    command = main
    for word in words.split():
        command = command.get_command(None, word)
    today = {flag: p for p in command.params for flag in p.opts + p.secondary_opts}
    assert flags.keys() <= today.keys()
    for flag, choices in flags.items():
        if isinstance(today[flag].type, click.Choice):
            assert set(choices) <= set(today[flag].type.choices)


def test_a_recording_opens_whole():
    stream, frames = read_all(STORED / "masked.mcap")
    assert (stream.serial, stream.settings, stream.frame_count) == ("77", {"gain": "low"}, 3)
    assert stream.intrinsics.distortion == (-0.2, 0.1)
    assert stream.registration.mask_identity == "3559569667b35d97"
    assert [frame.timestamp_ns - 10**18 for frame in frames] == [0, 33333333, 66666666]
    assert np.array_equal([frames[0].depth_mm, frames[0].amplitude], RESULTS["fast"][:2])


@pytest.mark.parametrize("name", ["fast", "open"])
def test_a_model_gives_the_same_result(name, tmp_path):
    depth_mm, amplitude, refined_mm, confidence = RESULTS[name]
    stream = read_all(STORED / "masked.mcap")[0]
    if name == "open":
        stream = StreamInfo("mine", 48, 32, stream.rays)
    refiner = Refiner(stream, STORED / f"{name}.onnx", provider="cpu")
    refined = refiner.refine(Frame(depth_mm, amplitude))
    assert refined.depth_mm == pytest.approx(refined_mm, abs=0.02)
    assert refined.confidence == pytest.approx(confidence, abs=1e-3)
    assert len(refiner.stage_seconds) == 2 and refiner.model_name.endswith(".onnx")
    assert write_ply(tmp_path / "a.ply", refined, stream, units="mm", color="amplitude") == 48 * 32


@pytest.mark.parametrize("model", ["fast", "quality"])
def test_a_registration_and_its_mask_work_with_the_shipped_models(run, model):
    registration = STORED / "registration.json"
    source = f"sim:frames=1,x=3.05,y=-2,rotation=0.01,mask={STORED / 'mask.npy'}"
    run("export-ply", source, "--calibration", registration, "--model", model, "-o", "out")
    assert len(clouds("out")[0]) > 300_000
    pose = read_all("sim:frames=1", calibration=registration)[0].registration.pose
    assert pose.offset_px == pytest.approx((3.05, -2), abs=0.002)


def test_a_mask_is_exported_unchanged(run):
    assert "3559569667b35d97" in run("mask", "export", "--mask", STORED / "mask.npy", "-o", "m.npy")
    assert np.array_equal(np.load("m.npy"), np.load(STORED / "mask.npy"))
