import ctypes
import gc
import importlib.util
import itertools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import settings

from masktof_cam import open_source
from masktof_cam.cli.main import main
from masktof_cam.refine import compiled
from tests import scenes
from tests.advice import unknown_flags
from tests.fakes.gpu import FakeGpu

FAKES = Path(__file__).parent / "fakes"
settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
#: A test with one of these starts a process, or needs the third-party data, a fake GPU or ROS.
SLOW_FIXTURES = {"spawn", "data", "gpu", "loopback"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW_FIXTURES & set(item.fixturenames):
            item.add_marker("slow")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command in an empty folder, and checks its status and advice. Returns its output."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, status=0):
        words = [str(word) for word in arguments]
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        assert result.exit_code == status, result.output
        for message in re.findall(r"^(?:Error|Warning): .*", result.output, re.M):
            assert not unknown_flags(message, words), message
        return result.output

    return invoke


@pytest.fixture
def spawn(tmp_path):
    """Starts a command as a process of its own."""
    started = []

    def start(*arguments, **options):
        command = [sys.executable, "-m", "masktof_cam", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, **pipes, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()


@pytest.fixture(scope="session")
def data(pytestconfig):
    if not os.environ.get("MASKTOF_DATA"):
        pytest.skip("MASKTOF_DATA does not name the folder of third-party scenes and captures")
    # The first test to ask may have changed the working folder already.
    return (pytestconfig.invocation_params.dir / os.environ["MASKTOF_DATA"]).resolve()


@pytest.fixture(scope="session")
def sim_frames():
    with open_source("sim:frames=4") as source:
        return source.info, list(source)


@pytest.fixture(scope="session")
def camera_frames(sim_frames):
    """Four small ABCY16s frames from the simulator. The first amplitude says which is which."""
    stack = np.stack(
        [
            scenes.through_lens(f.depth_mm[::4, ::4], f.amplitude[::4, ::4], scenes.SMALL_LENS)
            for f in sim_frames[1]
        ]
    )
    stack[:, 0, 0, 3] = range(len(stack))
    return stack


@pytest.fixture
def npz(tmp_path):
    """Three small frames with flying pixels."""
    depth_mm, amplitude, _ = map(
        np.stack, zip(*(scenes.disc_image(seed=seed) for seed in range(3)))
    )
    return scenes.save_npz(tmp_path / "disc.npz", depth_mm, amplitude)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Compiled code is shared among the tests, and kept out of the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


def built(source, folder):
    library = folder / f"{source}.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-Wall", "-Werror", "-o", library, FAKES / source], check=True
    )
    return library


@pytest.fixture(scope="session")
def compiled_flex(tmp_path_factory):
    return built("arenaflex.c", tmp_path_factory.mktemp("flex"))


@pytest.fixture(scope="session")
def compiled_cuda(tmp_path_factory):
    return built("libcuda.c", tmp_path_factory.mktemp("cuda"))


@pytest.fixture
def gpu(compiled_cuda, tmp_path_factory):
    """Attaches a fake GPU. Afterwards, no rule may be broken, and only the context be held."""
    with pytest.MonkeyPatch.context() as patch:
        compiled._checked_program.cache_clear()
        fake = FakeGpu(shutil.copy(compiled_cuda, tmp_path_factory.mktemp("cuda")), patch)
        yield fake
        compiled._checked_program.cache_clear()
    if fake["modules"]:
        gc.collect()
    assert [fake[name] for name in ("breaches", "blocks", "modules")] == [0] * 3
    assert fake["retains"] <= 1


@pytest.fixture
def attach_flex(compiled_flex, camera_frames, tmp_path_factory, monkeypatch):
    """Attaches a fake Flex and returns its library; a fresh copy, as that holds the state."""

    def attach(frames=camera_frames, fps=100, **faults):
        folder = tmp_path_factory.mktemp("flex")
        frames.tofile(folder / "frames.raw")
        values = {
            "frames": folder / "frames.raw",
            "height": frames.shape[1],
            "width": frames.shape[2],
            "fps": fps,
        }
        for name, value in {**values, **faults}.items():
            monkeypatch.setenv(f"FAKE_FLEX_{name.upper()}", str(value))
        monkeypatch.setenv("MASKTOF_FLEX_LIBRARY", str(shutil.copy(compiled_flex, folder)))
        return ctypes.CDLL(os.environ["MASKTOF_FLEX_LIBRARY"])

    return attach


@pytest.fixture
def attach_arena(camera_frames, monkeypatch):
    """Attaches a fake GigE camera and returns it. Afterwards, none may still be held."""
    monkeypatch.syspath_prepend(FAKES)
    from arena_api.camera import Camera
    from arena_api.system import system

    serials = itertools.count(2233001)

    def attach(frames=camera_frames, **options):
        system.attached.append(Camera(frames, serial=str(next(serials)), **options))
        return system.attached[-1]

    yield attach
    for name in [name for name in sys.modules if name.startswith("arena_api")]:
        del sys.modules[name]
    assert not system.open_devices
    assert not any(camera.buffers_out for camera in system.attached)


@pytest.fixture
def loopback(monkeypatch):
    if importlib.util.find_spec("rclpy") is None and not os.environ.get("CI"):
        pytest.skip("there is no rclpy; see tests/ros-requirements.txt")
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.setenv("ROS_DOMAIN_ID", str(1 + os.getpid() % 100))
    monkeypatch.delenv("ROS_STATIC_PEERS", raising=False)
