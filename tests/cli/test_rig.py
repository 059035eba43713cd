"""calibrate and fp-ratio, as a researcher runs them."""

import json
import re

import cv2
import numpy as np
import pytest

from masktof_cam.formats.model_files import load_mask
from tests import scenes
from tests.flat_fields import flat_field, worst_corner_px

POSE = {"offset_px": [3.3, -2.1], "rotation_deg": 180.2, "scale": 1.01, "mirrored": True}
RIG = "x=3.3,y=-2.1,rotation=180.2,scale=1.01,mirrored,frames=2"


def wall_file(name, image):
    return scenes.save_npz(name, np.full(image.shape, 1000.0), image)


@pytest.mark.slow
def test_calibrate_then_check_for_drift(run):
    run("calibrate", "--source", f"sim:wall,{RIG}", "-o", "rig.json")
    with open("rig.json") as stream:
        stored = json.load(stream)
    assert worst_corner_px(POSE, stored, 8) < 0.05 and stored["camera_serial"] == "sim"
    assert stored["mask"]["identity"] == load_mask().identity and cv2.imread("rig.png").std() > 20
    assert "No drift" in run(
        "calibrate", "--source", f"sim:wall,{RIG},seed=5", "--check", "rig.json"
    )
    moved = f"sim:wall,{RIG.replace('3.3', '3.6')}"
    drift = re.search(
        r"drifted by up to ([\d.]+)",
        run("calibrate", "--source", moved, "--check", "rig.json", status=1),
    )
    assert float(drift[1]) == pytest.approx(0.3, abs=0.04)
    assert "out of focus" in run(
        "calibrate", "--source", f"sim:wall,{RIG},blur=0.45", "--check", "rig.json", status=1
    )


@pytest.mark.slow
def test_a_refusal_writes_nothing(run, tmp_path):
    assert "No mask in view" in run(
        "calibrate", "--source", "sim:wall,frames=1", "-o", "rig.json", status=1
    )
    assert "one of" in run("calibrate", "--source", "sim", status=2)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_reference_capture_removes_the_walls_own_texture(run):
    rng = np.random.default_rng(0)
    texture = np.exp(rng.normal(0, 0.5, (480, 640)))
    wall_file("masked.npz", flat_field(load_mask().cells, POSE, rng, rough=False) * texture)
    wall_file("bare.npz", texture)
    outputs = [
        run("calibrate", "--source", "masked.npz", *flags, "-o", "rig.json", "--overwrite")
        for flags in ((), ("--reference", "bare.npz"))
    ]
    alone, with_reference = (int(re.search(r"explains (\d+)%", output)[1]) for output in outputs)
    assert with_reference > 2 * alone


@pytest.mark.slow
def test_watch_follows_the_stage_and_survives_a_blocked_view(run):
    rng, aligned = np.random.default_rng(0), {"rotation_deg": 0.02, "scale": 1, "mirrored": False}
    images = [
        flat_field(load_mask().cells, {**aligned, "offset_px": [x, 0]}, rng) for x in (0.4, 0)
    ]
    wall_file("turning.npz", np.stack([images[0], images[0] * 0, images[1], images[1]]))
    _reading, off, blocked, _, on = (
        run("calibrate", "--source", "turning.npz", "--watch").strip().splitlines()
    )
    moves_um = [float(re.search(r"move X +(\S+) um", line)[1]) for line in (off, on)]
    assert moves_um == pytest.approx([-4, 0], abs=0.5) and "No mask in view" in blocked
    # The turn takes the corners beyond a ninth of a pixel.
    assert off.endswith("well aligned 0%") and re.search("well aligned 8[6-9]%$", on)


def test_fp_ratio_counts_exactly_the_points_between_tilted_planes(run):
    x = np.indices((120, 160))[1]
    for name, count in (("many", 40), ("few", 10)):
        depth_mm = np.full(x.shape, 1000.0)
        depth_mm[30:90, 50:110] = 600
        depth_mm[35 : 35 + count, 110] = 800
        depth_mm[:5, :5] = 800  # clutter, far from the target
        scenes.save_npz(f"{name}.npz", depth_mm / (1 - 0.2 * (x - 79.5) / 160))
    run("fp-ratio", "many.npz", "few.npz", "--model", "none", "--json", "r.json", "-o", "side.png")
    with open("r.json") as stream:
        many, few = json.load(stream)
    assert (many["points_between"], few["points_between"], few["ratio"]) == (40, 10, 0.25)
    assert many["gap_mm"] == pytest.approx(400, abs=10) and cv2.imread("side.png") is not None
    wall_file("wall.npz", np.ones((120, 160)))
    assert "two planes" in run("fp-ratio", "wall.npz", status=1)


def test_fp_ratio_counts_the_rim_of_a_board_in_a_room_with_no_flat_wall(run):
    rng, (rows, columns) = np.random.default_rng(0), np.indices((120, 160))
    for name, count in (("many", 40), ("few", 10)):
        depth_mm = 5000 + 900 * np.sin(rows / 23) * np.cos(columns / 31)
        depth_mm[30:90, 50:110] = 1000
        depth_mm[35 : 35 + count, 110] = np.where(np.arange(count) % 2, 2500, 600)
        scenes.save_npz(f"{name}.npz", depth_mm + rng.normal(0, 11, (3, 120, 160)))
    said = run("fp-ratio", "many.npz", "few.npz", "--model", "none", "--json", "r.json")
    with open("r.json") as stream:
        many, few = json.load(stream)
    assert "no flat wall" in said and (many["points_between"], few["points_between"]) == (40, 10)


@pytest.mark.slow
@pytest.mark.parametrize("board", ["sim:target,frames=1", "board-1m", "board-5m"])
def test_fp_ratio_ranks_the_plain_models(run, request, board):
    source = [board]
    if "board" in board:
        folder = request.getfixturevalue("data") / "captures/oyla" / board / "zmap_png"
        source = folder, "--depth-units", "mm", "--intrinsics", "792,810,319.5,239.5"
    models = "--model", "none", "--model", "open", "--model", "open-fast"
    run("fp-ratio", *source, *models, "--frames", 3, "--json", "r.json")
    with open("r.json") as stream:
        raw, *refined = ((row["ratio"], row["mean_miss_mm"]) for row in json.load(stream))
    assert refined[0] != refined[1]
    assert all(0 < ratio < 0.6 and 0 < miss_mm < 0.6 * raw[1] for ratio, miss_mm in refined)
