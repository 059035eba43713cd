import struct
import zipfile

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam import MaskTofError
from masktof_cam.sinks.cloud import frame_xy_mm
from masktof_cam.sources.files.file_names import natural_key
from tests import scenes
from tests.helpers import clouds, read_all

DEPTH = np.arange(500, 500 + 24 * 32, dtype=np.uint16).reshape(24, 32)
LENS = "30,30,16,12"


@pytest.mark.parametrize(
    "depth_name, amplitude_name, units, stored",
    [
        ("a_depth.png", "a_ir.png", "mm", DEPTH),
        ("depth16.png", "ir16.png", 0.25, DEPTH * 4),
        ("chair.tiff", "chair_amplitude.tiff", "m", DEPTH / np.float32(1000)),
        ("Depth_mm_3.npy", "Intensity_3.png", None, np.asfortranarray(DEPTH.astype(">f8"))),
    ],
)
def test_depth_images_pair_with_their_amplitude(
    tmp_path, depth_name, amplitude_name, units, stored
):
    save = np.save if depth_name.endswith(".npy") else cv2.imwrite
    save(str(tmp_path / depth_name), stored)
    cv2.imwrite(str(tmp_path / amplitude_name), DEPTH[::-1])
    for path in (tmp_path, tmp_path / depth_name):
        _, (frame,) = read_all(path, depth_units=units, intrinsics=LENS)
        assert np.allclose(frame.depth_mm, DEPTH, atol=1e-3)
        assert np.array_equal(frame.amplitude, DEPTH[::-1])


def test_a_folder_is_read_and_written_in_natural_order(tmp_path, run):
    (tmp_path / "in").mkdir()
    for number in (10, 2, 1):
        cv2.imwrite(str(tmp_path / f"in/f{number}.png"), DEPTH + number)
    (tmp_path / "in/intrinsics.json").write_text('{"fx": 30, "fy": 30, "cx": 16, "cy": 12}')
    run("export-ply", "in", "--depth-units", "mm", "--model", "none", "--units", "mm", "-o", "out")
    assert [cloud["z"][0] for cloud in clouds("out")] == [501, 502, 510]


@given(st.lists(st.integers(0, 10**6), unique=True))
def test_natural_order_is_numeric_order(numbers):
    from pathlib import Path

    assert sorted(numbers, key=lambda n: natural_key(Path(f"f{n}.png"))) == sorted(numbers)


def test_each_file_in_a_folder_keeps_its_own_lens(tmp_path):
    for name, focal in (("a", 30), ("b", 60)):
        np.savez(tmp_path / name, depth_mm=DEPTH, intrinsics=[focal, focal, 16, 12])
    stream, (wide, narrow) = read_all(tmp_path)
    assert np.allclose(frame_xy_mm(wide, stream), 2 * frame_xy_mm(narrow, stream))


def test_nan_infinite_and_negative_depths_are_holes(tmp_path):
    depth_mm = DEPTH.astype(float)
    depth_mm[0, :4] = np.nan, np.inf, -5, 0
    _, (frame,) = read_all(scenes.save_npz(tmp_path / "a.npz", depth_mm, depth_mm))
    assert frame.valid.sum() == DEPTH.size - 4 and np.isfinite(frame.amplitude).all()


@pytest.mark.parametrize("layout", ["abcy16", "abcy16s"])
def test_helios_buffers_decode_and_the_wrong_sign_is_caught(tmp_path, camera_frames, layout):
    counts = camera_frames.copy()
    if layout == "abcy16":
        counts[..., :2] += 32768
        counts[counts[..., 2] == 32768, :3] = 65535
    counts.tofile(tmp_path / "a.raw")
    stream, frames = read_all(tmp_path / "a.raw", size=(160, 120), raw_format=layout)
    xyz_mm = camera_frames[3, ..., :3].view(np.int16).transpose(2, 0, 1) / 4
    assert np.array_equal(frames[3].depth_mm, np.maximum(xyz_mm[2], 0))
    assert np.abs(frame_xy_mm(frames[3], stream) - xyz_mm[:2])[:, frames[3].valid].max() <= 0.25
    with pytest.raises(MaskTofError, match=f"Try `raw_format` {layout}\\."):
        read_all(
            tmp_path / "a.raw",
            size=(160, 120),
            raw_format={"abcy16": "abcy16s"}.get(layout, "abcy16"),
        )


def write_huge_npz(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("depth_mm.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f4", "fortran_order": False, "shape": (10**5, 10**5)}
        )


def write_cut_npz(path):
    path.write_bytes(scenes.save_npz(path, DEPTH).read_bytes()[:900])


MM = ("--depth-units", "mm")
BAD_INPUTS = {
    "units.png": (lambda p: cv2.imwrite(str(p), DEPTH), (), "--depth-units"),
    "lens.png": (lambda p: cv2.imwrite(str(p), DEPTH), MM, "--intrinsics"),
    "eight.png": (lambda p: cv2.imwrite(str(p), DEPTH.astype(np.uint8)), MM, "8 bits"),
    "huge.png": (
        lambda p: p.write_bytes(b"\x89PNG" + bytes(12) + struct.pack(">II", 10**5, 10**5)),
        MM,
        "1 to 4096",
    ),
    "empty.tiff": (lambda p: p.touch(), MM, "not a PNG, TIFF"),
    "size.raw": (lambda p: DEPTH.tofile(p), (), "--size"),
    "odd.raw": (
        lambda p: DEPTH.tofile(p),
        ("--size", "31x24", "--raw-format", "uint16"),
        "not whole",
    ),
    "huge.npz": (write_huge_npz, (), "1 to 4096"),
    "cut.npz": (write_cut_npz, (), "cut short"),
    "keys.npz": (lambda p: np.savez(p, z=DEPTH), (), "no depth_mm"),
    "metres.npz": (lambda p: scenes.save_npz(p, DEPTH / 1000), (), "units"),
    "none.npz": (lambda p: scenes.save_npz(p, np.zeros((0, 24, 32))), (), "no frames"),
    "pair.npz": (lambda p: scenes.save_npz(p, DEPTH, DEPTH[:5]), (), "amplitude"),
    "pickle.npy": (lambda p: np.save(p, np.array([{}])), MM, "not plain numbers"),
    "other.mcap": (lambda p: p.write_text("text"), (), "not an MCAP"),
    "notes.doc": (lambda p: p.touch(), (), "not a known kind"),
    "absent.npz": (lambda p: None, (), "does not exist"),
}


@pytest.mark.parametrize("name", BAD_INPUTS)
def test_bad_input_names_its_cause_and_writes_nothing(tmp_path, run, name):
    write, flags, cause = BAD_INPUTS[name]
    write(tmp_path / name)
    assert cause in run("export-ply", name, *flags, "-o", "out", status=1).splitlines()[-1]
    assert not list(tmp_path.glob("out/*"))
