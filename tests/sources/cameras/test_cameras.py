"""Both SDKs through their fakes: options, decoding, faults and leaks."""

import gc
import itertools
import signal
import sys
import time
import tracemalloc

import numpy as np
import pytest

from masktof_cam import open_source
from masktof_cam.errors import CameraError, UsageError
from masktof_cam.sinks.cloud import frame_xy_mm
from masktof_cam.sources.cameras.camera import _GapCounter
from tests import scenes
from tests.helpers import clouds, read_all, wait_for_size, wait_until


@pytest.fixture(params=["flex", "helios", "helios2"])
def attach(request):
    """Attaches one kind of camera, and returns its --source."""

    def attach_one(*arguments, **options):
        if request.param == "flex":
            request.getfixturevalue("attach_flex")(*arguments, **options)
            return "flex"
        request.getfixturevalue("attach_arena")(
            *arguments, generation=1 + (request.param == "helios2"), **options
        )
        return "arena"

    return attach_one


def assert_replays(path, counts):
    stream, frames = read_all(path)
    assert frames
    for frame in frames:
        sent = counts[frame.amplitude[0, 0] % len(counts)]
        xyz_mm = sent[..., :3].view(np.int16).transpose(2, 0, 1) / 4
        assert np.array_equal(frame.depth_mm, np.maximum(xyz_mm[2], 0))
        assert np.array_equal(frame.amplitude, sent[..., 3])
        assert np.abs(frame_xy_mm(frame, stream) - xyz_mm[:2])[:, frame.valid].max() <= 0.25
    return stream, frames


@pytest.mark.slow
def test_a_recording_replays_what_the_camera_sent_from_one_set_of_rays(attach, camera_frames, run):
    run("capture", "--source", attach(), "--frames", 6, "-o", "a.mcap")
    stream, frames = assert_replays("a.mcap", camera_frames)
    assert stream.rays.centre_z_mm == pytest.approx(-12, abs=0.5)
    assert all(frame.xy_mm is None for frame in frames)


@pytest.mark.slow
@pytest.mark.parametrize("first_view", ["lens cap", "flat wall"])
def test_x_and_y_survive_a_first_frame_that_cannot_show_the_lens(
    attach_flex, camera_frames, run, first_view
):
    depth_mm = np.full((120, 160), 0.0 if first_view == "lens cap" else 300.0)
    first = scenes.through_lens(depth_mm, depth_mm * 0, scenes.SMALL_LENS)
    counts = np.concatenate([first[None], *[camera_frames] * 50])
    counts[:, 0, 0, 3] = range(len(counts))
    attach_flex(counts, fps=30)
    run("capture", "--source", "flex", "--frames", 4, "-o", "a.mcap")
    assert_replays("a.mcap", counts)
    run("export-ply", "a.mcap", "-o", "out")
    assert all(np.isfinite(cloud["x"]).all() for cloud in clouds("out"))


def test_real_captures_pass_through_the_fakes(attach, data, run):
    _, (real,) = read_all(data / "captures/helios/arenaview-grey.ply")
    counts = scenes.signed_counts(real.xy_mm, real.depth_mm, real.amplitude)[None]
    run(
        "live", "--source", attach(counts, fps=10), "--frames", 2, "--record", "a.mcap", "-o", "out"
    )
    assert_replays("a.mcap", counts)
    assert [len(cloud) for cloud in clouds("out")] == [real.valid.sum()] * 2


def test_flex_options_are_set_and_read_back(attach_flex):
    library = attach_flex()
    stream, _ = read_all(
        "flex",
        1,
        range_mode="6000",
        exposure_us=250,
        gain="high",
        accumulation=2,
        confidence_threshold=900,
    )
    wanted = {
        "range_mode": 6000,
        "exposure_us": 250,
        "gain": "high",
        "accumulation": 2,
        "confidence_threshold": 900,
    }
    assert stream.settings.items() >= {**wanted, "spatial_filter": False}.items()
    assert stream.serial == "194200017" and library.fake_handles_open() == 0


def test_arena_options_are_set_and_read_back(attach_arena):
    attach_arena(lens=scenes.SMALL_LENS)
    stream, _ = read_all(
        "arena", 1, range_mode="1250", exposure_us=62.5, gain="high", confidence_threshold=0
    )
    assert (
        stream.settings.items()
        >= {
            "Scan3dOperatingMode": "Distance1250mmSingleFreq",
            "ExposureTimeSelector": "Exp62_5Us",
            "ConversionGain": "High",
            "Scan3dImageAccumulation": 1,
            "Scan3dConfidenceThresholdEnable": False,
            "Scan3dSpatialFilterEnable": False,
            "Scan3dFlyingPixelsRemovalEnable": False,
        }.items()
    )
    assert stream.intrinsics == scenes.SMALL_LENS
    assert read_all("arena", 1, camera_filters=True)[0].settings["Scan3dFlyingPixelsRemovalEnable"]


@pytest.mark.parametrize(
    "option", [{"range_mode": "2000"}, {"exposure_us": 7.0}, {"confidence_threshold": 70000}]
)
def test_an_option_that_the_camera_does_not_offer_is_refused(attach, option):
    with pytest.raises(UsageError, match=f"`{next(iter(option))}`"):
        open_source(attach(), **option)


def test_the_flex_is_released_when_it_rejects_a_value(attach_flex):
    library = attach_flex()
    with pytest.raises(CameraError, match="accumulation to 99"):
        open_source("flex", accumulation=99)
    assert library.fake_handles_open() == 0


def test_an_option_for_a_missing_node_is_refused(attach_arena):
    del attach_arena().nodes["ConversionGain"]
    assert read_all("arena", 1)[1]
    with pytest.raises(UsageError, match="no ConversionGain"):
        open_source("arena", gain="low")


def test_a_camera_that_another_program_holds_is_named_as_such(attach_arena, run):
    for node in attach_arena().nodes.values():
        node.is_writable = False
    assert "ArenaView" in run("capture", "--source", "arena", "-o", "a.mcap", status=1)


def test_missing_sdks_give_a_remedy_and_never_the_simulator(
    attach_arena, run, monkeypatch, tmp_path
):
    monkeypatch.setenv("FAKE_ARENA_SDK_MISSING", "1")
    monkeypatch.setenv("MASKTOF_FLEX_LIBRARY", str(tmp_path / "absent.so"))
    del sys.modules["arena_api.system"]
    assert "Install Lucid's Arena SDK" in run(
        "capture", "--source", "arena", "-o", "a.mcap", status=1
    )
    assert "MASKTOF_FLEX_LIBRARY" in run("capture", "--source", "flex", "-o", "a.mcap", status=1)
    assert "--source sim" in run("capture", "-o", "a.mcap", status=1)
    assert not list(tmp_path.iterdir())


def test_the_one_attached_camera_is_the_default_and_several_need_a_choice(attach_arena, run):
    attach_arena()
    assert read_all(None, 1)[0].serial == "2233001"
    attach_arena()
    assert "arena:2233001, arena:2233002" in run("capture", "-o", "a.mcap", status=2)
    assert read_all("arena:2233002", 1)[0].serial == "2233002"
    assert "No camera 5 answered" in run("capture", "--source", "arena:5", "-o", "a.mcap", status=1)
    assert "arena:2233002  HLT003S-001" in run("devices")


def frames_across_faults(camera, faults, count=30, timeout_s=0.5):
    """Faults are numbered from the moment that the stream proper starts."""
    with open_source("arena", timeout_s=timeout_s) as source:
        frames = iter(source)
        first = next(frames)
        camera.faults.update(
            {camera.served + 5 + number: fault for number, fault in faults.items()}
        )
        return [first, *itertools.islice(frames, count)]


def test_incomplete_and_lost_frames_are_counted_exactly(attach_arena):
    frames = frames_across_faults(
        attach_arena(fps=30), {0: "incomplete", 1: "incomplete", 4: "lost", 7: "timeout"}
    )
    assert [frame.missed_before for frame in frames if frame.missed_before] == [2, 1]
    assert all(frame.depth_mm.max() < 1200 for frame in frames)


@pytest.mark.parametrize(
    "ids, missed", [((65535, 1), 0), ((65534, 2), 2), ((65535, 65536), 0), ((7, 9), 1)]
)
def test_frame_ids_wrap_past_zero(ids, missed):
    gaps = _GapCounter()
    assert [gaps.missed_before(frame_id, n / 30) for n, frame_id in enumerate(ids)] == [0, missed]


@pytest.mark.slow
def test_a_stream_crosses_the_wrap_with_no_gap(attach_arena):
    camera = attach_arena(fps=30, first_id=65535 - 45)
    frames = read_all("arena", 50)[1]
    assert camera.served > 46 and sum(frame.missed_before for frame in frames) == 0


@pytest.mark.slow
@pytest.mark.parametrize("generation, fault", [(2, "replug"), (1, "replug"), (2, "crash")])
def test_arena_reconnects_and_counts_the_gap(attach_arena, generation, fault):
    with pytest.warns(UserWarning, match="Reconnecting"):
        frames = frames_across_faults(attach_arena(generation=generation, fps=50), {0: fault})
    assert len(frames) == 31 and sum(frame.missed_before for frame in frames) >= 1


def test_a_link_that_loses_every_frame_says_so(attach_arena):
    attach_arena(faults=dict.fromkeys(range(5000), "incomplete"))
    with pytest.raises(CameraError, match="incomplete"):
        open_source("arena", timeout_s=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [("capture", "-o", "a.mcap"), ("live", "--record", "a.mcap", "--model", "none")]
)
@pytest.mark.parametrize("kind", ["flex", "arena"])
def test_a_pulled_cable_ends_the_run_with_the_recording_whole(
    attach_flex, attach_arena, run, kind, command
):
    library = attach_flex(fps=30, fault="unplug", fault_at=100)
    attach_arena(fps=30, faults={100: "unplug"})
    limits = "--timeout-s", 0.2, "--reconnect-s", 1
    assert "reconnects failed" in run(*command, "--source", kind, *limits, status=1)
    stream, frames = read_all("a.mcap")
    assert stream.frame_count == len(frames) > 0 and library.fake_handles_open() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault, loses_frames", [("stall", True), ("glitch", True), ("pause", True), ("timeout", False)]
)
def test_the_flex_goes_on_after_a_fault(attach_flex, run, fault, loses_frames):
    library = attach_flex(fps=30, fault=fault, fault_at=100)
    output = run(
        "export-ply", "flex", "--frames", 105, "--timeout-s", 1, "--model", "none", "-o", "out"
    )
    assert len(clouds("out")) == 105 and ("Reconnecting" in output) == (
        fault in ("stall", "glitch")
    )
    assert "(camera" in output or not loses_frames
    assert library.fake_handles_open() == library.fake_buffers_out() == 0


@pytest.mark.parametrize("fault", ["stall", "wedge"])
def test_ctrl_c_finishes_the_recording_of_a_stalled_flex(attach_flex, spawn, tmp_path, fault):
    attach_flex(fps=30, fault=fault, fault_at=120)
    process = spawn("capture", "--source", "flex", "--timeout-s", 600, "-o", "a.mcap")
    path, sizes = tmp_path / "a.mcap", [0]
    wait_for_size(path, 400_000)
    wait_until(lambda: time.sleep(2) or sizes.append(path.stat().st_size) or sizes[-1] == sizes[-2])
    process.send_signal(signal.SIGINT)
    output, _ = process.communicate(timeout=60)
    assert process.returncode == 0 and ("stuck" in output) == (fault == "wedge")
    stream, frames = read_all(path)
    assert stream.frame_count == len(frames) > 0


def test_a_slow_reader_loses_frames_but_never_uncounted(attach_arena):
    camera = attach_arena(fps=200)
    with open_source("arena") as source:
        frames = iter(source)
        first, served = next(frames), camera.served
        wait_until(lambda: camera.served > served + 60)
        rest = list(itertools.islice(frames, 30))
    sent = round((rest[-1].camera_timestamp_ns - first.camera_timestamp_ns) * 200 / 1e9)
    assert sent > 30 and sent == len(rest) + sum(frame.missed_before for frame in rest)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flex", "arena"])
def test_2000_frames_leak_no_buffer_and_no_memory(attach_flex, attach_arena, kind):
    library, camera, held_bytes = attach_flex(fps=1000), attach_arena(fps=1000), []
    tracemalloc.start()
    try:
        with open_source(kind) as source:
            for frame in itertools.islice(source, 2000):
                if frame.index in (200, 1999):
                    gc.collect()
                    held_bytes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    # The queue's own 16 frames are 2.5 MB; keeping even 1 frame in 50 would add more than that.
    assert held_bytes[1] - held_bytes[0] < 3e6
    assert library.fake_buffers_out() == library.fake_handles_open() == camera.buffers_out == 0
