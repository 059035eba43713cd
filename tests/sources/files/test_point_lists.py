"""Lists of x, y and z as text, as arrays and as PLY files from other programs."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam import MaskTofError, clean
from masktof_cam.formats import csv_images
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.sources.clouds.raster import full_size
from tests import box
from tests.box import AMPLITUDE, DEPTH_MM, PINHOLE
from tests.helpers import read_all

POINTS_MM = box.points(DEPTH_MM, PINHOLE).reshape(3, -1).T
WITH_LIGHT = np.c_[POINTS_MM / 1000, AMPLITUDE.ravel()]


def save_ply(path, points, after=""):
    properties = "".join(f"property float {axis}\n" for axis in "xyz")
    header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(points)}\n{properties}"
    path.write_bytes(f"{header}{after}end_header\n".encode() + points.astype("<f4").tobytes())
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, table, layout",
    [
        ("a.txt", POINTS_MM / 1000, {"delimiter": ";"}),
        ("a.xyz", np.c_[POINTS_MM, POINTS_MM * 0], {}),
        ("a.csv", WITH_LIGHT, {"delimiter": ",", "header": "X,Y,Z,Intensity", "comments": "//"}),
        (
            "a.csv",
            WITH_LIGHT[:, ::-1],
            {"delimiter": ",", "header": "i,z [m],y [m],x [m]", "comments": ""},
        ),
        ("a.txt", WITH_LIGHT[:, [2, 0, 1]], {"header": "z x y"}),
        ("a.txt", WITH_LIGHT[:, [2, 0, 1]], {"header": "z x y\nm m m", "comments": ""}),
    ],
)
def test_a_list_as_text_is_read_as_a_ply_is(tmp_path, name, table, layout):
    np.savetxt(tmp_path / name, table, "%.6f", **layout)
    (frame,) = read_all(tmp_path / name)[1]
    assert np.allclose([*frame.xy_mm, frame.depth_mm], box.points(DEPTH_MM, PINHOLE), atol=0.01)
    assert (frame.amplitude is not None) == (table.shape[1] == 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "laid", [np.copy, np.transpose, np.asfortranarray, lambda table: table[:, None, :3]]
)
@pytest.mark.parametrize("has_holes", [True, False])
def test_a_list_as_an_array_is_cleaned_along_its_rays(tmp_path, laid, has_holes):
    table = WITH_LIGHT[(DEPTH_MM.ravel() > 0) | has_holes]
    np.save(tmp_path / "a.npy", laid(table))
    clean(tmp_path / "a.npy", tmp_path / "b.npy", depth_units="m")
    stored = np.load(tmp_path / "b.npy")
    assert stored.shape == laid(table).shape
    after = stored.T if laid is np.transpose else stored.reshape(len(table), -1)
    assert box.flying(1000 * after[:, 2]) < 5
    assert np.allclose(np.cross(after[:, :3], table[:, :3]), 0, atol=1e-5)
    assert after.shape[1] == 3 or np.array_equal(after[:, 3], table[:, 3])


def test_a_shuffled_list_is_refused_and_is_no_image(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).permutation(POINTS_MM)[:3000])
    with pytest.raises(MaskTofError, match="Cannot recover the pixels"):
        clean(tmp_path / "a.npy", tmp_path / "b.npy", depth_units="mm")


@pytest.mark.parametrize("per_mm", [1, 0.001])
def test_a_ply_with_no_faces_and_no_units_is_cleaned(tmp_path, per_mm):
    faces = "element face 0\nproperty list uchar int vertex_indices\n"
    clean(save_ply(tmp_path / "a.ply", POINTS_MM * per_mm, faces), tmp_path / "b.ply")
    box.assert_mended(read_all(tmp_path / "b.ply")[1][0].depth_mm)
    assert faces.encode() in (tmp_path / "b.ply").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    "size, lens, step_mm, lists_holes",
    [
        ((320, 144), Intrinsics(504, 504, 159.5, 71.5), 1, True),
        ((320, 144), Intrinsics(252, 252, 159.5, 71.5), 1, False),
        ((1024, 48), Intrinsics(730, 730, 511.5, 23.5), 0.01, True),
        ((1024, 48), Intrinsics(730, 730, 511.5, 23.5), 0.01, False),
        ((128, 128), Intrinsics(61, 61, 63.5, 63.5, is_fisheye=True), 1, True),
    ],
)
def test_every_point_of_a_rounded_wide_or_fisheye_grid_gets_its_pixel(
    tmp_path, size, lens, step_mm, lists_holes
):
    rng, (rows, columns) = np.random.default_rng(0), np.indices(size[::-1])
    depth_mm = rng.normal(np.where(columns < size[0] / 6, 700, 900 + rows), 2)
    depth_mm *= (rng.random(depth_mm.shape) > 0.02) & (np.hypot(*lens.rays(*size).slopes) < 2)
    points_mm = np.rint(box.points(depth_mm, lens).reshape(3, -1).T / step_mm) * step_mm
    path = save_ply(tmp_path / "a.ply", points_mm[(depth_mm.ravel() > 0) | lists_holes])
    (frame,) = read_all(path)[1]
    top, left = (
        np.min(axis) - np.min(own)
        for axis, own in zip(np.nonzero(frame.valid), np.nonzero(depth_mm))
    )
    assert np.abs(frame.depth_mm[top:, left:][: size[1], : size[0]] - depth_mm).max() < 0.51


@given(st.integers(8, 90), st.integers(8, 90), st.floats(0.4, 2), st.integers(0, 5))
def test_the_rows_of_a_whole_image_show_and_one_that_lacks_points_is_not_taken_for_one(
    width, height, focal_share, lacking
):
    rng, focal_px = np.random.default_rng(width), focal_share * max(width, height)
    lens = Intrinsics(focal_px, focal_px, width / 2, height / 2)
    points_mm = box.points(rng.uniform(900, 2000, (height, width)), lens).reshape(3, -1)
    lacked = np.linspace(0.2, 0.7, lacking) * width * height
    found = full_size(np.delete(points_mm, lacked.astype(int), 1))
    assert found == (None if lacking else (width, height))


def test_a_table_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_images, "_MAX_POINTS", 1000)
    np.savetxt(tmp_path / "a.txt", POINTS_MM)
    with pytest.raises(MaskTofError, match="over 1000 rows"):
        read_all(tmp_path / "a.txt")


@pytest.mark.slow
@given(
    st.lists(
        st.tuples(st.integers(0, 9000), st.sampled_from(["", "\n", ";", "x", "nan", "1e99", '"']))
    )
)
def test_any_table_is_read_or_refused(edits):
    text = list("\n".join(" ".join(f"{mm:.1f}" for mm in point) for point in POINTS_MM[:640]))
    for place, new in edits:
        text[place] = new
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.txt").write_text("".join(text))
        try:
            assert np.isfinite(read_all(Path(folder, "a.txt"))[1][0].depth_mm).all()
        except MaskTofError as error:
            assert "a.txt" in str(error)
