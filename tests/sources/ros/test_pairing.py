"""Which lens and amplitude each depth message gets."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

from masktof_cam import MaskTofWarning, Refiner, export
from masktof_cam.ros.arrays import image_array
from masktof_cam.ros.decoding import decode
from masktof_cam.ros.messages import IMAGE
from tests import box
from tests.box import AMPLITUDE, COUNTS, METRES, PINHOLE, SIZE
from tests.helpers import clouds, read_all, xyz
from tests.sources.ros.bags import mcap_messages, new_bag

AT, PERIOD_NS = 1_700_000_000 * 10**9, 33_000_000
LONGER = dataclasses.replace(PINHOLE, fx=90.0)


@pytest.mark.parametrize(
    "front, rear, frames",
    [
        ("/cam/front/{}", "/cam/rear/{}", ("front_optical", "rear_optical")),
        ("/tof/{}", "/tof/rear_{}", ("tof_optical", "tof_rear_optical")),
        ("/{}", "/cam2/{}", ("camera_optical", "camera2_optical")),
        ("/front/{}", "/rear/{}", ("camera", "camera")),
        ("/cam_0/{}", "/cam_1/{}", ("", "")),
    ],
)
@pytest.mark.parametrize("has_its_own", [True, False])
def test_a_rear_camera_never_takes_the_front_ones(tmp_path, front, rear, frames, has_its_own):
    with new_bag(tmp_path / "a.bag", "ros1") as bag:
        for name, frame_id, lens in zip((front, rear), frames, (PINHOLE, LONGER)):
            bag.image(name.format("depth"), AT, COUNTS, "16UC1", frame_id=frame_id)
            if has_its_own or name == front:
                bag.lens(name.format("camera_info"), AT, SIZE, lens, frame_id=frame_id)
                light = AMPLITUDE * 0 + int(lens.fx)
                bag.image(name.format("ir"), AT, light, "mono16", frame_id=frame_id)
    for name, lens in ((front, PINHOLE), (rear, LONGER if has_its_own else None)):
        stream, (frame,) = read_all(tmp_path / "a.bag", topic=name.format("depth"))
        assert stream.intrinsics == lens
        assert (frame.amplitude[0, 0] == lens.fx) if lens else frame.amplitude is None


def test_a_frame_id_counts_for_more_than_a_name(tmp_path):
    with new_bag(tmp_path / "a.bag", "ros1") as bag:
        bag.image("/tof/depth", AT, COUNTS, "16UC1", frame_id="rear")
        bag.lens("/tof/camera_info", AT, SIZE, LONGER, frame_id="front")
        bag.lens("/calibration/camera_info", AT, SIZE, PINHOLE, frame_id="/rear")
    assert read_all(tmp_path / "a.bag")[0].intrinsics == PINHOLE
    assert (
        read_all(tmp_path / "a.bag", camera_info_topic="/tof/camera_info")[0].intrinsics == LONGER
    )


@pytest.mark.slow
@pytest.mark.parametrize("lens_comes", ["before", "after", "on a change"])
def test_a_lens_and_a_size_that_change_midway_are_followed(run, lens_comes):
    half = LONGER.scaled(0.5, 0.5)
    lenses = [PINHOLE, PINHOLE, LONGER, half, half, PINHOLE]
    depths = [COUNTS[::2, ::2] if lens == half else COUNTS for lens in lenses]
    with new_bag(Path("a.bag"), "ros1") as bag:
        for number, (lens, depth) in enumerate(zip(lenses, depths)):
            at_ns = AT + number * PERIOD_NS
            bag.image("/depth", at_ns, depth, "16UC1", logged_ns=at_ns + 5)
            if lens_comes != "on a change":
                bag.lens(
                    "/camera_info",
                    at_ns,
                    depth.shape[::-1],
                    lens,
                    logged_ns=at_ns + 1 + 8 * (lens_comes == "after"),
                )
            elif not number or lens != lenses[number - 1]:
                bag.lens("/camera_info", 0, depth.shape[::-1], lens, logged_ns=at_ns)
    run("capture", "--source", "a.bag", "-o", "whole.mcap")
    run("capture", "--source", "a.bag", "-o", "split.mcap", "--split-seconds", 0.06)
    run("clean", "a.bag", "-o", "b.bag")
    for name in ("a.bag", "whole.mcap", "split.mcap", "b.bag"):
        run("export", name, "--organized", "--units", "mm", "-o", f"of {name} here")
        written = clouds(f"of {name} here")
        assert len(written) == len(lenses)
        for cloud, lens, depth in zip(written, lenses, depths):
            wanted_mm = box.points(cloud["z"].reshape(depth.shape), lens).reshape(3, -1).T
            assert np.allclose(xyz(cloud), wanted_mm, atol=0.01, equal_nan=True)
            assert box.flying(cloud["z"]) < 5
    stream, frames = read_all("a.bag")
    assert export("api", map(Refiner(stream).refine, frames), stream) == len(lenses)
    assert [len(cloud) for cloud in clouds("api")] == [np.count_nonzero(d) for d in depths]


def test_stamps_of_zero_are_kept_and_still_pair(run):
    with new_bag(Path("a.bag"), "ros1") as bag:
        for number in range(3):
            at_ns = AT + number * PERIOD_NS
            bag.image("/depth", 0, COUNTS, "16UC1", logged_ns=at_ns)
            bag.lens("/camera_info", 0, SIZE, PINHOLE, logged_ns=at_ns + 1)
            bag.image("/ir", 0, AMPLITUDE * 0 + 1 + number, "mono16", logged_ns=at_ns + 2)
    run("export", "a.bag", "-o", "b.mcap")
    frames = read_all("b.mcap")[1]
    assert [(f.timestamp_ns, f.amplitude[0, 0]) for f in frames] == [(0, 1), (0, 2), (0, 3)]


def test_too_near_and_too_far_stay_infinite(run):
    depth_m = METRES.copy()
    depth_m[0, :2] = -np.inf, np.inf
    with new_bag(Path("a.bag"), "ros1") as bag:
        bag.image("/depth", AT, depth_m, "32FC1")
        bag.lens("/camera_info", AT, SIZE, PINHOLE)
    run("capture", "--source", "a.bag", "-o", "a.mcap")
    for source in ("a.bag", "a.mcap"):
        run("export", source, "-o", "b.mcap", "--overwrite")
        stored = dict(mcap_messages("b.mcap"))["/masktof/refined/depth/image"]
        found_m = image_array(decode(stored.data, IMAGE, False, ""), "")
        assert found_m[0, :2].tolist() == [-np.inf, np.inf] and np.isnan(found_m[3, 4])
        assert np.isfinite(found_m).sum() == found_m.size - 3


def test_empty_images_are_skipped_counted_and_copied(run):
    with new_bag(Path("a.bag"), "ros1") as bag:
        for number, rows in enumerate((0, 60, 0, 60, 0)):
            bag.image("/depth", AT + number * PERIOD_NS, COUNTS[:rows], "16UC1" * bool(rows))
    assert "Cleaned 2 frames" in run("clean", "a.bag", "-o", "b.bag")
    with pytest.warns(MaskTofWarning, match="3 messages on '/depth' are empty"):
        assert [frame.missed_before for frame in read_all("b.bag")[1]] == [1, 1]
