import cv2
import numpy as np
import pytest

from masktof_cam import Refiner
from masktof_cam.formats.ply import read_vertices
from tests.helpers import clouds, read_all, xyz

HELIOS = ["arenaview-false-colour", "arenaview-grey", "arenaview-sparse", "sdk-writer-offset"]


@pytest.mark.parametrize("name", HELIOS + [f"static-scene-{n}" for n in range(5)])
def test_helios_files_need_no_flag_and_keep_their_points(data, run, name):
    path = data / f"captures/helios/{name}.ply"
    run("export-ply", path, "--model", "open", "-o", "out")
    (cloud,) = clouds("out")
    assert len(cloud) >= 0.98 * (read_vertices(path)[0]["z"] > 100).sum()
    assert np.abs(xyz(cloud)[:, :2] / cloud["z"][:, None]).max() < 0.8
    assert np.median(np.abs(cloud["scalar_correction_m"])) < 0.005


@pytest.mark.parametrize(
    "name, flags, count",
    [
        ("basler", ["--intrinsics", "{}/basler/tof_cam_matrix.json"], 2),
        ("azure-kinect", ["--intrinsics", "{}/azure-kinect/calibration.json"], 1),
        (
            "adi",
            ["--intrinsics", "370,370,256,256", "--size", "512x512", "--raw-format", "uint16"],
            1,
        ),
    ],
)
def test_other_cameras_go_through_with_their_amplitude(data, run, name, flags, count):
    flags = [flag.format(data / "captures") for flag in flags]
    run(
        "export-ply",
        data / "captures" / name,
        *flags,
        "--depth-units",
        "mm",
        "--model",
        "open",
        "-o",
        "out",
    )
    assert len(clouds("out")) == count
    assert all(
        len(c) > 100_000 and c["intensity"].any() and np.isfinite(xyz(c)).all()
        for c in clouds("out")
    )


def test_refinement_steadies_flat_surfaces_without_moving_them(data):
    takes = [read_all(data / f"captures/helios/static-scene-{n}.ply") for n in range(5)]
    raw = np.stack([frames[0].depth_mm for _, frames in takes])
    refined = np.stack([Refiner(stream).refine(frames[0]).depth_mm for stream, frames in takes])
    window = np.ones((5, 5), np.uint8)
    is_flat = cv2.erode((raw > 0).all(axis=0).view(np.uint8), window) > 0
    is_flat &= cv2.morphologyEx(raw.mean(axis=0), cv2.MORPH_GRADIENT, window) < 15
    spreads_mm = [float(depths.std(axis=0)[is_flat].mean()) for depths in (raw, refined)]
    shift_mm = float((refined - raw).mean(axis=0)[is_flat].mean())
    print(f"spread {spreads_mm[0]:.3f} -> {spreads_mm[1]:.3f} mm, shift {shift_mm:+.3f} mm")
    assert is_flat.sum() > 20_000 and spreads_mm[1] < 0.36 * spreads_mm[0] and abs(shift_mm) < 0.11
