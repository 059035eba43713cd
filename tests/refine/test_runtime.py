"""Provider choice, against a stand-in for onnxruntime-gpu 1.11 that computes on the CPU."""

import os
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from masktof_cam import Frame, MaskTofError, Refiner, StreamInfo
from masktof_cam.formats.model_files import models_folder
from masktof_cam.refine.runtime import PROVIDERS, engine_cache_folder

STREAM = StreamInfo("test", 32, 32)
OPTIONS_IN_1_11 = {
    "device_id",
    "trt_fp16_enable",
    "trt_engine_cache_enable",
    "trt_engine_cache_path",
    "trt_max_workspace_size",
    "trt_max_partition_iterations",
    "trt_min_subgraph_size",
}


@pytest.fixture
def gpu_wheel(monkeypatch, tmp_path):
    """The set of providers whose libraries load. Like the real one, it only skips the others."""
    working, real = set(PROVIDERS.values()), onnxruntime.InferenceSession

    def session(path, options, providers):
        entries = dict(entry if isinstance(entry, tuple) else (entry, {}) for entry in providers)
        tensorrt = entries.get(PROVIDERS["tensorrt"])
        if tensorrt is not None:
            assert tensorrt.keys() <= OPTIONS_IN_1_11
            assert tensorrt["trt_engine_cache_enable"] == "True"
            # Absolute depth is in the graph.
            assert (
                tensorrt["trt_fp16_enable"] == "False" and os.environ["NVIDIA_TF32_OVERRIDE"] == "0"
            )
            Path(tensorrt["trt_engine_cache_path"], "model.engine").touch()
        made = real(path, options, providers=[PROVIDERS["cpu"]])
        assert len(entries) == 1 or made.get_inputs()[0].shape[2:] == [32, 32]
        made.get_providers = lambda: [name for name in entries if name in working]
        return made

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: list(PROVIDERS.values()))
    monkeypatch.setattr(onnxruntime, "InferenceSession", session)
    return working


def test_auto_prefers_tensorrt_and_announces_only_the_first_build(gpu_wheel, recwarn):
    for _ in range(2):
        refiner = Refiner(STREAM)
    assert (
        refiner.provider == "tensorrt"
        and sum("takes minutes" in str(w.message) for w in recwarn) == 1
    )
    assert refiner.refine(Frame(np.full((32, 32), 900, np.float32))).valid.all()


@pytest.mark.slow
@pytest.mark.parametrize("broken, used", [(["tensorrt"], "cuda"), (["tensorrt", "cuda"], "cpu")])
def test_auto_says_when_it_falls_back_and_a_named_provider_never_does(gpu_wheel, broken, used):
    gpu_wheel -= {PROVIDERS[name] for name in broken}
    with pytest.warns(UserWarning, match=f"{broken[-1]} provider is not active"):
        assert Refiner(STREAM).provider == used
    with pytest.raises(MaskTofError, match=f"{broken[-1]} provider is not active"):
        Refiner(STREAM, provider=broken[-1])


def test_a_provider_that_is_not_built_in_is_an_error(monkeypatch):
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [PROVIDERS["cpu"]])
    with pytest.raises(MaskTofError, match="not in this onnxruntime"):
        Refiner(STREAM, provider="cuda")


def test_the_engine_cache_is_keyed_on_model_shape_precision_and_version(monkeypatch, tmp_path):
    fast, quality = (models_folder() / f"{name}.onnx" for name in ("fast", "quality"))
    cases = [
        (fast, {"rows": 8}, True),
        (quality, {"rows": 8}, True),
        (fast, {"rows": 16}, True),
        (fast, {"rows": 8}, False),
    ]
    folders = [engine_cache_folder(*case) for case in cases]
    assert engine_cache_folder(Path(shutil.copy(fast, tmp_path)), *cases[0][1:]) == folders[0]
    monkeypatch.setattr(onnxruntime, "__version__", "0.0")
    assert len({*folders, engine_cache_folder(*cases[0])}) == 5
