"""The same box before a wall, in every container."""

import io
import struct
import zipfile

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from masktof_cam import MaskTofError
from masktof_cam.formats.csv_images import read_table
from masktof_cam.formats.images import read_image
from masktof_cam.formats.pcd import read_pcd, write_pcd
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.sinks.cloud import frame_xy_mm
from tests.helpers import clouds, read_all, xyz

LENS, FLAG = Intrinsics(80.0, 80.0, 47.5, 35.5), "80,80,47.5,35.5"
DEPTH_MM = np.full((72, 96), 1500, np.float32) + np.random.default_rng(0).integers(
    0, 4, (72, 96)
).astype(np.float32)
DEPTH_MM[20:50, 10:40] = 800
XYZ_MM = np.dstack([*LENS.rays(96, 72).xy_mm(DEPTH_MM), DEPTH_MM])
COUNTS = np.dstack([np.rint(XYZ_MM * 4) + np.array([32768, 32768, 0]), DEPTH_MM * 0 + 300]).astype(
    np.uint16
)
SIGNED = np.rint(XYZ_MM * 4).astype(np.int16)
MM, RAW = {"depth_units": "mm"}, {"size": (96, 72)}


def image(path, array):
    cv2.imwrite(str(path), array, [cv2.IMWRITE_TIFF_COMPRESSION, 1])


def raw(path, array):
    array.tofile(path)


def table(path, array):
    np.savetxt(path, array, "%g", ",")


CONTAINERS = {
    "xyz.npy": (np.save, XYZ_MM, MM),
    "xyzi.npy": (np.save, np.dstack([XYZ_MM / 1000, DEPTH_MM]), {"depth_units": "m"}),
    "stack.npy": (np.save, XYZ_MM[None], MM),
    "planes.npy": (np.save, XYZ_MM.transpose(2, 0, 1), MM),
    "counts.npy": (np.save, COUNTS, MM),
    "signed.npy": (np.save, SIGNED, {"depth_units": 0.25}),
    "depth_mm.npy": (np.save, DEPTH_MM[..., None], {}),
    "xyz.tiff": (image, XYZ_MM[..., ::-1], MM),
    "opencv.tiff": (image, XYZ_MM, MM),
    "depth_mm.pgm": (image, DEPTH_MM.astype(np.uint16), {}),
    "depth_mm.csv": (table, DEPTH_MM, {}),
    "abc16.raw": (raw, COUNTS[..., :3], RAW),
    "abc16s.raw": (raw, SIGNED, RAW),
    "abc32f.raw": (raw, XYZ_MM, {**RAW, **MM}),
    "float32.raw": (raw, DEPTH_MM, {**RAW, **MM}),
    "int16.raw": (raw, DEPTH_MM.astype(np.int16), {**RAW, **MM}),
}


def assert_is_the_scene(path, **options):
    stream, (frame,) = read_all(path, **options)
    assert np.abs(np.dstack([*frame_xy_mm(frame, stream), frame.depth_mm]) - XYZ_MM).max() < 0.26


@pytest.mark.parametrize("name", CONTAINERS)
def test_each_gives_the_same_points(tmp_path, name):
    write, array, options = CONTAINERS[name]
    write(tmp_path / name, array)
    layout = {"raw_format": name[:-4]} if write is raw else {}
    assert_is_the_scene(tmp_path / name, intrinsics=FLAG, **options, **layout)


@pytest.mark.parametrize(
    "array, remedy", [(COUNTS, "abcy16"), (COUNTS[..., :3], "abc16"), (DEPTH_MM + 0.37, "float32")]
)
def test_a_wrong_raw_layout_is_refused(tmp_path, array, remedy):
    raw(tmp_path / "a.raw", array)
    with pytest.raises(MaskTofError, match=f"Try `raw_format` {remedy}"):
        read_all(tmp_path / "a.raw", raw_format="uint16", **RAW, **MM)


@pytest.mark.extras
@pytest.mark.parametrize("options", [{}, {"write_ascii": True}, {"compressed": True}])
def test_pcd_files_written_by_open3d(tmp_path, options):
    import open3d

    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(XYZ_MM.reshape(-1, 3) / 1000))
    cloud.paint_uniform_color([1, 0.2, 0])
    path = tmp_path / "a.pcd"
    open3d.io.write_point_cloud(str(path), cloud, **options)
    assert read_all(path)[1][0].valid.sum() == DEPTH_MM.size
    path.write_bytes(path.read_bytes().replace(b"WIDTH 6912\nHEIGHT 1", b"WIDTH 96\nHEIGHT 72"))
    assert_is_the_scene(path)
    assert read_all(path)[1][0].color[5, 5].tolist() == [255, 51, 0]


def pcd_bytes(points):
    stream = io.BytesIO()
    write_pcd(
        stream,
        np.ascontiguousarray(points).view([(axis, "<f4") for axis in "xyz"]).ravel(),
        *points.shape[1::-1],
        "m",
    )
    return stream.getvalue()


@given(arrays(np.float32, st.tuples(st.integers(1, 4), st.integers(1, 4), st.just(3))))
def test_any_pcd_reads_back(tmp_path_factory, points):
    path = tmp_path_factory.getbasetemp() / "any.pcd"
    path.write_bytes(pcd_bytes(points))
    again, header = read_pcd(path)
    size = header.width, header.height
    assert again.tobytes() == points.tobytes() and size == points.shape[1::-1]


@given(
    arrays(
        np.uint16, st.tuples(st.integers(1, 8), st.integers(5, 8)), elements=st.integers(9, 60000)
    ),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "Tiefe in mm\r\n"]),
)
def test_any_csv_reads_back(tmp_path_factory, values, delimiter, encoding, title):
    text = "\r\n".join(delimiter.join(map(str, row + 0.5)) for row in values)
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(
        (title + (text.replace(".", ",") if delimiter == ";" else text)).encode(encoding)
    )
    assert np.array_equal(read_table(path), values + 0.5)


SEEDS = {
    "pcd": (read_pcd, pcd_bytes(XYZ_MM[:2, :3])),
    "lzf.pcd": (
        read_pcd,
        pcd_bytes(XYZ_MM[:2, :3]).split(b"binary\n")[0]
        + b"binary_compressed\n"
        + struct.pack("<II", 5, 72)
        + b"\x00a\xe0\x3e\x00",
    ),
    "csv": (read_table, b"1,2,3,4,5\n6,7,8,9,10\n"),
    "pgm": (read_image, b"P5\n# made by hand\n2 2\n65535\n12345678"),
}


@pytest.mark.parametrize("name", SEEDS)
@given(
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.binary(max_size=4) | st.just(b"99999999")), max_size=3
    )
)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path_factory, name, edits):
    read, data = SEEDS[name]
    for place, new in edits:
        at = int(place * len(data))
        data = data[:at] + new + data[at + 1 :]
    path = tmp_path_factory.getbasetemp() / f"damaged.{name}"
    path.write_bytes(data)
    try:
        assert read(path) is not None
    except MaskTofError as error:
        assert edits and path.name in str(error)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("800;1.500;1.500;800;800\n", "thousands"),
        ("1,2,3,4,5\n1,2\n", "row 2 has 2"),
        ("1,2,\n" * 99, "points need x, y and z"),
        ("1,2,3,4,5\n1,2,x,4,5\n", "'x'"),
        ("1,#REF!,3,4,5\n1,2,3,4,5\n", "#REF"),
    ],
)
def test_a_doubtful_csv_is_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(MaskTofError, match=cause):
        read_table(tmp_path / "a.csv")


def test_the_numbering_that_pandas_adds_is_not_depth(tmp_path):
    (tmp_path / "a.csv").write_text(",0,1,2,3,4\n0,7,7,7,7,7\n1,8,8,,8,8\n")
    assert np.array_equal(
        read_table(tmp_path / "a.csv"), [[7] * 5, [8, 8, np.nan, 8, 8]], equal_nan=True
    )


@pytest.mark.parametrize("is_header", [True, False])
def test_an_npz_that_would_take_gigabytes_is_refused(tmp_path, is_header):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open(
        "depth_mm.npy", "w"
    ) as member:
        if is_header:
            member.write(b"\x93NUMPY\x02\x00" + struct.pack("<I", 2 * 10**9))
        else:
            np.lib.format.write_array_header_1_0(
                member, {"descr": "<f8", "fortran_order": True, "shape": (800, 480, 640)}
            )
    with pytest.raises(MaskTofError, match="limit"):
        read_all(tmp_path / "a.npz")


def test_a_folders_pictures_and_tables_are_skipped_aloud(run, tmp_path):
    image(tmp_path / "depth_mm.png", DEPTH_MM.astype(np.uint16))
    image(tmp_path / "heatmap.png", np.zeros((5, 5, 3), np.uint8))
    (tmp_path / "times.csv").write_text("frame,time\n0,1.5\n")
    said = run("export-ply", ".", "--intrinsics", FLAG, "-o", "out")
    assert "heatmap.png" in said and "1 .csv" in said and len(clouds("out")) == 1


def test_radial_distance_becomes_z(run):
    lengths = np.sqrt(1 + np.square(LENS.rays(96, 72).slopes).sum(0))
    np.save("distance.npy", DEPTH_MM * lengths)
    assert_is_the_scene("distance.npy", intrinsics=FLAG, radial=True, **MM)
    assert "--radial" in run(
        "export-ply", "distance.npy", "--intrinsics", FLAG, "--depth-units", "mm", "-o", "out"
    )


@pytest.mark.parametrize(
    "options",
    [
        {"intrinsics": "80,80,50,35.5,0.1,0,0,0.01", "unmirror": True},
        {"intrinsics": "-80,80,50,35.5,0.1,0,0,0.01"},
    ],
)
def test_unmirroring_negates_x_and_keeps_the_lens_true(tmp_path, options):
    np.save(tmp_path / "depth_mm.npy", DEPTH_MM)
    (mirrored, (before,)), (stream, (after,)) = (
        read_all(tmp_path / "depth_mm.npy", **each)
        for each in ({"intrinsics": "80,80,50,35.5,0.1,0,0,0.01"}, options)
    )
    assert np.array_equal(after.depth_mm, DEPTH_MM[:, ::-1])
    assert np.allclose(frame_xy_mm(after, stream)[0, :, ::-1], -frame_xy_mm(before, mirrored)[0])
    assert np.allclose(stream.intrinsics.rays(96, 72).slopes, stream.rays.slopes, atol=1e-5)


@pytest.mark.parametrize("declared", ["3400", "3000:", "2000:3400"])
def test_a_no_return_marker_is_a_hole_before_refinement(run, declared):
    is_measured = np.random.default_rng(0).random(DEPTH_MM.shape) < 0.4
    np.save("depth_m.npy", np.where(is_measured, 0.55, 3.4))
    run("export-ply", "depth_m.npy", "--intrinsics", FLAG, "--invalid-mm", declared, "-o", "out")
    assert xyz(clouds("out")[0])[:, 2] == pytest.approx([0.55] * is_measured.sum(), abs=0.002)
    assert "--invalid-mm" in run(
        "export-ply", "depth_m.npy", "--invalid-mm", "9:3", "-o", "x", status=2
    )
