"""Which route a model takes, and that it never leaves one in silence."""

import gc
import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import pytest

from masktof_cam import Frame, MaskTofError, MaskTofWarning, Refiner, StreamInfo
from masktof_cam.compiler.codegen import arithmetic
from masktof_cam.compiler.codegen.machine_code import host_targets
from masktof_cam.compiler.graph.nodes import Product
from masktof_cam.compiler.plan.stages import make_plan
from masktof_cam.formats.model_files import SHIPPED_MODELS, load_model
from masktof_cam.optics.pose import Pose
from masktof_cam.optics.registration import Registration
from masktof_cam.refine import compiled
from masktof_cam.refine.mask_inputs import mask_input_channels
from masktof_cam.refine.self_check import edges_frame

SHAPE = 91, 107
STREAM = StreamInfo("test", *SHAPE[::-1])
FRAME = Frame(*edges_frame(SHAPE, np.random.default_rng(1)))


def stream_for(name):
    registration = Registration(Pose((3.1, 1))) if load_model(name).info.mask else None
    return StreamInfo("test", *SHAPE[::-1], registration=registration)


def assert_gives_onnx_runtimes_result(refiner, name):
    ours = refiner.refine(FRAME)
    theirs = Refiner(stream_for(name), name, provider="cpu", compile=False).refine(FRAME)
    assert np.abs(theirs.correction_mm).max() > 500
    # A GPU keeps activations in 16 bits.
    most_mm, gap, share = (0.5, 0.01, 0.997) if refiner.provider == "cuda" else (0.05, 1e-3, 0.999)
    for image, most in (("depth_mm", most_mm), ("correction_mm", most_mm), ("confidence", gap)):
        assert np.mean(np.abs(getattr(ours, image) - getattr(theirs, image)) < most) > share


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.* Trying ")
@pytest.mark.parametrize("name", SHIPPED_MODELS)
def test_the_default_is_compiled_for_the_cpu(name):
    refiner = Refiner(stream_for(name), name)
    assert (refiner.provider, refiner.is_compiled) == ("cpu", True)
    assert_gives_onnx_runtimes_result(refiner, name)


def test_compiled_fast_reads_few_planes_of_the_mask_and_has_one_stem():
    model = load_model("fast")
    graph = compiled.lowered(model.path.read_bytes(), mask_input_channels(model))
    plan = make_plan(graph, host_targets()[0])
    assert [node.channels for node in plan.inputs if node.is_fixed] == [4, 4]
    nodes = [node for stage in plan.stages for node in stage.computes]
    assert (16, 10, 4) in [node.weights.shape for node in nodes if isinstance(node, Product)]


@pytest.mark.parametrize("name", SHIPPED_MODELS)
def test_with_a_driver_the_default_is_the_gpu_from_any_thread(name, gpu):
    refiner = Refiner(stream_for(name), name)
    assert (refiner.provider, refiner.is_compiled) == ("cuda", True)
    gpu["uploaded_bytes"] = gpu["downloads"] = 0
    with ThreadPoolExecutor(1) as other:
        other.submit(assert_gives_onnx_runtimes_result, refiner, name).result()
    assert (
        gpu["uploaded_bytes"] == 2 * FRAME.depth_mm.nbytes
    )  # depth and amplitude, but not the mask
    assert gpu["downloads"] == 1


@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_a_forked_child_leaves_the_gpu_alone_and_says_so(gpu):
    refiner = Refiner(STREAM, "open-fast")

    def in_the_child():
        with pytest.warns(MaskTofWarning, match="cuInit gave .* Trying cpu"):
            assert_gives_onnx_runtimes_result(refiner, "open-fast")
        gc.collect()
        assert refiner.provider == "cpu" and not gpu["breaches"]

    child = multiprocessing.get_context("fork").Process(target=in_the_child, daemon=True)
    child.start()
    child.join(200)
    assert child.exitcode == 0 and refiner.provider == "cuda"


@pytest.mark.parametrize(
    "fault, cause",
    [
        ({"has_device": 0}, "cuInit gave CUDA_ERROR_NO_DEVICE"),
        ({"major": 3}, "capability is 3.2, under 5.0"),
        ({"free_bytes": 1 << 20}, "CUDA_ERROR_OUT_OF_MEMORY"),
        ({"fails_launches": 1}, "CUDA_ERROR_ILLEGAL_ADDRESS"),
        ({}, "differs from ONNX Runtime"),
    ],
)
def test_a_gpu_that_fails_is_named_and_auto_goes_on(gpu, fault, cause):
    for name, value in fault.items():
        gpu[name] = value
    if not fault:
        gpu.spoil = lambda text: text.replace("llvm.minnum", "llvm.copysign")
    with pytest.warns(MaskTofWarning, match=f"{cause}.* Trying cpu .compiled"):
        assert Refiner(STREAM, "open-fast").provider == "cpu"
    with pytest.raises(MaskTofError, match=cause):
        Refiner(STREAM, "open-fast", provider="cuda")


def test_a_gpu_that_fails_midway_is_an_error(gpu):
    refiner = Refiner(STREAM, "open-fast")
    gpu["fails_launches"] = 1
    with pytest.raises(MaskTofError, match=r"cuda provider failed: .*ILLEGAL_ADDRESS"):
        refiner.refine(FRAME)


@pytest.mark.slow
def test_code_that_is_slightly_wrong_is_caught(monkeypatch):
    compiled._checked_program.cache_clear()
    monkeypatch.setattr(arithmetic, "_POWER_SERIES", [*arithmetic._POWER_SERIES[:-1], 1.02])
    with pytest.warns(MaskTofWarning, match=r"differs from ONNX Runtime .* Trying cpu \(ONNX"):
        assert not Refiner(STREAM, "open-fast").is_compiled


def test_an_operator_that_the_compiler_lacks_takes_one_line(spawn, npz, tmp_path):
    model = onnx.load(load_model("open-fast").path)
    next(node for node in model.graph.node if node.op_type == "Softsign").op_type = "Erf"
    onnx.save(model, tmp_path / "mine.onnx")
    lines = (
        spawn("export-ply", npz, "--model", "mine.onnx", "-o", "out").communicate()[0].splitlines()
    )
    assert "lacks the operator 'Erf'" in lines[1] and "cpu (ONNX Runtime)" in lines[2]
    assert len(list((tmp_path / "out").iterdir())) == 3


@pytest.mark.slow
def test_the_flag_chooses_onnx_runtime(run, npz):
    assert "on cpu (compiled)" in run("export-ply", npz, "-o", "a")
    assert "on cpu (ONNX Runtime)" in run("export-ply", npz, "--no-compile", "-o", "b")


@pytest.mark.slow
def test_without_llvmlite_it_says_so_and_still_refines():
    script = (
        "import sys; sys.modules['llvmlite'] = None; from masktof_cam import *;"
        "print(Refiner(StreamInfo('a', 32, 32), 'open-fast').is_compiled)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "False\n" and "llvmlite did not import" in result.stderr
