"""What the second release stored. The files in version-2/ were written by it."""

from pathlib import Path

import numpy as np
import pytest

from masktof_cam import Frame, MaskTofWarning, Refiner, StreamInfo
from masktof_cam.optics.registration import Registration
from tests.helpers import clouds, printed_json, read_all

STORED = Path(__file__).parent / "version-2"


@pytest.mark.parametrize("name", ["fast", "open-fast"])
def test_a_model_gives_the_same_result(name):
    depth_mm, amplitude, refined_mm, confidence = np.load(STORED / "results.npz")[name]
    stream = StreamInfo("mine", 48, 32, registration=Registration() if name == "fast" else None)
    with pytest.warns(MaskTofWarning, match=r"Trying cpu \(ONNX Runtime"):
        refined = Refiner(stream, STORED / f"{name}.onnx").refine(Frame(depth_mm, amplitude))
    assert refined.depth_mm == pytest.approx(refined_mm, abs=0.02)
    assert refined.confidence == pytest.approx(confidence, abs=1e-3)


@pytest.mark.parametrize("name, count", [("zstd", 3), ("split", 3), ("export", 1)])
def test_a_recording_or_a_bag_opens_whole(run, name, count):
    stream, frames = read_all(STORED / f"{name}.mcap")
    depths_mm = 900 + 10 * np.arange(count)[:, None, None] + np.indices((16, 24))[1]
    assert np.allclose([frame.depth_mm for frame in frames], depths_mm)
    assert np.array_equal([frame.amplitude for frame in frames], depths_mm // 4)
    assert stream.intrinsics.fx == 24 and (stream.registration is not None) == (name == "zstd")
    assert printed_json(run("info", STORED / f"{name}.mcap", "--json"))["finished"]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["fast", STORED / "fast.onnx"])
def test_a_registration_and_its_mask_still_serve(run, model):
    source = f"sim:frames=1,x=3.05,y=-2,rotation=0.01,mask={STORED / 'mask.npy'}"
    run(
        "export",
        source,
        "--calibration",
        STORED / "registration.json",
        "--model",
        model,
        "-o",
        "out",
    )
    assert len(clouds("out")[0]) > 300_000
