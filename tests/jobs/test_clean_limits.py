"""`clean` turns the points beyond its limits into each format's own holes."""

from pathlib import Path

import cv2
import numpy as np
import pytest

from masktof_cam import Refiner
from masktof_cam.formats.ply import read_vertices
from masktof_cam.ros.bags.opener import open_bag
from masktof_cam.ros.decoding import decode
from masktof_cam.ros.messages import IMAGE, POINT_CLOUD
from tests import box
from tests.box import AMPLITUDE, COUNTS, DEPTH_MM, LENS, METRES, SIZE
from tests.helpers import printed_json, read_all
from tests.sources.files.test_point_lists import POINTS_MM, save_ply
from tests.sources.ros.bags import new_bag

IS_WALL = (box.TRUE_MM == 2000) & ~box.IS_RIM & (DEPTH_MM > 0)
NEAR = "--max-depth-mm", 1600


@pytest.mark.parametrize(
    "stored, hole",
    [
        (COUNTS, 0),
        (np.where(COUNTS > 0, COUNTS, 65535), 65535),
        (DEPTH_MM, 0),
        (METRES * 1000, np.nan),
    ],
)
def test_an_image_gets_holes_like_its_own(run, stored, hole):
    np.save("depth_mm.npy", stored)
    figures = printed_json(run("clean", "depth_mm.npy", *NEAR, "-o", "b.npy", "--json"))
    after = np.load("b.npy")
    np.testing.assert_array_equal(after[IS_WALL], hole)
    assert np.abs(after[box.TRUE_MM == 1200] - 1200.0).max() < 10
    assert figures["points_written"] == np.sum((after > 0) & (after < 1600))
    assert figures["points_dropped"] == figures["points_in"] - figures["points_written"]


def test_the_points_that_stay_are_those_that_the_model_is_sure_of(run):
    cv2.imwrite("depth_mm.png", COUNTS)
    stream, (frame,) = read_all("depth_mm.png")
    confidence = Refiner(stream).refine(frame).confidence
    least = float(np.quantile(confidence, 0.1))
    run("clean", "depth_mm.png", "--min-confidence", least, "-o", "b.png")
    assert np.array_equal(cv2.imread("b.png", -1) > 0, confidence >= least)
    flags = "--min-confidence", 0.5, "--model", "none"
    assert "needs a model" in run("clean", "depth_mm.png", *flags, "-o", "c.png", status=2)


@pytest.mark.slow
@pytest.mark.parametrize("lists_holes, hole", [(True, 0), (False, np.nan)])
def test_a_ply_keeps_its_count_and_its_junk_goes_only_if_asked(run, lists_holes, hole):
    points_mm = POINTS_MM.copy()
    points_mm[7] *= 0.02
    listed = (DEPTH_MM.ravel() > 0) | lists_holes
    save_ply(Path("a.ply"), points_mm[listed])
    printed = run("clean", "a.ply", "-o", "b.ply")
    assert "1 junk points are left as they are" in printed and " 0 left out" in printed
    assert read_vertices(Path("b.ply"))[0]["z"][7] == pytest.approx(40, abs=1)
    run("clean", "a.ply", *NEAR, "--min-depth-mm", 150, "-o", "c.ply")
    after = read_vertices(Path("c.ply"))[0]
    np.testing.assert_array_equal([after[axis][IS_WALL.ravel()[listed]] for axis in "xyz"], hole)
    assert np.sum(np.abs(after["z"] - 1200) < 10) >= 24 * 30


@pytest.mark.parametrize("kind", ["16UC1", "32FC1", "inverse", "cloud"])
def test_a_bag_gets_the_holes_of_rep_118(run, kind):
    with new_bag(Path("a.bag"), "ros1") as bag:
        bag.lens("/tof/camera_info", 5, SIZE, LENS)
        if kind == "cloud":
            bag.cloud("/tof/depth", 5, [*box.points(DEPTH_MM / 1000), AMPLITUDE])
        elif kind == "inverse":
            bag.compressed_depth("/tof/depth", 5, DEPTH_MM, is_float=True)
        else:
            bag.image("/tof/depth", 5, COUNTS if kind == "16UC1" else np.nan_to_num(METRES), kind)
    if kind == "cloud":  # as a dense one
        data, tail = Path("a.bag").read_bytes(), np.float32(AMPLITUDE[-1, -1]).tobytes()
        at = data.rindex(tail) + 4
        Path("a.bag").write_bytes(data[:at] + b"\1" + data[at + 1 :])
    run("clean", "a.bag", *NEAR, "-o", "b.bag")
    valid = read_all("b.bag")[1][0].valid
    assert not valid[IS_WALL].any() and valid[box.TRUE_MM == 1200].all()
    before, after = (
        next(open_bag(Path(n)).messages(["/tof/depth"])).data for n in ("a.bag", "b.bag")
    )
    if kind == "cloud":
        assert [decode(each, POINT_CLOUD, True, "").is_dense for each in (before, after)] == [1, 0]
    if kind == "32FC1":
        assert np.isnan(
            np.frombuffer(decode(after, IMAGE, True, "").data, "<f4")[IS_WALL.ravel()]
        ).all()


def test_a_recording_gets_holes(run):
    np.savez("a.npz", depth_mm=DEPTH_MM, intrinsics=[64, 64, 40, 29])
    run("capture", "--source", "a.npz", "-o", "a.mcap")
    run("clean", "a.mcap", *NEAR, "-o", "b.mcap")
    valid = read_all("b.mcap")[1][0].valid
    assert not valid[IS_WALL].any() and valid[box.TRUE_MM == 1200].all()
