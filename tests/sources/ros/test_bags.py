import tracemalloc
import types
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam import MaskTofError, open_source
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.ros import arrays as ros_arrays
from tests import scenes
from tests.helpers import clouds, read_all, xyz
from tests.sources.ros.bags import FRAME_ID, LENS, new_bag

pytestmark = pytest.mark.extras
DEPTH_MM = np.rint(scenes.disc_image()[0]).astype(np.uint16)
DEPTH_MM[3, 4] = 0
METRES = np.where(DEPTH_MM > 0, DEPTH_MM / 1000, np.nan).astype("<f4")
STAMPS_NS = [1_700_000_000_123_456_789 + n * 33_000_000 for n in range(3)]


def fill(bag, frame_id=FRAME_ID):
    for number, stamp_ns in enumerate(STAMPS_NS):
        bag.lens("/cam/color/camera_info", stamp_ns, lens=Intrinsics(99, 99, 80, 60))
        bag.image("/cam/depth/image_raw", stamp_ns, DEPTH_MM, "16UC1", frame_id=frame_id)
        bag.lens("/cam/depth/camera_info", stamp_ns)
        bag.image("/cam/confidence/image_raw", stamp_ns, DEPTH_MM, "16UC1")
        if number != 1:
            bag.image("/cam/ir/image_raw", stamp_ns + 1000, DEPTH_MM * 0 + 300 + number, "mono16")


@pytest.mark.slow
@pytest.mark.parametrize(
    "storage, compression, inner",
    [
        ("ros1", None, ""),
        ("ros1", "BZ2", ""),
        ("ros1", "LZ4", ""),
        ("sqlite3", None, ""),
        ("sqlite3", None, "a.db3"),
        ("sqlite3", "FILE", ""),
        ("sqlite3", "MESSAGE", ""),
        ("mcap", None, ""),
        ("mcap", "STORAGE", "a.mcap"),
    ],
)
def test_every_container_gives_depth_lens_amplitude_stamps_and_frame(
    tmp_path, storage, compression, inner
):
    path = tmp_path / ("a.bag" if storage == "ros1" else "a")
    with new_bag(path, storage, compression) as bag:
        fill(bag)
    with pytest.warns(UserWarning, match="no amplitude of the same stamp"):
        stream, frames = read_all(path / inner)
    assert stream.intrinsics == LENS and stream.frame_count == 3
    assert [(f.timestamp_ns, f.frame_id) for f in frames] == [(ns, FRAME_ID) for ns in STAMPS_NS]
    assert [f.amplitude is not None and f.amplitude[0, 0] for f in frames] == [300, False, 302]
    assert np.array_equal(frames[2].depth_mm, DEPTH_MM)


@pytest.mark.parametrize(
    "write, tolerance_mm",
    [
        (lambda bag, *at: bag.image(*at, METRES, "32FC1"), 1e-3),
        (lambda bag, *at: bag.image(*at, DEPTH_MM.astype(">u2"), "16UC1", padding=6), 0),
        (lambda bag, *at: bag.compressed_depth(*at, DEPTH_MM, False), 0),
        (lambda bag, *at: bag.compressed_depth(*at, DEPTH_MM, True), 0.06),
    ],
)
def test_every_encoding_of_depth(tmp_path, write, tolerance_mm):
    with new_bag(tmp_path / "a") as bag:
        write(bag, "/tof/depth/image", STAMPS_NS[0])
        bag.lens("/tof/camera_info", 5, (320, 240), Intrinsics(280, 280, 159.5, 119.5), binning=2)
    stream, (frame,) = read_all(tmp_path / "a")
    assert np.abs(frame.depth_mm - DEPTH_MM).max() <= tolerance_mm
    assert stream.intrinsics == Intrinsics(140, 140, 79.5, 59.5)


@pytest.mark.parametrize("is_body_frame", [False, True])
def test_an_organised_cloud_keeps_its_own_axes(run, is_body_frame):
    x, y = LENS.rays(160, 120).xy_mm(METRES)
    planes = [*((METRES, -x, -y) if is_body_frame else (x, y, METRES)), DEPTH_MM]
    with new_bag(Path("a")) as bag:
        bag.cloud("/points", STAMPS_NS[0], planes)
    assert np.allclose(read_all("a")[1][0].depth_mm, DEPTH_MM, atol=1e-3)
    run("capture", "--source", "a", "-o", "a.mcap")
    run("export", "a.mcap", "--model", "none", "--organized", "-o", "out")
    assert np.allclose(
        xyz(clouds("out")[0]), np.dstack(planes[:3]).reshape(-1, 3), atol=1e-6, equal_nan=True
    )


def test_several_depth_topics_are_listed_as_text(run):
    hostile = "/left\x1b[2J\n/depth"
    with new_bag(Path("a")) as bag:
        fill(bag)
        bag.image(hostile, 5, DEPTH_MM + 1, "16UC1")
    (line,) = run("export", "a", "-o", "out", status=2).splitlines()
    assert "--topic" in line and "'/cam/depth/image_raw'" in line and "\x1b" not in line
    assert "/cam/ir" not in line and "/cam/depth/image_raw" in run(
        "export", "a", "--topic", "/no", "-o", "out", status=2
    )
    assert read_all("a", topic=hostile)[0].intrinsics is None


def test_a_cleaned_bag_holds_cloud_depth_lens_and_confidence(run):
    from rosbags.highlevel import AnyReader
    from rosbags.typesys import Stores, get_typestore

    with new_bag(Path("a.bag"), "ros1") as bag:
        fill(bag, frame_id="<b>光\n")
    run("export", "a.bag", "-o", "clean.mcap")
    run("export", "a.bag", "--organized", "-o", "ply")
    last, standard = {}, get_typestore(Stores.ROS2_HUMBLE)
    with AnyReader([Path("clean.mcap")]) as reader:
        for connection, _, data in reader.messages():
            standard.deserialize_cdr(data, connection.msgtype)
            last[connection.topic[len("/masktof/refined/") :]] = reader.deserialize(
                data, connection.msgtype
            )
    assert last.keys() == {"points", "depth/image", "depth/camera_info", "confidence"}
    assert {(ros_arrays.stamp_ns(m), m.header.frame_id) for m in last.values()} == {
        (STAMPS_NS[2], "<b>光\n")
    }
    cloud, wanted = last["points"], clouds("ply")[2]
    assert (cloud.height, cloud.width, cloud.is_dense) == (120, 160, False)
    assert np.array_equal(cloud.data.view("<f4").reshape(-1, 4)[:, :3], xyz(wanted), equal_nan=True)
    assert np.allclose(last["depth/image"].data.view("<f4"), wanted["z"], equal_nan=True)
    assert np.array_equal(last["confidence"].data.view("<f4"), wanted["confidence"])
    assert tuple(last["depth/camera_info"].d) == LENS.distortion


@pytest.mark.parametrize("storage", ["ros1", "sqlite3", "mcap"])
def test_memory_does_not_grow_with_the_bag(tmp_path, storage):
    path = tmp_path / ("a.bag" if storage == "ros1" else "a")
    with new_bag(path, storage) as bag:
        for number in range(1000):
            bag.image("/cam/depth/image", 10**9 + number * 10**7, METRES, "32FC1")
            bag.image("/cam/ir/image", 10**9 + number * 10**7, DEPTH_MM, "mono16")
    with open_source(path) as source:
        tracemalloc.start()
        try:
            count = sum(1 for _ in source)
            peak_bytes = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert count == 1000 and peak_bytes < 15e6  # of 115 MB


@pytest.mark.parametrize("name", ["a.bag", "a.db3"])
def test_a_file_that_is_no_bag_is_refused(run, tmp_path, name):
    (tmp_path / name).write_text("text" * 100)
    assert "cannot be read as a ROS bag" in run("export", name, "-o", "out", status=1)


SIZES = st.integers(0, 12) | st.sampled_from([5000, 2**32 - 1])


@given(SIZES, SIZES, SIZES, st.integers(0, 300), st.sampled_from(["16UC1", "32FC1", "rgb8"]), SIZES)
def test_a_message_of_any_declared_size_is_read_or_refused(
    width, height, step, length, encoding, offset
):
    fields = [types.SimpleNamespace(name=axis, offset=offset, datatype=7) for axis in "xyz"]
    message = types.SimpleNamespace(
        width=width,
        height=height,
        step=step,
        row_step=step,
        point_step=4,
        encoding=encoding,
        is_bigendian=0,
        fields=fields,
        data=bytes(length),
    )
    for read in (ros_arrays.image_array, ros_arrays.cloud_array):
        try:
            array = read(message, "topic")
        except MaskTofError as error:
            assert "topic" in str(error)
        else:
            assert array.shape == (height, width) and array.nbytes <= length
