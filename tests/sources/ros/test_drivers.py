"""Bags laid out as real drivers lay them out."""

import struct
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest

from masktof_cam import MaskTofError, MaskTofWarning, clean
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.ros.rvl import encode_rvl
from masktof_cam.sources.ros.drivers import ANY_OTHER, DRIVERS, Scale
from tests import box
from tests.box import AMPLITUDE, COUNTS, DEPTH_MM, LENS, METRES, PINHOLE, SIZE
from tests.helpers import ROOT, clouds, printed_json, read_all, xyz, xyz_mm
from tests.sources.ros.bags import mcap_messages, new_bag, stored_messages

AT = 1_700_000_000 * 10**9
HERE = Path(__file__).parent
VALID = DEPTH_MM > 0


@pytest.fixture
def read(tmp_path):
    """Fills a ROS 1 bag, and gives its stream, its first frame and that frame's points."""

    def fill_and_read(fill=None, **options):
        if fill is not None:
            with new_bag(tmp_path / "a.bag", "ros1") as bag:
                fill(bag)
        stream, (frame, *_) = read_all(tmp_path / "a.bag", **options)
        return stream, frame, stream.rays and xyz_mm(frame, stream)

    return fill_and_read


def assert_same_points(found_mm, wanted_mm, within_mm=0.5):
    assert np.abs(found_mm - wanted_mm)[:, VALID].max() < within_mm


def realsense(bag, option, trailer):
    sensor = "/device_0/sensor_0"
    if option:
        bag.value(f"{sensor}/option/Depth Units/value", "Float32", option)
    bag.value("/device_0/sensor_1/option/Depth Units/value", "Float32", 0.01)
    for name, image, encoding in (
        ("Depth_0", COUNTS * 4, "mono16"),
        ("Infrared_1", AMPLITUDE, "16UC1"),
    ):
        bag.lens(f"{sensor}/{name}/info/camera_info", 0, SIZE, PINHOLE, model="None", frame_id="")
        bag.image(f"{sensor}/{name}/image/data", AT, image, encoding, frame_id="0", trailer=trailer)


@pytest.mark.parametrize("option, trailer", [(0.00025, None), (0.001, 0.00025), (0.00025, 0)])
def test_realsense_units_come_from_the_image_or_else_the_option(read, option, trailer):
    trailer = b"" if trailer is None else struct.pack("<f", trailer)
    stream, frame, _ = read(lambda bag: realsense(bag, option, trailer))
    assert np.array_equal(frame.depth_mm, DEPTH_MM) and stream.intrinsics == PINHOLE
    assert np.array_equal(frame.amplitude, AMPLITUDE)


def test_units_that_a_bag_cannot_tell_are_asked_for(read):
    with pytest.raises(MaskTofError, match=r"units of .* are unknown.*`depth_units`"):
        read(lambda bag: realsense(bag, None, b""))
    assert np.array_equal(read(depth_units=0.25)[1].depth_mm, DEPTH_MM)


def test_units_that_ros_does_not_define_are_not_guessed_in_silence(read):
    with pytest.warns(MaskTofWarning, match="taken as millimetres"):
        read(lambda bag: bag.image("/tof/depth", AT, COUNTS, "mono16"))


def test_a_ros1_bag_from_realsenses_own_recorder(tmp_path):
    """pyrealsense2 2.55 wrote this with realsense.py; later releases write SQLite."""
    stream, frames = read_all(HERE / "realsense.bag")
    assert stream.intrinsics == PINHOLE and np.array_equal(frames[1].depth_mm, DEPTH_MM)
    assert clean(HERE / "realsense.bag", tmp_path / "b.bag") == 2
    box.assert_mended(read_all(tmp_path / "b.bag")[1][1].depth_mm)


@pytest.mark.extras
def test_realsenses_own_recorder_and_player(tmp_path):
    def realsense_sdk(*words):
        subprocess.run(
            [sys.executable, "-m", "tests.sources.ros.realsense", *words],
            check=True,
            cwd=ROOT,
            timeout=120,
        )

    realsense_sdk("record", tmp_path / "a.db3")
    stream, frames = read_all(tmp_path / "a.db3")
    assert stream.intrinsics == PINHOLE and np.array_equal(frames[1].depth_mm, DEPTH_MM)
    for source in (tmp_path / "a.db3", HERE / "realsense.bag"):
        clean(source, tmp_path / f"b{source.suffix}")
        realsense_sdk("play", tmp_path / f"b{source.suffix}", tmp_path / "played.npy")
        box.assert_mended(np.load(tmp_path / "played.npy") / 4)


@pytest.mark.parametrize("topics", [("depth",), ("points",), ("depth", "points")])
def test_sick_is_radial_with_a_lens_that_undistorts_and_axes_of_its_own(read, run, topics):
    seen = -PINHOLE.rays(*SIZE).slopes
    squared = np.square(seen).sum(0)
    slopes = seen * (1 - 0.07 * squared + 0.2 * squared**2)
    wanted_mm = np.stack([*slopes * DEPTH_MM, DEPTH_MM])

    def fill(bag):
        lens = Intrinsics(64, 64, 40, 29, (-0.07, 0.2, 0, 0, 0))
        bag.lens("/front/camera_info", AT, SIZE, lens, model="")
        bag.image("/front/statemap", AT, COUNTS, "16UC1")
        bag.image("/front/intensity", AT, AMPLITUDE, "16UC1")
        if "depth" in topics:
            counts = np.rint(4 * np.linalg.norm(wanted_mm, axis=0)).astype(np.uint16)
            bag.image("/front/depth", AT, counts, "16UC1")
        if "points" in topics:
            bag.cloud("/front/points", AT, [*wanted_mm / 1000, AMPLITUDE])

    stream, frame, found_mm = read(fill)
    assert_same_points(found_mm, wanted_mm)
    assert stream.settings["topic"].endswith(topics[-1]) and np.array_equal(
        frame.amplitude, AMPLITUDE
    )
    run("export", "a.bag", "-o", "b.mcap")
    assert "/masktof/refined/depth/camera_info" in {each[0] for each in mcap_messages("b.mcap")}


def blaze(bag, has_cloud):
    bag.lens("/blaze/blaze_camera_info", AT, SIZE, PINHOLE)
    bag.image("/blaze/blaze_intensity", AT, AMPLITUDE, "mono16")
    bag.image("/blaze/blaze_depth_map", AT, np.rint(DEPTH_MM / 0.15).astype(np.uint16), "16UC1")
    if has_cloud:
        grey = ((AMPLITUDE >> 8).astype(np.uint32) * 0x010101).view("<f4")
        bag.cloud("/blaze/blaze_cloud", AT, [*box.points(METRES, PINHOLE), grey], fourth="rgb")


def test_a_blaze_depth_map_alone_has_no_units(read):
    with pytest.raises(MaskTofError, match=r"working range.*`depth_units`.*cloud"):
        read(lambda bag: blaze(bag, False))


def test_a_blaze_cloud_takes_the_intensity_image_and_gives_the_map_its_units(read, tmp_path):
    stream, frame, _ = read(lambda bag: blaze(bag, True))
    assert stream.settings["topic"].endswith("cloud") and np.array_equal(frame.amplitude, AMPLITUDE)
    clean(tmp_path / "a.bag", tmp_path / "b.bag")
    box.assert_mended(read_all(tmp_path / "b.bag", topic="blaze/blaze_depth_map")[1][0].depth_mm)


@pytest.mark.slow
@pytest.mark.parametrize("has_lens", [True, False])
@pytest.mark.parametrize("turn", [(0, 0, 0), (-1.5, 1.3, -1.1)])
def test_a_cloud_in_a_vehicles_frame_moves_along_the_cameras_rays(run, has_lens, turn):
    rotation, position_m = cv2.Rodrigues(np.array(turn, float))[0], np.array([0.1, 0.3, 0.05])
    cloud = np.tensordot(rotation, box.points(METRES), 1) + position_m[:, None, None]
    with new_bag(Path("a.bag"), "ros1") as bag:
        bag.cloud(
            "/ifm3d/camera/cloud", AT, [*cloud, 0 * METRES], fourth="pad", frame_id="base_link"
        )
        bag.image("/ifm3d/camera/amplitude", AT, AMPLITUDE.astype("<f4"), "32FC1")
        if has_lens:
            bag.lens("/ifm3d/camera/camera_info", AT, SIZE, LENS)
    run("capture", "--source", "a.bag", "-o", "a.mcap")
    run("clean", "a.bag", "-o", "b.bag")
    for name, flags in (("a.bag", ()), ("a.mcap", ()), ("b.bag", ("--model", "none"))):
        run("export", name, *flags, "--organized", "-o", f"from {name} on")
        (found,) = clouds(f"from {name} on")
        optical_mm = 1000 * ((xyz(found) - position_m) @ rotation).T.reshape(cloud.shape)
        box.assert_mended(np.nan_to_num(optical_mm[2]))
        assert_same_points(optical_mm, box.points(optical_mm[2]))
        assert found["intensity"].max() == AMPLITUDE.max()
    stream = read_all("a.bag")[0]
    assert stream.intrinsics.cy == pytest.approx(29, abs=0.05)
    assert stream.optical_frame_id == "tof_optical" * has_lens


@pytest.mark.parametrize("flags", [{}, {"radial": True}])
def test_ifm_distance_through_a_fisheye(read, flags):
    terms = np.array([0.05, -0.02, 0.004, 0.001])
    matrix, pixels = (
        np.array([[64, 0, 40], [0, 64, 29], [0, 0, 1.0]]),
        np.indices(SIZE[::-1], float),
    )
    slopes = cv2.fisheye.undistortPoints(pixels[::-1].reshape(2, 1, -1).T.copy(), matrix, terms)
    wanted_mm = np.stack([*slopes.T.reshape(pixels.shape) * DEPTH_MM, DEPTH_MM])

    def fill(bag):
        bag.lens(
            "/ifm3d/camera/camera_info",
            AT,
            SIZE,
            Intrinsics(64, 64, 40, 29, tuple(terms)),
            model="equidistant",
        )
        bag.image(
            "/ifm3d/camera/distance",
            AT,
            np.linalg.norm(wanted_mm / 1000, axis=0).astype("<f4"),
            "32FC1",
        )
        bag.image("/ifm3d/camera/confidence", AT, COUNTS, "16UC1")

    assert_same_points(read(fill, **flags)[2], wanted_mm)


@pytest.mark.parametrize("output", ["b.mcap", "b.npz", "b.png"])
def test_a_fisheye_lens_survives_an_export(run, output):
    lens = Intrinsics(64.0, 64.0, 40.0, 29.0, (0.05, -0.02, 0.004, 0.001), is_fisheye=True)
    with new_bag(Path("a.bag"), "ros1") as bag:
        bag.lens("/camera_info", AT, SIZE, lens, model="equidistant")
        bag.image("/depth", AT, COUNTS, "16UC1")
    output = output.replace(".png", "")
    run("export", "a.bag", "-o", output, *["--format", "png"] * (output == "b"))
    assert read_all(output)[0].intrinsics == lens


def test_an_image_and_its_cloud_are_one_camera_with_the_widest_amplitude(read):
    def fill(bag):
        bag.lens("/pico/camera_info", AT, SIZE, LENS)
        bag.image("/pico/image_depth", AT, METRES, "32FC1")
        bag.image("/pico/image_noise", AT, METRES / 99, "32FC1")
        bag.image("/pico/image_mono8", AT, AMPLITUDE.clip(0, 255).astype(np.uint8), "mono8")
        bag.image("/pico/image_mono16", AT, AMPLITUDE, "mono16")
        bag.cloud("/pico/points", AT, [*box.points(METRES), AMPLITUDE])
        angles = np.linspace(-np.pi, np.pi, 128) + np.zeros((16, 1))
        bag.cloud(
            "/scanner/points",
            AT,
            [np.cos(angles), np.sin(angles), angles * 0 + 0.1, angles],
            frame_id="top",
        )
        bag.image("/pico/aligned_depth_to_color/image_raw", AT, COUNTS, "16UC1", frame_id="color")

    stream, frame, found_mm = read(fill)
    assert stream.settings["topic"] == "/pico/image_depth" and np.array_equal(
        frame.amplitude, AMPLITUDE
    )
    assert_same_points(found_mm, box.points(DEPTH_MM))


def test_an_image_that_disagrees_with_its_cloud_gives_way(read):
    def fill(bag):
        bag.lens("/tof/camera_info", AT, SIZE, LENS)
        bag.image("/tof/depth", AT, COUNTS * 4, "16UC1")
        bag.cloud("/tof/points", AT, [*box.points(METRES), 0 * METRES])

    assert_same_points(read(fill)[2], box.points(DEPTH_MM))


ENCODERS = {
    "16UC1; png compressed": lambda image: cv2.imencode(".png", image)[1].tobytes(),
    "16UC1; tiff compressed": lambda image: cv2.imencode(".tiff", image)[1].tobytes(),
    "mono16;compressedDepth rvl": lambda image: bytes(12) + encode_rvl(image),
}


@pytest.mark.parametrize("label", ENCODERS)
def test_compressed_images_are_found_read_and_cleaned(read, tmp_path, label):
    def fill(bag):
        bag.lens("/sd/camera_info", AT, SIZE, LENS)
        bag.compressed("/sd/image_color/compressed", AT, "bgr8; jpeg", b"\xff\xd8")
        for name, image in (("depth", COUNTS), ("ir", AMPLITUDE)):
            bag.compressed(f"/sd/image_{name}/compressed", AT, label, ENCODERS[label](image))

    _, frame, found_mm = read(fill)
    assert_same_points(found_mm, box.points(DEPTH_MM))
    assert np.array_equal(frame.amplitude, AMPLITUDE)
    clean(tmp_path / "a.bag", tmp_path / "b.bag")
    box.assert_mended(read_all(tmp_path / "b.bag")[1][0].depth_mm)
    before, after = (stored_messages(tmp_path / name)[2][2] for name in ("a.bag", "b.bag"))
    start = before.index(label.encode()) + len(label)
    assert (
        before[:start] == after[:start]
        and before[start + 4 : start + 8] == after[start + 4 : start + 8]
    )


@pytest.mark.slow
@pytest.mark.parametrize("has_lens, has_holes", [(False, False), (True, False), (True, True)])
def test_a_cloud_in_one_row_gets_its_grid_back(read, tmp_path, has_lens, has_holes):
    def fill(bag):
        planes = np.stack([*box.points(METRES), AMPLITUDE])[:, VALID | has_holes]
        bag.cloud("/helios/points", AT, planes[:, None])
        if has_lens:
            bag.lens("/helios/camera_info", AT, SIZE, LENS)

    stream, _, found_mm = read(fill)
    assert stream.shape == DEPTH_MM.shape
    assert_same_points(found_mm, box.points(DEPTH_MM))
    clean(tmp_path / "a.bag", tmp_path / "b.bag")
    box.assert_mended(read_all(tmp_path / "b.bag")[1][0].depth_mm)


@pytest.mark.parametrize(
    "name, lens", [("depth_corrected", LENS), ("depth/image_rect_raw", PINHOLE)]
)
def test_only_the_word_rect_means_rectified(read, name, lens):
    def fill(bag):
        bag.lens("/tof/camera_info", AT, SIZE, LENS)
        bag.image(f"/tof/{name}", AT, COUNTS, "16UC1")

    assert read(fill)[0].intrinsics == lens


def test_a_camera_info_of_a_larger_image_can_be_scaled(read):
    def fill(bag):
        bag.lens("/camera_info", AT, (160, 120), PINHOLE.scaled(2, 2))
        bag.image("/depth", AT, COUNTS, "16UC1")

    with pytest.raises(MaskTofError, match="`intrinsics_size` 160x120"):
        read(fill)
    assert read(intrinsics_size=(160, 120))[0].intrinsics == PINHOLE


def test_info_reads_our_own_export_and_export_says_what_it_leaves_out(run):
    with new_bag(Path("a.bag"), "ros1") as bag:
        for number in range(2):
            bag.lens("/camera_info", 360 + number, SIZE, LENS, logged_ns=AT + number)
            bag.image("/depth", 360 + number, COUNTS, "16UC1", logged_ns=AT + number)
            bag.value("/odom", "Float32", 1.0)
    said = run("export", "a.bag", "a.bag", "-o", "b.mcap", "--compression", "zstd")
    assert said.count("leaves out") == 1 and "'/odom'" in said and "masktof-cam clean" in said
    run("export", "a.bag", "a.bag", "-o", "plain.mcap")
    assert Path("b.mcap").stat().st_size < 0.8 * Path("plain.mcap").stat().st_size
    assert printed_json(run("info", "b.mcap", "--json"))["frames"] == 4
    assert {(f.timestamp_ns, f.arrived_ns) for f in read_all("b.mcap")[1]} == {
        (360, AT),
        (361, AT + 1),
    }


def test_the_docs_show_the_table_of_drivers():
    def row(driver):
        units = driver.mm_per_count
        units = units.value if isinstance(units, Scale) else f"{units:g} mm"
        units += ", along the ray" * driver.is_radial
        return f"| {driver.camera} | `{driver.name}` | {driver.reads} | {units} |\n"

    assert "".join(map(row, (*DRIVERS, ANY_OTHER))) in (ROOT / "docs/ros.md").read_text()


def test_a_camera_that_cannot_be_read_is_not_passed_over_for_another(read):
    def fill(bag):
        blaze(bag, has_cloud=False)
        bag.image("/rear/depth", AT, COUNTS, "16UC1", frame_id="rear")

    with pytest.raises(MaskTofError, match=r"blaze_depth_map.*`topic`"):
        read(fill)
