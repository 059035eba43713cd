"""No run may cost a user a file."""

import contextlib
import os
import shutil
import signal
import threading
from pathlib import Path

import cv2
import numpy as np
import pytest

from masktof_cam import MaskTofError, Refiner, clean, export, open_source
from masktof_cam.cli.report import Report
from masktof_cam.jobs.counters import Counters
from masktof_cam.refine.temporal import TemporalFilter
from tests import box, scenes
from tests.helpers import clouds, printed_json, read_all, wait_for_size, wait_until
from tests.sources.ros.bags import new_bag

LENS = "--intrinsics", "64,64,40,29", "--depth-units", "mm"
RUNS = [
    *(("export", "a.npz", "--format", kind, "-o", "out") for kind in ("ply", "pcd", "png", "npz")),
    *(
        ("export", "a.npz", "--frames", 1, "-o", f"out.{kind}")
        for kind in ("ply", "pcd", "png", "npz")
    ),
    ("export", "a.npz", "-o", "out.mcap"),
    ("clean", "a.npz", "-o", "out.npz"),
    ("clean", "a.bag", "-o", "out.bag"),
    ("clean", "a", "-o", "out"),
    ("clean", "raw", *LENS, "-o", "out"),
]


@pytest.fixture
def inputs(run):
    scenes.save_npz("a.npz", np.stack([box.DEPTH_MM] * 20))
    for name, storage in (("a.bag", "ros1"), ("a", "sqlite3")):
        with new_bag(Path(name), storage) as bag:
            for number in range(3):
                bag.image("/depth", number, box.COUNTS, "16UC1")
    os.mkdir("raw")
    for name in "ab":
        cv2.imwrite(f"raw/{name}_depth.png", box.COUNTS)
        cv2.imwrite(f"raw/{name}_ir.png", box.AMPLITUDE)
    Path("raw/intrinsics.json").write_text('{"fx": 64, "fy": 64, "cx": 40, "cy": 29}')


def all_files():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.slow
@pytest.mark.parametrize("words", RUNS, ids=lambda words: " ".join(map(str, words)))
def test_every_output_survives_an_interruption_and_keeps_a_second_run_out(
    run, inputs, monkeypatch, words
):
    run(*words, "--model", "none")
    before, real_refine, refusals = all_files(), Refiner.refine, []
    stop = threading.Event()
    monkeypatch.setattr(Report, "stopping", lambda _report: contextlib.nullcontext(stop))

    def refine_and_meddle(refiner, frame):
        if frame.index == (0 if "--frames" in words else 1):
            stream, output = read_all("a.npz")[0], words[-1]
            try:
                clean(words[1], output, overwrite=True) if words[0] == "clean" else export(
                    output, [frame], stream, overwrite=True
                )
            except MaskTofError as error:
                refusals.append(str(error))
            stop.set()  # as Ctrl-C does
        return real_refine(refiner, frame)

    monkeypatch.setattr(Refiner, "refine", refine_and_meddle)
    assert "Interrupted" in run(*words, "--overwrite", "--model", "open-fast", status=1)
    assert "Another run is writing" in refusals[0] and all_files() == before


@pytest.mark.parametrize("output", ["out.mcap", "out"])
def test_the_partial_of_a_killed_run_is_cleared_or_named(run, spawn, npz, tmp_path, output):
    run("export", npz, "-o", output)
    before = all_files()
    process = spawn("export", "sim:frames=9000", "--model", "none", "-o", output, "--overwrite")
    wait_until(
        lambda: any(
            p.stat().st_size > 10**5 for p in (*tmp_path.glob(".*"), *tmp_path.glob("out/.*/*"))
        )
    )
    process.kill()
    process.wait()
    assert before.items() < all_files().items()
    older = tmp_path / (
        "out/.frame_000001.ply.77.partial" if output == "out" else ".out.mcap.77.partial"
    )
    older.touch()
    assert older.name in run("export", npz, "-o", output, "--overwrite")
    assert list(tmp_path.rglob("*.partial")) == [older]


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_a_recording_that_is_cut_short_replaces_none_and_is_kept(run, spawn, npz, tmp_path, ending):
    run("capture", "--source", npz, "-o", "a.mcap")
    before = Path("a.mcap").read_bytes()
    process = spawn("capture", "--source", "sim", "--frames", 9000, "-o", "a.mcap", "--overwrite")
    wait_for_size(tmp_path / ".a.mcap.partial/a.mcap", 2e6)
    assert "Another run" in run("capture", "--source", npz, "-o", "a.mcap", "--overwrite", status=1)
    process.send_signal(ending)
    said = process.communicate(timeout=60)[0]
    assert Path("a.mcap").read_bytes() == before
    said += run("capture", "--source", npz, "-o", "a.mcap", "--overwrite")
    assert "a.unfinished-1" in said and read_all("a.unfinished-1/a.mcap")[1][0].depth_mm.shape == (
        480,
        640,
    )


@pytest.mark.parametrize(
    "words",
    [
        ("export", "raw", *LENS, "-o", "raw/a_depth.png"),
        ("export", "raw", *LENS, "-o", "raw/b_ir.png"),
        ("export", "raw/a_depth.png", *LENS, "-o", "raw/a_ir.png"),
        ("export", "raw/a_depth.png", *LENS, "-o", "link.png"),
        ("export", "raw", "--depth-units", "mm", "--format", "png", "-o", "raw"),
        (
            "export",
            "a.npz",
            "--intrinsics",
            "raw/intrinsics.json",
            "-o",
            "out",
            "--json",
            "raw/intrinsics.json",
        ),
        ("export", "raw", "--depth-units", "mm", "-o", "out", "--json", "raw/intrinsics.json"),
        (
            "live",
            "--source",
            "raw/a_depth.png",
            *LENS,
            "-o",
            "out",
            "--json",
            "raw/intrinsics.json",
            "--calibration",
            "raw/intrinsics.json",
        ),
        ("preview", "raw", *LENS, "-o", "raw/b_depth.png"),
        ("clean", "raw/a_depth.png", *LENS, "-o", "raw/a_ir.png"),
    ],
)
def test_no_output_is_a_file_that_the_run_reads(run, inputs, words):
    os.link("raw/a_depth.png", "link.png")
    before = all_files()
    assert "also the source" in run(*words, "--overwrite", status=2)
    assert before.items() <= all_files().items()


def test_nor_from_python(inputs):
    with open_source("a.npz") as source, pytest.raises(MaskTofError, match="also the source"):
        export("a.npz", [next(iter(source))], source.info, overwrite=True)


@pytest.mark.parametrize(
    "words, way_on",
    [
        (("export", "-o", "clean.bag"), "masktof-cam clean"),
        (("export", "-o", "clean.db3", "--format", "mcap"), "masktof-cam clean"),
        (("export", "-o", "clean.las"), ".ply or .pcd"),
        (("export", "-o", "clean.TIFF"), ".png"),
        (("export", "-o", "clean", "--format", "mcap"), ".mcap"),
        (("export-ply", "-o", "clean.pcd"), "masktof-cam export"),
    ],
)
def test_a_name_that_promises_another_format_is_refused(run, npz, words, way_on):
    assert way_on in run(*words, npz, status=2) and os.listdir() == [npz.name]


@pytest.fixture
def parts(run):
    scenes.save_npz("a.npz", np.stack([box.DEPTH_MM + n for n in range(4)]))
    run("capture", "--source", "a.npz", "-o", "a.mcap", "--split-mb", 1e-6)
    return sorted(Path().glob("a.part*"))


def test_a_split_recording_that_lacks_its_last_part_is_not_finished(run, parts):
    assert printed_json(run("info", "a.mcap", "--json"))["finished"]
    parts[3].unlink()
    said = run("info", "a.mcap", "--json")
    assert "lacks its last part" in said and not printed_json(said)["finished"]


@pytest.mark.parametrize("fault", ["out of order", "duplicate", "another recording"])
def test_parts_that_are_mixed_up_are_named_and_put_right(run, parts, fault):
    if fault == "out of order":
        for old, new in ((parts[0], "spare"), (parts[2], parts[0]), ("spare", parts[2])):
            os.rename(old, new)
    else:
        run("capture", "--source", "a.npz", "-o", "b.mcap", "--split-mb", 1e-6)
        shutil.copy(
            "a.part002.mcap" if fault == "duplicate" else "b.part002.mcap", "a.part005.mcap"
        )
    with pytest.warns(UserWarning, match=fault):
        frames = read_all("a.mcap")[1]
    assert [(f.index, f.missed_before) for f in frames] == [(n, 0) for n in range(4)]


def test_files_named_one_by_one_are_one_sequence_and_stacks_are_not(run, inputs, monkeypatch):
    starts, real_start = [], TemporalFilter._start
    monkeypatch.setattr(TemporalFilter, "_start", lambda *given: starts.append(real_start(*given)))
    run("export", "raw/a_depth.png", "raw/b_depth.png", *LENS, "--temporal", "-o", "stills")
    assert len(starts) == 1 and len(clouds("stills")) == 2
    run("export", "a.npz", "a.npz", "--temporal", "-o", "stacks")
    assert len(starts) == 3


def test_the_closing_lines_say_what_they_count(run):
    noisy_mm = box.DEPTH_MM + np.random.default_rng(1).normal(0, 8, box.DEPTH_MM.shape)
    said = run(
        "export", scenes.save_npz("a.npz", noisy_mm * (box.DEPTH_MM > 0)), "-o", "out", "--json"
    )
    figures = printed_json(said)
    assert figures["points_moved"] > 1000 and 100 < figures["points_on_another_surface"] < 125
    assert "dropped 0 frames" in said and "put on another surface, 0 left out" in said


def test_latency_has_no_cap():
    counters = Counters()
    for latency_s in (0.0123, 0.0123, 61.7):
        counters.note_finished(latency_s)
    assert [counters.latency_ms(share) for share in (50, 99)] == pytest.approx(
        [12.3, 61700], rel=2e-3
    )
