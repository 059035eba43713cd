"""`model compile`, used from C and C++: on this machine, and on an emulated Cortex-A57."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from masktof_cam import Frame, Refiner, StreamInfo
from masktof_cam.compiler.codegen.machine_code import host_targets
from masktof_cam.formats.model_files import load_mask, load_model
from masktof_cam.optics.pose import Pose
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.block_alignment import margins_px
from masktof_cam.refine.self_check import edges_frame
from tests.compiler.arm import tool
from tests.helpers import ROOT

pytestmark = pytest.mark.slow

BEST, LEAST = (host_targets()[n].name.lower().replace("-", "") for n in (0, -1))
RIG = Registration(
    Pose((3, 1)), load_mask("mixed"), covered_polygon_px=((4, 0), (70, 3), (70, 50), (0, 50))
)


def emulator(target):
    return [tool("qemu-aarch64"), "-cpu", "cortex-a57"] if target == "neon" else []


def frame_with_flat_corners(shape):
    rng = np.random.default_rng(0)
    depth_mm, amplitude = edges_frame(shape, rng)
    flat_mm = rng.normal(1500 + np.indices(shape).sum(0), 1.5)
    depth_mm[:12, :12], depth_mm[-12:, -12:] = flat_mm[:12, :12], flat_mm[-12:, -12:]
    if min(shape) > 30:
        depth_mm[15:19, 0] = depth_mm[15:19, 20] = np.nan, np.inf, -5, 1e30
    return Frame(depth_mm, amplitude)


@pytest.mark.parametrize(
    "name, target, shape, smoothing",
    [
        ("open-fast", BEST, (480, 640), 1),
        ("open-fast", LEAST, (37, 53), 0.5),
        ("open-fast", "neon", (45, 67), 1),
        ("open-fast", BEST, (1, 1), 1),
        ("open-fast", BEST, (8, 7), 1),
        ("open", LEAST, (33, 641), 1),
        ("fast", "neon", (51, 71), 1),
        ("quality", BEST, (51, 71), 1),
    ],
)
def test_it_gives_pythons_result_and_stays_in_its_buffers(run, name, target, shape, smoothing):
    rig, flags = None, ["--target", target, "--smoothing", smoothing]
    if load_model(name).info.mask:
        rig, flags = RIG, [*flags, "--calibration", "rig.json"]
        Path("rig.json").write_text(json.dumps(RIG.to_json()))
        assert any(margins_px(load_model(name), rig, shape))
    run("model", "compile", name, "--size", f"{shape[1]}x{shape[0]}", "-o", "lib", *flags)
    compiler = [tool("aarch64-linux-gnu-gcc"), "-static"] if target == "neon" else ["cc"]
    source = Path(__file__).with_name("guarded.c")
    subprocess.run([*compiler, "-Wall", "-Werror", "-Ilib", source, "lib/masktof.o"], check=True)
    frame = frame_with_flat_corners(shape)
    given = frame.depth_mm.tobytes() + frame.amplitude.tobytes()
    made = subprocess.check_output([*emulator(target), "./a.out"], input=given)
    whole, by_rows, (dark_mm,) = np.split(np.frombuffer(made, "f4").reshape(5, *shape), [2, 4])
    assert not np.count_nonzero(whole != by_rows)
    refiner = Refiner(StreamInfo("a", *shape[::-1], registration=rig), name, smoothing=smoothing)
    wanted, dark = refiner.refine(frame), refiner.refine(Frame(frame.depth_mm))
    agrees = np.abs([whole[0] - wanted.depth_mm, dark_mm - dark.depth_mm]).max(0) < 0.01
    agrees &= np.abs(whole[1] - wanted.confidence) < 1e-3
    assert agrees.mean() >= (1 if target == BEST else 0.998)
    assert agrees[:2, :2].all() and agrees[-2:, -2:].all()


@pytest.mark.parametrize("target", [LEAST, "neon"])
def test_the_cpp_example_builds_and_runs(run, target):
    run("model", "compile", "open-fast", "--size", "96x64", "--target", target, "-o", "lib")
    flags = [f"-DMASKTOF_DIR={Path('lib').resolve()}"]
    if target == "neon":
        flags += [f"-DCMAKE_CXX_COMPILER={tool('aarch64-linux-gnu-g++')}"]
        flags += ["-DCMAKE_SYSTEM_NAME=Linux", "-DCMAKE_EXE_LINKER_FLAGS=-static"]
    subprocess.run([tool("cmake"), "-S", ROOT / "examples/cpp", "-B", "build", *flags], check=True)
    subprocess.run([tool("cmake"), "--build", "build"], check=True)
    printed = subprocess.check_output([*emulator(target), "build/refine"], text=True)
    assert printed == "Flying pixels: 64 before, 0 after\n"


def test_two_models_share_a_shared_library_and_need_nothing_else(run):
    shutil.copy(load_model("open-fast").path, "a*.onnx")
    for model, prefix in (("a*.onnx", "near"), ("open-fast", "far")):
        flags = "--prefix", prefix, "--target", "avx512"
        run("model", "compile", model, "--size", "32x32", "-o", ".", *flags)
    link = ["cc", "-shared", "-nostdlib", "-Wl,-z,defs,-z,text,--fatal-warnings", "near.o", "far.o"]
    subprocess.run(link, check=True)
    names = subprocess.check_output(["nm", "-g", "near.o"], text=True).split()[2::3]
    assert names == ["near_refine", "near_refine_rows", "near_workspace_bytes"]
    assert "NEAR_WIDTH 32" in Path("near.h").read_text() and "a*" not in Path("near.h").read_text()


def test_bad_requests_leave_nothing_and_replace_nothing(run):
    words = "model", "compile", "--size", "32x32", "-o", "lib"
    assert "needs to know where the mask lies" in run(*words, "fast", status=1)
    assert "a letter first" in run(*words, "open-fast", "--prefix", "../x", status=2)
    assert "0 x 32" in run(*words, "open-fast", "--size", "0x32", status=1)
    assert not Path("lib").exists()
    Path("lib").mkdir()
    Path("lib/masktof.h").write_text("mine")
    assert "--overwrite" in run(*words, "open-fast", status=1)
    assert [path.read_text() for path in Path("lib").iterdir()] == ["mine"]
