"""The product as a user installs it: outside the checkout, with no torch and no Open3D."""

import configparser
import shutil
import subprocess
import sys
import sysconfig

import pytest
from packaging.requirements import Requirement

from tests.helpers import ROOT, clouds

pytestmark = pytest.mark.extras


def call(*command, cwd):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_three_main_commands_run(tmp_path, route):
    if route == "wheel":
        shutil.copytree(
            ROOT,
            tmp_path / "tree",
            ignore=shutil.ignore_patterns(".*", "demo-output", "*.egg-info"),
        )
        call(sys.executable, "-m", "build", "--outdir", "dist", "tree", cwd=tmp_path)
        (package,) = tmp_path.glob("dist/*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    call(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    pip = (sys.executable, "-m", "pip", "--python", tmp_path / "env/bin/python")
    call(*pip, "install", "--no-compile", package, cwd=tmp_path)
    call(*pip, "install", "--no-compile", "masktof-cam[gds]", cwd=tmp_path)
    assert not any(name in call(*pip, "list", cwd=tmp_path) for name in ("torch", "open3d"))
    for command in (
        "capture --source sim:mask,frames=2 -o a.mcap",
        "live --source sim:frames=2 --model open -o live",
        "export-ply a.mcap -o export",
        "mask export -o mask.gds",
        "model compile open-fast --size 32x32 -o lib",
    ):
        call(tmp_path / "env/bin/masktof-cam", *command.split(), cwd=tmp_path)
    if route == "wheel":  # with this environment's torch, behind the wheel's own files
        (packages,) = tmp_path.glob("env/lib/*/site-packages")
        (packages / "torch.pth").write_text(sysconfig.get_path("purelib"))
        adapting = "train --start-from open --steps 2 --scenes 2 -o mine.onnx"
        call(tmp_path / "env/bin/masktof-cam", *adapting.split(), cwd=tmp_path)
    assert len(clouds(tmp_path / "live")) == len(clouds(tmp_path / "export")) == 2


def test_help_imports_nothing_heavy(tmp_path):
    script = (
        "import sys, masktof_cam.cli.main as m; m.main(['--help'], "
        "standalone_mode=False); print(*sys.modules)"
    )
    words = set(call(sys.executable, "-c", script, cwd=tmp_path).split())
    assert "export-ply" in words and not words & {"numpy", "cv2", "onnxruntime", "torch"}


@pytest.mark.parametrize(
    "machine, python, kernel, is_wanted",
    [
        ("aarch64", "3.8", "4.9.253-helios", False),
        ("aarch64", "3.10", "5.15.136-tegra", False),
        ("aarch64", "3.11", "6.6.31-v8", True),
        ("x86_64", "3.8", "5.4.0-generic", True),
    ],
)
def test_a_jetsons_gpu_wheel_is_never_overwritten(machine, python, kernel, is_wanted):
    settings = configparser.ConfigParser()
    settings.read(ROOT / "setup.cfg")
    lines = settings["options"]["install_requires"].splitlines()
    marker = Requirement(next(line for line in lines if line.startswith("onnxruntime"))).marker
    system = {"platform_machine": machine, "python_version": python, "platform_release": kernel}
    assert marker.evaluate(system) == is_wanted
    assert not settings["options.extras_require"]["bags"]
