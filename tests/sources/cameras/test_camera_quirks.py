"""What other programs, reboots and half-finished SDKs do to a camera."""

import dataclasses
import os
import sys

import pytest

from masktof_cam import open_source
from masktof_cam.errors import CameraError, UsageError
from tests import scenes
from tests.helpers import read_all
from tests.sources.cameras.test_cameras import assert_replays, frames_across_faults


@pytest.mark.parametrize(
    "node, left, usual",
    [
        ("TriggerMode", "On", "Off"),
        ("Scan3dModeSelector", "Raw", "Processed"),
        ("Scan3dHDRMode", "StandardHDR", "Off"),
    ],
)
def test_a_mode_left_on_is_turned_off_said_and_recorded(attach_arena, node, left, usual):
    attach_arena().nodes[node].value = left
    with pytest.warns(UserWarning, match=f"{node} had been left at {left}"):
        stream, frames = read_all("arena", 2, timeout_s=0.5)
    assert len(frames) == 2 and stream.settings[node] == usual
    assert stream.settings["Scan3dImageAccumulation"] == 1


def test_hdr_is_set_on_request_and_excludes_accumulation(attach_arena):
    attach_arena()
    assert read_all("arena", 1, hdr="standardhdr")[0].settings["Scan3dHDRMode"] == "StandardHDR"
    with pytest.raises(UsageError, match="`accumulation` while `hdr`"):
        open_source("arena", hdr="StandardHDR", accumulation=4)
    with pytest.raises(UsageError, match="LowNoiseHDRX4"):
        open_source("arena", hdr="best")


@pytest.mark.slow
@pytest.mark.parametrize("can_be_destroyed", [True, False])
def test_a_camera_that_reboots_is_waited_for(attach_arena, can_be_destroyed):
    camera = attach_arena(fps=50)
    camera.can_be_destroyed = can_be_destroyed
    with pytest.warns(UserWarning, match="Reconnecting for up to 120 s"):
        frames = frames_across_faults(camera, {0: "reboot"}, timeout_s=0.1)
    assert len(frames) == 31 and sum(frame.missed_before for frame in frames) > 20


def test_the_sdk_imports_from_an_environment_that_is_not_activated(attach_arena, monkeypatch):
    monkeypatch.setenv("FAKE_ARENA_RUNS_PIP", "1")
    monkeypatch.setenv("PATH", "/usr/sbin")
    del sys.modules["arena_api.system"]
    with pytest.raises(CameraError, match="No Helios answered"):
        open_source("arena")
    assert os.environ["PATH"] == "/usr/sbin"


def test_all_eight_distortion_terms_are_read(attach_arena, sim_frames):
    lens = dataclasses.replace(
        scenes.SMALL_LENS, distortion=(0.3, 0.1, 3e-4, -2e-4, 0.01, 0.5, 0.1, 0.02)
    )
    depth_mm = sim_frames[1][0].depth_mm[::4, ::4]
    attach_arena(scenes.through_lens(depth_mm, depth_mm, lens)[None], lens=lens)
    stream, (frame,) = read_all("arena", 1)
    assert stream.intrinsics == lens and frame.xy_mm is None
    assert stream.rays.centre_z_mm == pytest.approx(-12, abs=0.2)


def test_an_unknown_model_is_listed_only_if_it_measures_depth(attach_arena, run):
    attach_arena().info["model"] = "HPN003S"
    flat = attach_arena()
    flat.info["model"] = "XYZ050S"
    flat.nodes["PixelFormat"]._node.enumentry_names = ["Mono8"]
    flat.nodes["Scan3dModeSelector"].enumentry_names = []
    listed = run("devices")
    assert "HPN003S" in listed and "XYZ050S" not in listed
    assert read_all(None, 1)[0].serial == "2233001"


@pytest.mark.parametrize(
    "lacks, said",
    [
        ({"minimal": 1}, "It stays as it was"),
        ({"planes_only": 1}, "float planes"),
        ({"minimal": 1, "planes_only": 1}, "float planes"),
    ],
)
def test_a_flex_with_less_in_its_library_still_records(
    attach_flex, camera_frames, run, lacks, said
):
    library = attach_flex(**lacks)
    assert said in run("capture", "--frames", 3, "-o", "a.mcap")
    assert_replays("a.mcap", camera_frames)
    assert library.fake_handles_open() == library.fake_buffers_out() == 0


def test_an_unimplemented_call_that_was_asked_for_is_an_error(attach_flex):
    attach_flex(minimal=1)
    with pytest.raises(CameraError, match=r"accumulation to 2.*not implemented"):
        open_source("flex", accumulation=2)
