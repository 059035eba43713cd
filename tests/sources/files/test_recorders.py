"""What the recorders of phones, a HoloLens and an Azure Kinect save."""

import json
import re
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam import MaskTofError, MaskTofWarning, clean, open_source
from tests import box
from tests.box import AMPLITUDE, COUNTS, DEPTH_MM, METRES, PINHOLE, SIZE
from tests.helpers import read_all, xyz_mm

edits = st.lists(st.tuples(st.integers(0, 700), st.integers(0, 255)), max_size=5)


def read_or_refused(name, data, changes, **options):
    data = bytearray(data)
    for place, value in changes:
        data[place % len(data)] = value
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(data)
        try:
            frames = read_all(Path(folder, name), **options)[1]
            assert all(np.isfinite(frame.depth_mm).all() for frame in frames)
        except MaskTofError as error:
            assert name in str(error)


def test_a_stray_scanner_capture_gives_its_units_and_its_lens(tmp_path):
    for name, image in (("depth", COUNTS), ("confidence", np.uint8(COUNTS > 0))):
        (tmp_path / "in" / name).mkdir(parents=True)
        cv2.imwrite(str(tmp_path / "in" / name / "000000.png"), image)
    (tmp_path / "in/camera_matrix.csv").write_text("1536, 0, 971.5\n0, 1536, 707.5\n0, 0, 1")
    (tmp_path / "in/odometry.csv").write_text("timestamp, frame, x, y, z\n1.0, 000000, 0, 0, 0")
    assert clean(tmp_path / "in", tmp_path / "out") == 1
    with open_source(tmp_path / "out") as source:
        box.assert_mended(next(iter(source)).depth_mm)
        assert source.info.intrinsics == PINHOLE and source.reading.driver == "Stray Scanner"


def save_rays(path, is_unit=True):
    rays = np.dstack(box.points(np.ones(COUNTS.shape)))
    lengths = np.linalg.norm(rays, axis=2)
    (rays / lengths[..., None] if is_unit else rays).astype("<f4").tofile(path)
    return lengths


@pytest.mark.parametrize("is_unit", [True, False])
def test_a_table_of_rays_serves_as_the_lens(run, is_unit):
    lengths = save_rays("lut.bin", is_unit)
    cv2.imwrite("1.pgm", np.uint16(np.rint(DEPTH_MM * lengths)))
    flags = "--depth-units", "mm", "--intrinsics", "lut.bin"
    assert "pass --radial" in run("info", "1.pgm", *flags)
    run("capture", "--source", "1.pgm", *flags, "--radial", "-o", "a.mcap")
    stream, (frame,) = read_all("a.mcap")
    assert np.abs(xyz_mm(frame, stream) - box.points(DEPTH_MM)).max() < 0.7
    Path("lut.bin").write_bytes(bytes(1200))
    assert "80 x 60 pixels has 57600" in run("info", "1.pgm", *flags, status=1)


@given(edits)
def test_any_table_of_rays_is_read_or_refused(changes):
    with tempfile.TemporaryDirectory() as folder:
        table, depth = Path(folder, "lut.bin"), Path(folder, "depth_mm.npy")
        save_rays(table)
        np.save(depth, COUNTS)
        data = np.fromfile(table, "u1")
        data[[place for place, _ in changes]] = [value for _, value in changes]
        data.tofile(table)
        try:
            assert np.isfinite(read_all(depth, intrinsics=table)[0].rays.slopes).all()
        except MaskTofError as error:
            assert "not a table of rays" in str(error)


@pytest.mark.parametrize(
    "name, module, extra", [("a.exr", "OpenEXR", "exr"), ("a.mkv", "av", "mkv")]
)
def test_a_missing_extra_is_named(run, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    Path(name).write_bytes(bytes(99))
    assert f"pip install '.[{extra}]'" in run("info", name, status=1)


def save_exr(path, **channels):
    import OpenEXR

    OpenEXR.File({"compression": OpenEXR.ZIP_COMPRESSION, "owner": "hall 3"}, channels).write(
        str(path)
    )
    return path


@pytest.mark.extras
@pytest.mark.parametrize("names", ["R", "RGB", "Z"])
def test_a_record3d_export_gives_its_units_and_its_lens(tmp_path, names):
    (tmp_path / "in/depth").mkdir(parents=True)
    others = {"G": METRES * 0 + 1} if names == "Z" else {}
    save_exr(tmp_path / "in/depth/0.exr", **dict.fromkeys(names, METRES), **others)
    stated = {"K": [640, 0, 0, 0, 640, 0, 404.5, 294.5, 1], "w": 800, "h": 600, "dw": 80, "dh": 60}
    (tmp_path / "in/metadata.json").write_text(json.dumps(stated))
    clean(tmp_path / "in", tmp_path / "out")
    stream, (frame,) = read_all(tmp_path / "out")
    box.assert_mended(frame.depth_mm)
    assert stream.intrinsics.project(0.1, 0.2) == pytest.approx(PINHOLE.project(0.1, 0.2))
    assert b"hall 3" in (tmp_path / "out/depth/0.exr").read_bytes()


@pytest.mark.extras
def test_a_colour_or_oversized_exr_is_refused(tmp_path):
    with pytest.raises(MaskTofError, match="not a depth image"):
        read_all(save_exr(tmp_path / "a.exr", R=METRES, G=2 * METRES, B=METRES))
    with pytest.raises(MaskTofError, match="1 to 4096"):
        read_all(save_exr(tmp_path / "a.exr", Z=np.ones((2, 5000), "f4")))


@pytest.fixture(scope="module")
def exr_bytes(tmp_path_factory):
    return save_exr(tmp_path_factory.mktemp("exr") / "a.exr", Z=METRES[:8, :8].copy()).read_bytes()


@pytest.mark.extras
@given(changes=edits)
def test_any_exr_is_read_or_refused(exr_bytes, changes):
    read_or_refused("a.exr", exr_bytes, changes, depth_units="m")


def save_mkv(path, tracks, calibration=None):
    import av

    with av.open(str(path), "w", options={"allow_raw_vfw": "1"}) as video:
        streams = {name: video.add_stream("rawvideo", 30) for name in tracks}
        for name, stream in streams.items():
            stream.height, stream.width = tracks[name].shape
            stream.pix_fmt, stream.metadata["title"] = "gray16be", name
        if calibration:
            video.add_attachment("calibration.json", "application/json", calibration)
        for number in (0, 1, 3):
            for name, stream in streams.items():
                image = av.VideoFrame.from_ndarray(tracks[name] + number, "gray16be")
                image.pts = number
                video.mux(stream.encode(image))
    # FFmpeg leaves out the code by which the recorder names its pixel format.
    header = rb"(\x28\0\0\0.{8}\x01\0\x10\0)\0{4}"
    Path(path).write_bytes(re.sub(header, rb"\1b16g", Path(path).read_bytes(), flags=re.S))
    return path


@pytest.mark.extras
def test_an_azure_kinect_recording_gives_depth_light_times_and_its_lens(run):
    depth, light = (cv2.resize(image, (320, 288)) for image in (COUNTS, AMPLITUDE))
    model = {"ModelParameters": [0.5, 0.5, 0.49, 0.49, 0.1, *[0] * 10]}
    cameras = [{"Purpose": "CALIBRATION_CameraPurposeDepth", "Intrinsics": model}]
    calibration = json.dumps({"CalibrationInformation": {"Cameras": cameras}}).encode() + b"\0"
    stream, frames = read_all(save_mkv("a.mkv", {"IR": light, "DEPTH": depth}, calibration))
    assert np.array_equal(frames[2].depth_mm, depth + 3)
    assert np.array_equal(frames[2].amplitude, light + 3)
    assert frames[2].timestamp_ns - frames[0].timestamp_ns == 10**8
    lens = stream.intrinsics
    assert (lens.fx, lens.cx, lens.cy, lens.distortion[0]) == (0.49 * 512, 159.5, 165.5, 0.1)
    assert "masktof-cam export" in run("clean", "a.mkv", "-o", "b.mkv", status=2)
    with pytest.warns(MaskTofWarning, match="no amplitude"):
        assert read_all(save_mkv("b.mkv", {"DEPTH": COUNTS}))[0].shape == SIZE[::-1]
    assert "no track named DEPTH" in run("info", save_mkv("c.mkv", {"IR": light}), status=1)
    assert "1 to 4096" in run(
        "info", save_mkv("d.mkv", {"DEPTH": np.ones((2, 5000), "u2")}), status=1
    )


@pytest.fixture(scope="module")
def mkv_bytes(tmp_path_factory):
    tracks = {"DEPTH": COUNTS[:8, :8].copy()}
    return save_mkv(tmp_path_factory.mktemp("mkv") / "a.mkv", tracks).read_bytes()


@pytest.mark.extras
@given(changes=edits)
def test_any_video_is_read_or_refused(mkv_bytes, changes):
    read_or_refused("a.mkv", mkv_bytes, changes)
