"""A rig is never silently bad."""

import contextlib
import re
import warnings

import cv2
import numpy as np
import pytest

from masktof_cam import Refiner
from masktof_cam.formats.model_files import load_mask
from masktof_cam.optics.pose import Pose
from masktof_cam.optics.registration import Registration
from masktof_cam.registration import rig_warnings
from tests.helpers import read_all, wait_until

OFF = "x=3.15,y=-5.1,rotation=0.05,f-number=2.8,frames=2"


@pytest.mark.slow
def test_every_command_gives_the_loss_and_the_move(run):
    for command in (
        ("calibrate", "--source", f"sim:wall,{OFF}", "-o", "rig.json"),
        ("capture", "--source", f"sim:{OFF}", "--calibration", "rig.json", "-o", "a.mcap"),
        ("live", "--source", "a.mcap"),
        ("export", "a.mcap", "--model", "none", "-o", "out"),
    ):
        (line,) = [line for line in run(*command).splitlines() if line.startswith("Warning")]
        loss, *moves = map(
            float,
            re.search(r"about (\S+) times.*X +(\S+) um, Y +(\S+) um, turn (\S+)", line).groups(),
        )
        assert loss > 1.5 and moves == pytest.approx([-1.5, 1.0, -0.05], abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["sim:mask,frames=3", "sim:frames=1", "sim:warehouse,frames=1"])
def test_a_good_rig_and_a_plain_camera_get_no_warning(run, source):
    assert "Warning" not in run("live", "--source", source)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scene",
    ["objects,x=1.3,rotation=2", "warehouse,x=0", "bin,x=0.5,y=0.5,blur=0.1", "bin,mask=mixed,x=0"],
)
def test_a_masks_pattern_with_no_registration_is_noticed(scene):
    stream, (frame,) = read_all(f"sim:{scene},frames=1")
    with pytest.warns(UserWarning, match="no registration"):
        Refiner(stream).refine(frame)


@pytest.mark.filterwarnings("error")
def test_printed_dots_are_no_mask():
    rows, columns = np.indices((96, 160)) % 8.6 - 4.3
    ink = cv2.GaussianBlur(np.float32(np.hypot(rows, columns) < 2.4), (0, 0), 0.45)
    assert rig_warnings.warn_if_masked(300 - 275 * ink)


def test_real_captures_show_no_mask(data):
    paths = [
        data / "captures/helios/arenaview-grey.ply",
        data / "captures/basler",
        data / "captures/azure-kinect",
    ]
    amplitudes = [read_all(path, 1, depth_units="mm")[1][0].amplitude for path in paths]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert all(rig_warnings.warn_if_masked(each.astype(np.float32)) for each in amplitudes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "moved, said",
    [
        ("x=0.3", r"drifted by up to 0\.[23]"),
        ("x=0,rotation=0.06", "drifted by"),
        ("x=3", "not where"),
    ],
)
def test_a_long_run_notices_drift(moved, said, recwarn):
    (stream, (good,)), (_, (drifted,)) = (
        read_all(f"sim:{pose},frames=1") for pose in ("x=0", moved)
    )
    with contextlib.closing(
        rig_warnings.DriftWatch(Registration(Pose()), load_mask(), stream.shape)
    ) as watch:
        for frame in [good] * 200 + [drifted] * 400:
            assert frame is drifted or not recwarn.list
            watch(frame)
            wait_until(lambda: not watch._is_busy)
    (warning,) = recwarn.list
    assert re.search(said, str(warning.message))
