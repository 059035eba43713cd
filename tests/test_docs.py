"""Runs the commands and the Python in the docs, page by page, with fake cameras attached."""

import itertools
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys

import cv2
import numpy as np
import pytest

from masktof_cam import Refiner
from masktof_cam.cli.main import main
from masktof_cam.formats.model_files import load_mask
from masktof_cam.sinks.cloud import frame_xy_mm
from tests import scenes
from tests.helpers import ROOT, clouds, read_all
from tests.sources.files.test_ply_grid import save_like_arenaview
from tests.sources.ros.bags import new_bag

PAGES = sorted(
    str(path.relative_to(ROOT))
    for pattern in ("*.md", "[a-z]*/*.md", "docs/guides/*.md")
    for path in ROOT.glob(pattern)
)
#: These take minutes or third-party files, and have tests of their own. Here they are only parsed.
PARSED_ONLY = (
    "bench",
    "model import",
    "evaluate $MASKTOF_DATA",
    "live --source ros:",
    "live --ros-args",
)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def commands(page):
    lines = map(str.strip, "".join(blocks(page, "sh")).replace("\\\n", "").splitlines())
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("masktof-cam ")
    ]


@pytest.fixture
def users_desk(run, tmp_path, attach_flex, attach_arena, sim_frames):
    """A Flex behind the mask and facing a target, and the files that the docs mention."""
    stream, frames = read_all("sim:target,mask,frames=2")
    attach_flex(
        np.stack(
            [scenes.signed_counts(frame_xy_mm(f, stream), f.depth_mm, f.amplitude) for f in frames]
        ),
        fps=10,
    )
    depth_mm = sim_frames[1][0].depth_mm
    save_like_arenaview(tmp_path / "arenaview.ply", depth_mm, scenes.HELIOS_LENS)
    scenes.through_lens(depth_mm, depth_mm, scenes.HELIOS_LENS).tofile("frame.raw")
    os.mkdir("frames")
    cv2.imwrite("frames/depth_0.png", depth_mm.astype(np.uint16))
    shutil.copy(ROOT / "calibration/example-intrinsics.yaml", "camera.yaml")
    (tmp_path / "my-camera.yaml").write_text(blocks("docs/training.md", "yaml")[0])
    np.save("my-mask.npy", load_mask().cells)
    with new_bag(tmp_path / "robot.bag", "ros1") as bag:
        bag.image("/camera/depth/image_raw", 5, depth_mm[::4, ::4].astype(np.uint16), "16UC1")
        bag.lens("/camera/depth/camera_info", 5)
    return attach_arena


def shortened(words):
    if words[0] == "train":
        return [*words, "--steps", "2", "--scenes", "2"]
    if "--view" in words:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            words = [*words, "--port", str(probe.getsockname()[1])]
    if "--seconds" in words:
        return [*words, "--seconds", "0.3"]
    return (
        [*words, "--frames", "2"]
        if words[0] in ("capture", "live") or "--watch" in words
        else words
    )


@pytest.mark.extras
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_documented_commands_run(page, run, users_desk):
    for words in commands(page):
        if any(word.startswith("arena") and "." not in word for word in words):
            users_desk()
        if " ".join(words).startswith(PARSED_ONLY):
            command = main
            while hasattr(command, "get_command"):
                command, words = command.get_command(None, words[0]), words[1:]
            known = {
                flag for option in command.params for flag in option.opts + option.secondary_opts
            }
            ours = itertools.takewhile(lambda word: word != "--ros-args", words)
            assert {word for word in ours if word.startswith("-")} <= known
        else:
            run(*shortened(words))


@pytest.mark.slow
def test_documented_python_runs(tmp_path):
    script = "".join(blocks("docs/python.md", "python")[:2])
    script += blocks("docs/guides/deploying.md", "python")[0]
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert np.abs(np.load(tmp_path / "clean_depth_mm.npy") - 1600).min() > 390
    assert len(clouds(tmp_path / "clouds")) == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["open-fast", "open"])
def test_a_model_runs_with_onnxruntime_alone(tmp_path, name):
    stream, (frame,) = read_all("sim:warehouse,frames=1")
    np.savez(tmp_path / "frame.npz", depth_mm=frame.depth_mm, amplitude=frame.amplitude)
    (tmp_path / "models").symlink_to(ROOT / "models")
    script = blocks("docs/python.md", "python")[2].replace("open-fast", name)
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    change_mm = np.load(tmp_path / "refined_mm.npy") - Refiner(stream, name).refine(frame).depth_mm
    assert "masktof" not in script and np.mean(np.abs(change_mm) < 0.5) >= 0.998


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for name, section in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", (ROOT / page).read_text()):
        target = (ROOT / page).parent / name if name else ROOT / page
        assert target.exists(), name
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if section else [""]
        assert section in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}, (
            name
        )


@pytest.mark.extras
def test_make_demo_tells_the_whole_story(tmp_path):
    variables = f"OUT={tmp_path}", f"BIN={os.path.dirname(sys.executable)}"
    demo = subprocess.run(
        ["make", "-o", ".venv/base.stamp", "demo", *variables],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert demo.returncode == 0, demo.stderr
    assert float(re.search(r"masked.mcap +fast .* (\S+)\n", demo.stdout)[1]) < 0.48
    assert len(clouds(tmp_path / "clouds")) == 10 and (tmp_path / "before-after.png").exists()
