"""What the first release stored. The files in version-1/ were written by it."""

from pathlib import Path

import numpy as np
import pytest

from masktof_cam import Frame, Refiner, StreamInfo, write_ply
from tests.helpers import clouds, read_all

STORED = Path(__file__).parent / "version-1"
RESULTS = dict(np.load(STORED / "results.npz"))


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


@pytest.mark.slow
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
