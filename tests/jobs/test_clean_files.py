"""After `clean`, all but the depth is byte for byte the same."""

import os
import re
import struct
import zipfile
import zlib
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam import clean
from masktof_cam.formats import lzf
from masktof_cam.formats.pcd import read_pcd
from masktof_cam.formats.ply import read_vertices
from tests import box
from tests.box import AMPLITUDE, COUNTS, DEPTH_MM, METRES
from tests.helpers import read_all

NOTE = b"taken in hall 3"


def png_with_a_note(path, counts):
    data, chunk = cv2.imencode(".png", counts)[1].tobytes(), b"tEXtNote\0" + NOTE
    note = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    path.write_bytes(data[:33] + note + data[33:])


def pgm_with_a_note(order):
    def write(path, counts):
        path.write_bytes(
            b"P5\n# " + NOTE + b"\n80 60\n65535\n" + counts.astype(order + "u2").tobytes()
        )

    return write


IMAGES = {
    "a.png": png_with_a_note,
    "grey as colour.png": lambda path, counts: png_with_a_note(path, np.dstack([counts] * 3)),
    "plain.tiff": lambda path, counts: tifffile.imwrite(path, counts, description=NOTE),
    "a.pgm": pgm_with_a_note(">"),
    "swapped.pgm": pgm_with_a_note("<"),
}


@pytest.mark.parametrize("name", IMAGES)
def test_an_image_keeps_its_scale_and_its_notes(tmp_path, name):
    source, output = tmp_path / name, tmp_path / f"clean {name}"
    IMAGES[name](source, COUNTS * 5)
    assert clean(source, output, depth_units=0.2) == 1
    box.assert_mended(read_all(output, depth_units=0.2)[1][0].depth_mm)
    before, after = source.read_bytes(), output.read_bytes()
    assert NOTE in after
    if not name.endswith("png"):
        changed = np.flatnonzero(np.frombuffer(before, np.uint8) != np.frombuffer(after, np.uint8))
        assert np.ptp(changed) < COUNTS.nbytes


def test_a_folder_keeps_its_names_and_its_other_files(run, tmp_path):
    os.makedirs("in/more")
    for stamp in ("1300000000.000000", "1300000000.033333"):
        cv2.imwrite(f"in/{stamp}_depth.png", COUNTS * 5)
        cv2.imwrite(f"in/{stamp}_ir.png", AMPLITUDE)
    Path("in/more/depth.txt").write_text("a list")
    run("clean", "in", "-o", "out", "--depth-units", 0.2, "--temporal")
    files = [
        {p.relative_to(f): p.read_bytes() for p in Path(f).rglob("*.*")} for f in ("in", "out")
    ]
    assert files[0].keys() == files[1].keys()
    assert [name.stem[-5:] for name in files[0] if files[0][name] != files[1][name]] == [
        "depth"
    ] * 2
    for frame in read_all("out", depth_units=0.2)[1]:
        box.assert_mended(frame.depth_mm)
    assert "--overwrite" in run("clean", "in", "-o", "out", "--depth-units", 0.2, status=1)


def test_arrays_keep_their_type_their_order_and_their_other_members(tmp_path):
    stack = np.stack([METRES, METRES])
    np.savez_compressed(
        tmp_path / "a.npz", label=[7], depth_m=stack.astype(">f8"), amplitude=[AMPLITUDE] * 2
    )
    np.save(tmp_path / "depth_m.npy", np.asfortranarray(stack))
    np.stack([COUNTS, COUNTS]).tofile(tmp_path / "depth_mm.raw")
    for name in ("a.npz", "depth_m.npy", "depth_mm.raw"):
        options = {"size": box.SIZE, "raw_format": "uint16"} if name.endswith("raw") else {}
        assert clean(tmp_path / name, tmp_path / f"clean_{name}", **options) == 2
        box.assert_mended(read_all(tmp_path / f"clean_{name}", **options)[1][1].depth_mm)
    assert (tmp_path / "depth_m.npy").read_bytes()[:128] == (
        tmp_path / "clean_depth_m.npy"
    ).read_bytes()[:128]
    before, after = (
        [
            (e.filename, e.compress_type, e.file_size, "depth" in e.filename or e.CRC)
            for e in zipfile.ZipFile(tmp_path / name).infolist()
        ]
        for name in ("a.npz", "clean_a.npz")
    )
    assert before == after and np.isnan(np.load(tmp_path / "clean_a.npz")["depth_m"][1, 3, 4])


def cloud_file(kind, encoding, is_organised):
    """Its header, its points and what follows them."""
    planes = [np.arange(METRES.size).reshape(METRES.shape), *box.points(METRES), AMPLITUDE]
    order = ">" if "big" in encoding else "<"
    layout = list(
        zip(
            ["label", *"xyz", "intensity"],
            (order + code for code in ("u4", "f4", "f4", "f4", "u2")),
        )
    )
    points = np.rec.fromarrays(planes, layout)[(DEPTH_MM > 0) | is_organised]
    size = box.SIZE if is_organised else (len(points), 1)
    if kind == "pcd":
        lines = ["# mine", "FIELDS label x y z intensity", "SIZE 4 4 4 4 2", "TYPE U F F F U"]
        lines += [
            f"WIDTH {size[0]}",
            f"HEIGHT {size[1]}",
            "VIEWPOINT 0 0 0 0 1 0 0",
            f"DATA {encoding}",
        ]
    else:
        lines = [
            "ply",
            f"format {encoding} 1.0",
            "comment units m",
            f"element vertex {len(points)}",
        ]
        types = ["uint", "float", "float", "float", "ushort"]
        lines += [f"property {kind} {name}" for kind, name in zip(types, points.dtype.names)]
        lines += ["element camera 1", "property uchar id", "end_header"]
    body = points.tobytes()
    if encoding == "ascii":
        body = "".join(
            "{:07d}\t{:.5f} {:.5f}  {:.5f} {}\r\n".format(*p) for p in points.tolist()
        ).encode()
    elif encoding == "binary_compressed":
        body = lzf.pack(b"".join(points[name].tobytes() for name in points.dtype.names))
        body = struct.pack("<II", len(body), points.nbytes) + body
    return "".join(line + "\n" for line in lines).encode(), body, b"7\n" * (kind == "ply")


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, encoding, is_organised",
    [
        ("pcd", "binary", True),
        ("pcd", "binary_compressed", True),
        ("pcd", "ascii", False),
        ("ply", "binary_little_endian", False),
        ("ply", "binary_big_endian", False),
        ("ply", "ascii", False),
    ],
)
def test_a_cloud_keeps_its_header_its_order_and_its_other_fields(run, kind, encoding, is_organised):
    header, body, tail = cloud_file(kind, encoding, is_organised)
    source, output = Path(f"a.{kind}"), Path(f"b.{kind}")
    source.write_bytes(header + body + tail)
    run("clean", source, "-o", output)
    assert output.read_bytes().startswith(header) and output.read_bytes().endswith(tail)
    before, after = ((read_pcd if kind == "pcd" else read_vertices)(p)[0] for p in (source, output))
    assert all(np.array_equal(before[name], after[name]) for name in ("label", "intensity"))
    found_mm = np.zeros((3, METRES.size))
    found_mm[:, after["label"].astype(int)] = np.nan_to_num([1000 * after[axis] for axis in "xyz"])
    found_mm = found_mm.reshape(3, *METRES.shape)
    box.assert_mended(found_mm[2])
    assert np.allclose(found_mm, box.points(found_mm[2]), atol=0.05)
    if encoding == "ascii":
        assert (
            len(
                {
                    re.sub(rb"-?\d\.\d+(e-\d+)?|(?<=\s)-?\d(?=\s)", b"", p.read_bytes())
                    for p in (source, output)
                }
            )
            == 1
        )
    said = run("export", source, "-o", "out")
    assert "label" in said and ("VIEWPOINT" in said) == (kind == "pcd")


@pytest.mark.slow
def test_a_cloud_saved_as_utf_16_stays_so(tmp_path):
    (tmp_path / "a.ply").write_bytes(
        b"".join(cloud_file("ply", "ascii", False)).decode().encode("utf-16")
    )
    clean(tmp_path / "a.ply", tmp_path / "b.ply")
    assert (tmp_path / "b.ply").read_text("utf-16").startswith("ply\nformat ascii")
    assert box.flying(1000 * read_vertices(tmp_path / "b.ply")[0]["z"]) < 5


@pytest.mark.slow
def test_repairs_guide_the_net_and_are_not_written(tmp_path):
    share = np.linalg.norm(box.points(np.ones_like(DEPTH_MM), box.PINHOLE), axis=0)
    stored = np.where(DEPTH_MM > 0, DEPTH_MM * share, 9000).astype(np.float32)
    np.savez(tmp_path / "a.npz", depth_mm=stored, intrinsics=[64, 64, 40, 29])
    clean(
        tmp_path / "a.npz",
        tmp_path / "b.npz",
        radial=True,
        unmirror=True,
        invalid_mm=9000,
        smoothing=0,
    )
    after = np.load(tmp_path / "b.npz")["depth_mm"]
    is_flat = ~(box.IS_RIM | box.IS_OUTLINE)
    assert np.array_equal(after[is_flat], stored[is_flat])
    assert box.flying((after / share)[box.IS_RIM]) < 5


@pytest.mark.parametrize("name", ["depth_mm.csv", "depth_mm.npy", "depth_mm.pgm"])
def test_what_cannot_be_written_back_is_refused(run, tmp_path, name):
    np.savetxt("depth_mm.csv", COUNTS, "%d", ",")
    np.save("depth_mm.npy", box.points(DEPTH_MM).transpose(1, 2, 0))
    cv2.imwrite("depth_mm.pgm", COUNTS, [cv2.IMWRITE_PXM_BINARY, 0])
    assert "masktof-cam export" in run("clean", name, "-o", f"b{name}", status=2)
    assert len(list(tmp_path.iterdir())) == 3


@given(st.lists(st.tuples(st.binary(min_size=1, max_size=4), st.integers(1, 90)), max_size=6))
def test_lzf_comes_back(runs):
    data = b"".join(word * count for word, count in runs)
    assert lzf.unpack(lzf.pack(data), len(data)) == data
