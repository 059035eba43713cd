import contextlib
import dataclasses
import resource
import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from masktof_cam import Frame, MaskTofError, StreamInfo
from masktof_cam.ros import recording
from masktof_cam.sinks.recorder import RecordingOptions, RecordingWriter
from tests import scenes
from tests.helpers import ROOT, clouds, read_all, wait_for_size

SMALL = StreamInfo("test", 8, 6, scenes.SMALL_LENS.rays(8, 6), scenes.SMALL_LENS)
FRAME_BYTES = 640 * 480 * 6


def record(path, frames, stream=SMALL, **options):
    with contextlib.closing(
        RecordingWriter(path, stream, True, RecordingOptions(**options))
    ) as writer:
        for frame in frames:
            writer.write(frame)
    return path


def numbered(count):
    return [
        Frame(np.full((6, 8), 500 + n, np.float32), index=n, timestamp_ns=10**18 + n)
        for n in range(count)
    ]


@pytest.mark.slow
@given(
    arrays(
        np.float32,
        (6, 8),
        elements=st.floats(0, 60000, width=32) | st.integers(0, 65535).map(lambda n: n / 4),
    ),
    st.none()
    | arrays(np.uint16, (6, 8))
    | arrays(np.float32, (6, 8), elements=st.floats(0, 2.0**100, width=32)),
    st.text(),
)
def test_any_frame_replays_exactly(tmp_path_factory, depth_mm, amplitude, name):
    frame = Frame(depth_mm, amplitude, 7, 1_800_000_000_123_456_789, 3, 42, name=name)
    _, (again,) = read_all(record(tmp_path_factory.getbasetemp() / "any.mcap", [frame]))
    for field in dataclasses.fields(Frame):
        assert np.array_equal(getattr(again, field.name), getattr(frame, field.name)), field.name


def test_a_file_cut_anywhere_gives_its_complete_frames(tmp_path):
    whole = record(tmp_path / "a.mcap", numbered(4)).read_bytes()
    ends = [whole.index(b'"index": %d' % n) for n in range(4)]
    for cut in range(ends[0], len(whole) - 1, 37):
        (tmp_path / "cut.mcap").write_bytes(whole[:cut])
        with pytest.warns(UserWarning, match="not finished"):
            frames = read_all(tmp_path / "cut.mcap")[1]
        assert sum(end + 120 < cut for end in ends) <= len(frames) <= sum(end < cut for end in ends)
        assert [frame.depth_mm[0, 0] for frame in frames] == list(range(500, 500 + len(frames)))


def test_a_damaged_frame_is_skipped_and_counted(tmp_path):
    whole = bytearray(record(tmp_path / "a.mcap", numbered(4)).read_bytes())
    whole[whole.index(np.float32(0.501).tobytes() * 8)] ^= 1
    (tmp_path / "a.mcap").write_bytes(whole)
    with pytest.warns(UserWarning, match="1 damaged"):
        frames = read_all(tmp_path / "a.mcap")[1]
    assert [(frame.index, frame.missed_before) for frame in frames] == [(0, 0), (2, 1), (3, 0)]


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(recording, "FORMAT_VERSION", 2)
        record(tmp_path / "a.mcap", numbered(1))
    with pytest.raises(MaskTofError, match="format version 2"):
        read_all(tmp_path / "a.mcap")


def test_a_stored_version_1_recording_opens_whole():
    stream, frames = read_all(ROOT / "tests/compatibility/version-1/small.mcap")
    assert stream.intrinsics == scenes.SMALL_LENS and stream.settings == {"gain": "low"}
    assert (
        stream.registration.pose.offset_px == (1.5, -2.0) and stream.registration.mask.tile_px == 2
    )
    assert [(f.depth_mm[0, 0], f.amplitude[0, 0], f.missed_before) for f in frames] == [
        (500.25, 7, 0),
        (np.float32(500.1), np.float32(0.3), 2),
    ]
    assert frames[0].xy_mm is None and frames[1].xy_mm[1, 0, 0] == 9


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_finishes_the_file(spawn, tmp_path, number):
    def restore_signal():  # Under nohup, the child would inherit an ignored SIGHUP.
        signal.signal(number, signal.SIG_DFL)

    process = spawn("capture", "--source", "sim:wall", "-o", "a.mcap", preexec_fn=restore_signal)
    wait_for_size(tmp_path / "a.mcap", 3 * FRAME_BYTES)
    process.send_signal(number)
    output, _ = process.communicate(timeout=60)
    stream, frames = read_all(tmp_path / "a.mcap")
    assert process.returncode == 0 and f"Recorded {len(frames)} frames" in output
    assert stream.frame_count == len(frames) >= 2


def test_a_killed_capture_opens_and_recovers(spawn, run, tmp_path):
    process = spawn("capture", "--source", "sim:wall", "-o", "a.mcap")
    wait_for_size(tmp_path / "a.mcap", 4 * FRAME_BYTES)
    process.kill()
    process.wait()
    assert "not finished" in run("export-ply", "a.mcap", "--model", "none", "-o", "out")
    run("recover", "a.mcap")
    stream, frames = read_all("a.recovered.mcap")
    assert stream.frame_count == len(frames) == len(clouds("out")) >= 4
    assert "also the source" in run("recover", "a.mcap", "-o", "a.mcap", "--overwrite", status=2)


def test_a_full_disk_keeps_every_complete_frame(spawn, tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5 * FRAME_BYTES,) * 2)

    process = spawn(
        "capture",
        "--source",
        "sim:wall",
        "-o",
        "a.mcap",
        "--compression",
        "none",
        preexec_fn=limit_file_size,
    )
    output, _ = process.communicate(timeout=90)
    assert (
        process.returncode == 1
        and "first 3 frames are safe" in output
        and "Traceback" not in output
    )
    assert len(read_all(tmp_path / "a.mcap")[1]) == 3


@pytest.mark.extras
def test_rosbags_reads_every_message(tmp_path, sim_frames):
    from rosbags.highlevel import AnyReader
    from rosbags.typesys import Stores, get_typestore

    stream, frames = sim_frames
    messages, standard = {}, get_typestore(Stores.ROS2_HUMBLE)
    with AnyReader([record(tmp_path / "a.mcap", frames, stream)]) as reader:
        for connection, _, data in reader.messages():
            standard.deserialize_cdr(data, connection.msgtype)
            messages.setdefault(connection.topic, []).append(
                reader.deserialize(data, connection.msgtype)
            )
    depth, amplitude, lens = (
        messages[t][-1] for t in (recording.DEPTH, recording.AMPLITUDE, recording.CAMERA_INFO)
    )
    assert (depth.encoding, amplitude.encoding, len(messages[recording.DEPTH])) == (
        "32FC1",
        "mono16",
        4,
    )
    metres = np.where(frames[-1].valid, frames[-1].depth_mm / 1000, np.nan)
    assert np.allclose(depth.data.view("<f4").reshape(480, 640), metres, equal_nan=True)
    assert np.array_equal(amplitude.data.view("<u2"), frames[-1].amplitude.ravel())
    assert depth.header.stamp.sec * 10**9 + depth.header.stamp.nanosec == frames[-1].timestamp_ns
    assert (
        list(lens.k) == [565, 0, 319.5, 0, 565, 239.5, 0, 0, 1]
        and lens.distortion_model == "plumb_bob"
    )
    assert np.array_equal(messages[recording.RAYS][0].data, stream.rays.slopes.ravel())
