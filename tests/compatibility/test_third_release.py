"""What release 0.2.0 stored. The files in version-3/ were written by it."""

from pathlib import Path

import numpy as np
import pytest

from masktof_cam import Frame, Refiner, StreamInfo

STORED = Path(__file__).parent / "version-3"


@pytest.mark.slow
@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("smoothing", [0, 1])
def test_a_model_gives_the_same_result(smoothing, compile):
    results = np.load(STORED / "results.npz")
    depth_mm, amplitude, refined_mm, confidence = results[f"smoothing {smoothing}"]
    refiner = Refiner(
        StreamInfo("mine", 48, 32), STORED / "open-fast.onnx", smoothing=smoothing, compile=compile
    )
    refined = refiner.refine(Frame(depth_mm, amplitude))
    assert refiner.is_compiled == compile
    assert refined.depth_mm == pytest.approx(refined_mm, abs=0.02)
    assert refined.confidence == pytest.approx(confidence, abs=1e-3)
