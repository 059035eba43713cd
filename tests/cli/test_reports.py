"""What a run says, and what it refuses before it writes."""

import json
import os
import re

import numpy as np
import pytest

from masktof_cam.cli.main import main
from masktof_cam.jobs import export, model_choice
from tests import scenes
from tests.helpers import clouds

WALL = np.full((24, 32), 900.0)


@pytest.mark.parametrize("command", [("export-ply", "disc.npz"), ("live", "--source", "disc.npz")])
def test_points_in_moved_dropped_and_written(run, npz, tmp_path, command):
    said = run(*command, "--max-depth-mm", 700, "-o", "out", "--json", "run.json")
    figures, written = json.loads((tmp_path / "run.json").read_text()), sum(map(len, clouds("out")))
    counts = [figures[f"points_{name}"] for name in ("in", "moved", "dropped", "written")]
    assert (
        counts[::2] == [57600, 57600 - written] and counts[3] == written and 500 < counts[1] < 5000
    )
    counts[1] = figures["points_on_another_surface"]
    assert re.findall(r"[\d,]{4,}", said.splitlines()[-1]) == [f"{n:,}" for n in counts]


def test_json_alone_is_the_whole_standard_output_and_there_is_no_bar(spawn, npz):
    process = spawn("capture", "--source", npz, "--frames", 1, "-o", "a.mcap", "--json")
    text = process.communicate(timeout=60)[0]
    before, figures = text[: text.index("{")], json.loads(text[text.index("{") :])
    assert (figures["points_written"], figures["fps"]) == (19200, None)
    assert len(before.splitlines()) == 3 and "fps" not in before


def test_json_does_not_swallow_an_input(run, npz):
    assert "put --json last" in run(
        "export-ply", npz, "--json", npz, "-o", "out", "--overwrite", status=2
    )


def test_one_frame_goes_to_the_file_that_is_named(run, npz, tmp_path):
    run("export-ply", npz, "--frames", 1, "-o", "one.ply")
    assert (tmp_path / "one.ply").is_file()
    assert "--overwrite" in run("export-ply", npz, "--frames", 1, "-o", "one.ply", status=1)
    assert "several frames" in run("export-ply", npz, "-o", "one.ply", "--overwrite", status=1)
    assert (
        "becomes a folder" in run("export-ply", npz, "-o", "all.ply")
        and len(clouds("all.ply")) == 3
    )


def test_an_earlier_runs_frames_are_mentioned(run, npz):
    run("export-ply", npz, "-o", "out")
    assert "2 frames of an earlier run" in run(
        "export-ply", npz, "--frames", 1, "-o", "out", "--overwrite"
    )


def test_an_empty_cloud_is_a_warning(run):
    scenes.save_npz("a.npz", WALL)
    assert "limits leave none" in run("export-ply", "a.npz", "--max-depth-mm", 100, "-o", "out")


@pytest.mark.parametrize("place", [0, 1])
def test_a_nearly_empty_frame_does_not_abort_an_export(run, place):
    stack = np.stack([WALL] * 3)
    stack[place] = 0
    stack[place, 0, :3] = 4
    run("export-ply", scenes.save_npz("a.npz", stack), "-o", "out")
    assert len(clouds("out")) == 3


@pytest.mark.parametrize("inputs", [["in"], ["in/a.npz", "in/b.npz"]])
@pytest.mark.parametrize("fault", ["cut short", "no depth_mm"])
def test_every_input_is_checked_before_any_is_written(run, tmp_path, inputs, fault):
    os.mkdir("in")
    good = scenes.save_npz(tmp_path / "in/a.npz", WALL)
    np.savez("in/b.npz", other=WALL)
    if fault == "cut short":
        (tmp_path / "in/b.npz").write_bytes(good.read_bytes()[:500])
    assert fault in run("export-ply", *inputs, "-o", "out", status=1) and not clouds("out")


def test_a_later_input_with_no_lens_stops_the_export_at_once(run, npz):
    np.savez("b.npz", depth_mm=WALL)
    assert "--intrinsics" in run("export-ply", npz, "b.npz", "-o", "out", status=1) and not clouds(
        "out"
    )


def test_files_named_one_by_one_share_one_refiner_and_one_pipeline(run, monkeypatch):
    made = []
    for module, name in ((model_choice, "Refiner"), (export, "Pipeline")):
        real = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, real=real, name=name, **k: made.append(name) or real(*a, **k)
        )
    said = run(
        "export-ply",
        *(scenes.save_npz(f"{n}.npz", WALL + n) for n in range(20)),
        "-o",
        "out",
        "--units",
        "mm",
    )
    assert made == ["Refiner", "Pipeline"] and said.count("no amplitude") == 1
    assert [round(np.median(cloud["z"])) for cloud in clouds("out")] == list(range(900, 920))


@pytest.mark.parametrize("name", ["深" * 80 + ".npz", "sim:wall.npz", "ros:a.npz", "arena:1.npz"])
def test_odd_file_names_are_files(run, name):
    run("export-ply", scenes.save_npz(name, WALL), "-o", "out")
    assert [len(cloud) for cloud in clouds("out")] == [WALL.size]


@pytest.mark.parametrize(
    "name", [name for name in main.list_commands(None) if name not in ("mask", "model")]
)
def test_help_ends_with_an_example_that_parses(run, name):
    words = run(name, "--help").splitlines()[-1].split()
    flags = {flag for option in main.get_command(None, name).params for flag in option.opts}
    assert words[:2] == ["masktof-cam", name] and {w for w in words if w[0] == "-"} <= flags | {
        "--no-peers"
    }


@pytest.mark.parametrize(
    "name, apart", [("export-ply", "--exposure-us"), ("capture", "--raw-format")]
)
def test_help_is_grouped_and_keeps_other_sources_options_apart(run, name, apart):
    assert "\nRefinement:\n" in run(name, "--help") and apart not in run(name, "--help")
    assert apart in run(name, "--help-all")
