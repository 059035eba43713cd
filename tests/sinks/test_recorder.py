import contextlib
import os
import signal
import threading

import numpy as np
import pytest

from masktof_cam import MaskTofError
from masktof_cam.sinks.recorder import RecordingWriter
from tests.helpers import clouds, read_all, wait_for_size, wait_until
from tests.ros.test_recording import SMALL, numbered, record


def test_a_second_writer_is_refused_and_the_first_is_unharmed(run, spawn, npz, tmp_path):
    process = spawn(
        "live", "--source", "sim:wall,fps=5", "--record", "a.mcap", "-o", "out", "--xyz-only"
    )
    wait_until(lambda: len(list(tmp_path.glob("out/*.ply"))) > 1)
    for command in (
        ("capture", "--source", npz, "-o", "a.mcap"),
        ("capture", "--source", npz, "-o", "a.mcap", "--split-mb", 1),
        ("export", npz, "-o", "a.mcap"),
        ("export-ply", npz, "-o", "out"),
    ):
        assert "Another run is writing" in run(*command, "--overwrite", status=1)
    process.send_signal(signal.SIGTERM)
    assert process.wait(60) == 0
    stream, frames = read_all("a.mcap")
    assert stream.shape == (480, 640) and stream.frame_count == len(frames) > 1


def test_it_syncs_while_open_from_another_thread_and_reports_a_failure(tmp_path, monkeypatch):
    threads = []

    def sync(_descriptor):
        threads.append(threading.current_thread())
        if len(threads) == 3:
            raise OSError(5, "Input/output error")

    monkeypatch.setattr(os, "fsync", sync)
    with contextlib.closing(RecordingWriter(tmp_path / "a.mcap", SMALL)) as writer:
        writer.write(numbered(1)[0])
        wait_until(lambda: len(threads) == 3 and not threads[-1].is_alive())
        assert threading.current_thread() not in threads
        with pytest.raises(MaskTofError, match="Input/output error"):
            writer.write(numbered(1)[0])


@pytest.mark.slow
def test_compression_is_the_default_and_loses_nothing(run, tmp_path, sim_frames):
    for name, flags in (("small", ()), ("large", ("--compression", "none"))):
        run("capture", "--source", "sim:frames=4", "-o", f"{name}.mcap", *flags)
    assert (tmp_path / "small.mcap").stat().st_size < 0.5 * (tmp_path / "large.mcap").stat().st_size
    for again, frame in zip(read_all("small.mcap")[1], sim_frames[1]):
        assert np.array_equal([again.depth_mm, again.amplitude], [frame.depth_mm, frame.amplitude])


@pytest.mark.parametrize("limit", [("--split-seconds", 0.06), ("--split-mb", 0.3)])
def test_parts_open_as_one_source(run, npz, tmp_path, limit):
    run("capture", "--source", npz, "-o", "in/a.mcap", "--compression", "none", *limit)
    parts = sorted(tmp_path.glob("in/*"))
    assert len(parts) > 1 and parts[0].name == "a.part001.mcap"
    for name in ("in/a.mcap", "in"):
        stream, frames = read_all(name)
        assert stream.frame_count == 3
        assert [(f.index, f.missed_before) for f in frames] == [(0, 0), (1, 0), (2, 0)]
    assert "one part of a split" in run("export-ply", *parts, "--model", "none", "-o", "out")
    assert len(clouds("out")) == 3
    assert "--overwrite" in run("capture", "--source", npz, "-o", "in/a.mcap", status=1)
    assert "also the source" in run(
        "capture", "--source", parts[0], "-o", "in/a.mcap", "--overwrite", status=2
    )
    run("capture", "--source", npz, "-o", "in/a.mcap", "--overwrite")
    assert os.listdir("in") == ["a.mcap"]


def test_a_missing_part_is_named_and_its_frames_counted(tmp_path):
    record(tmp_path / "a.mcap", numbered(4), split_mb=1e-6)
    (tmp_path / "a.part002.mcap").unlink()
    with pytest.warns(UserWarning, match="lacks 1 of its parts"):
        frames = read_all(tmp_path / "a.mcap")[1]
    assert [(frame.index, frame.missed_before) for frame in frames] == [(0, 0), (2, 1), (3, 0)]


def test_sigterm_during_recover_leaves_nothing(spawn, tmp_path, sim_frames):
    record(tmp_path / "a.mcap", sim_frames[1] * 50, sim_frames[0], compression="lz4")
    process = spawn("recover", "a.mcap")
    wait_until(lambda: list(tmp_path.glob(".*partial")))
    wait_for_size(next(tmp_path.glob(".*partial")), 1000)
    process.send_signal(signal.SIGTERM)
    assert process.wait(60) == 1 and os.listdir(tmp_path) == ["a.mcap"]
