"""What every source promises. MASKTOF_TEST_SOURCE=flex (or arena) adds a real camera."""

import os
import threading

import numpy as np
import pytest

from masktof_cam import Refiner, open_source
from masktof_cam.errors import UsageError
from masktof_cam.sinks.cloud import frame_xy_mm
from tests.helpers import clouds, read_all


@pytest.fixture(params=["sim", "npz", "recording", "flex", "helios", "helios2", "hardware"])
def spec(request, run, npz):
    if request.param == "hardware":
        return os.environ.get("MASKTOF_TEST_SOURCE") or pytest.skip(
            "MASKTOF_TEST_SOURCE names no real camera"
        )
    if request.param == "recording":
        run("capture", "--source", npz, "-o", "in.mcap")
    if request.param == "flex":
        request.getfixturevalue("attach_flex")()
    if request.param.startswith("helios"):
        camera = request.getfixturevalue("attach_arena")(
            generation=2 if request.param == "helios2" else 1
        )
        return f"arena:{camera.info['serial']}"
    return {"sim": "sim:frames=3", "npz": str(npz), "recording": "in.mcap", "flex": "flex"}[
        request.param
    ]


@pytest.mark.slow
def test_frames_are_organised_ordered_and_their_own(spec):
    stream, frames = read_all(spec, 3)
    assert [frame.index for frame in frames] == [0, 1, 2]
    assert frames[0].timestamp_ns < frames[1].timestamp_ns < frames[2].timestamp_ns
    assert not np.shares_memory(frames[0].depth_mm, frames[1].depth_mm)
    for frame in frames:
        assert frame.depth_mm.shape == frame.amplitude.shape == stream.shape
        assert frame.depth_mm.dtype == np.float32
        assert frame.depth_mm.min() >= 0 and frame.valid.any() and frame.depth_mm.max() < 16_000
        rows, columns = np.nonzero(frame.valid)
        slope_x, slope_y = frame_xy_mm(frame, stream)[:, frame.valid] / frame.depth_mm[frame.valid]
        assert (
            np.corrcoef(columns, slope_x)[0, 1] > 0.98 and np.corrcoef(rows, slope_y)[0, 1] > 0.98
        )
    assert np.array_equal(Refiner(stream).refine(frames[0]).valid, frames[0].valid)


@pytest.mark.slow
def test_it_ends_when_interrupted_and_opens_again(spec):
    with open_source(spec) as source:
        reader = threading.Thread(target=lambda: sum(1 for _ in source))
        reader.start()
        source.interrupt()
        reader.join(60)
        assert not reader.is_alive()
    source.close()
    assert len(read_all(spec, 1)[1]) == 1


def test_an_option_that_it_cannot_honour_is_refused(spec):
    is_camera = spec.startswith(("flex", "arena"))
    with pytest.raises(UsageError, match="does not apply"):
        open_source(spec, **({"depth_units": "mm"} if is_camera else {"gain": "high"}))


@pytest.mark.slow
def test_the_three_main_commands_take_it(spec, run):
    run("capture", "--source", spec, "--frames", 3, "-o", "out.mcap")
    assert "3 of 3 frames" in run("live", "--source", spec, "--frames", 3, "-o", "live")
    run("export-ply", spec, "--frames", 3, "-o", "export")
    assert len(read_all("out.mcap")[1]) == len(clouds("live")) == len(clouds("export")) == 3
