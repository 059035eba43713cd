"""PLY files that are close up, merged, of another size or in other axes."""

import cv2
import numpy as np
import pytest

from masktof_cam.formats.ply import read_vertices, write_vertices
from masktof_cam.optics.lens import Intrinsics
from tests import scenes
from tests.helpers import clouds, read_all, xyz
from tests.sources.files.test_containers import DEPTH_MM, XYZ_MM
from tests.sources.files.test_ply_grid import save_like_arenaview


def save(points, color=None):
    fields = [(axis, "<f4") for axis in "xyz"] + [
        (c, "u1") for c in ("red", "green", "blue") if color
    ]
    vertices = np.zeros(points.size // 3, fields)
    for name, values in zip(vertices.dtype.names, [*points.reshape(-1, 3).T, *(color or ())]):
        vertices[name] = values
    with open("a.ply", "wb") as stream:
        write_vertices(stream, vertices, [])


def in_order(points):
    return points[np.lexsort(np.rint(points.T * 8))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "points",
    [
        XYZ_MM * [1, -1, 1],
        XYZ_MM * [-1, -1, 1],
        XYZ_MM * [1, -1, -1],
        XYZ_MM * [1, 1, -1],
        XYZ_MM.transpose(1, 0, 2),
        XYZ_MM[..., [2, 0, 1]] * [1, -1, -1],
    ],
    ids=["y up", "x left", "opengl", "z negative", "by column", "x forward"],
)
def test_a_cloud_comes_back_in_its_own_axes(run, points):
    save(points)
    run("export-ply", "a.ply", "--model", "none", "--units", "mm", "-o", "out")
    assert np.allclose(in_order(xyz(clouds("out")[0])), in_order(points.reshape(-1, 3)), atol=1e-3)
    assert sorted(np.unique(read_all("a.ply")[1][0].depth_mm))[1] == 800


def test_merged_takes_become_frames(run):
    save(np.stack([XYZ_MM, XYZ_MM * 1.1, XYZ_MM * 0.9]))
    assert "3 takes" in run("export-ply", "a.ply", "--model", "none", "-o", "out")
    assert [(len(c), round(float(c["z"].min()), 3)) for c in clouds("out")] == [
        (6912, z) for z in (0.8, 0.88, 0.72)
    ]


def test_the_lens_gives_the_size_of_a_larger_camera(run):
    depth_mm = np.full((576, 640), 1500, np.float32)
    save(
        np.dstack([*Intrinsics(504, 504, 319.5, 287.5).rays(640, 576).xy_mm(depth_mm), depth_mm])[
            430:530, 200:320
        ]
    )
    stream, (frame,) = read_all("a.ply", intrinsics="504,504,319.5,287.5")
    assert stream.shape == (576, 640) and frame.valid[430:530, 200:320].all()
    assert "--size" in run(
        "export-ply",
        "a.ply",
        "--intrinsics",
        "504,504,319.5,287.5",
        "--size",
        "640x480",
        "-o",
        "out",
    )


@pytest.mark.slow
@pytest.mark.parametrize("distance_mm", [115, 139, 170])
def test_a_close_wall_keeps_every_point_beside_its_neighbours(tmp_path, distance_mm):
    depth_mm = np.zeros((480, 640))
    depth_mm[150:300, 200:420] = distance_mm + np.arange(220) * 0.05
    _, (frame,) = read_all(save_like_arenaview(tmp_path / "a.ply", depth_mm, scenes.HELIOS_LENS))
    assert frame.valid.sum() == 150 * 220
    for axis in (0, 1):
        steps_mm = np.diff(np.where(frame.valid, frame.xy_mm, np.nan), axis=1 + axis)
        assert (
            np.nanpercentile(np.abs(steps_mm), 99) <= 0.75 and np.isfinite(steps_mm).mean() > 0.09
        )


@pytest.mark.slow
def test_own_colours_are_kept_on_request_and_else_mentioned(run, npz):
    red = (DEPTH_MM.ravel() // 8).astype(np.uint8)
    save(XYZ_MM, [red, 30, 60])
    assert "--color source" in run("export-ply", "a.ply", "-o", "false")
    run("capture", "--source", "a.ply", "-o", "a.mcap")
    run("export-ply", "a.mcap", "--color", "source", "-o", "own")
    assert np.array_equal(clouds("own")[0]["red"], red) and (clouds("own")[0]["blue"] == 60).all()
    assert "has none" in run("export-ply", npz, "--color", "source", "-o", "none", status=2)


def test_amplitude_is_used_or_refused(run):
    save(XYZ_MM)
    cv2.imwrite("light.png", DEPTH_MM.astype(np.uint16))
    cv2.imwrite("large.png", np.ones((480, 640), np.uint16))
    run("export-ply", "a.ply", "--amplitude", "light.png", "-o", "out")
    assert np.array_equal(clouds("out")[0]["intensity"], DEPTH_MM.ravel())
    assert "cannot be lined up" in run(
        "export-ply", "a.ply", "--amplitude", "large.png", "-o", "x", status=2
    )


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be"])
def test_text_saved_as_utf_16(tmp_path, encoding):
    header = "ply\r\nformat ascii 1.0\r\nelement vertex 1\r\n" + "".join(
        f"property float {axis}\r\n" for axis in "xyz"
    )
    (tmp_path / "a.ply").write_bytes((header + "end_header\r\n1 2 300\r\n").encode(encoding))
    assert read_vertices(tmp_path / "a.ply")[0].tolist() == [(1, 2, 300)]
