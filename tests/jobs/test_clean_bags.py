"""After `clean`, all but the depth is byte for byte the same."""

import struct
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer

from masktof_cam import clean
from masktof_cam.ros import messages as ros
from masktof_cam.ros.bags.opener import open_bag
from tests import box, scenes
from tests.box import AMPLITUDE, COUNTS, LENS, METRES, SIZE
from tests.helpers import read_all
from tests.sources.ros.bags import new_bag, stored_messages

AT = 1_700_000_000 * 10**9
DEPTHS = "/front/depth", "/front/points", "/rear/depth"
NEWER = pytest.mark.extras


def robot(bag):
    bag.value("/tf_static", "String", "base_link")
    for number in range(2):
        for name, image, encoding in (
            ("front", COUNTS.astype(">u2"), "16UC1"),
            ("rear", METRES, "32FC1"),
        ):
            header = {"frame_id": name, "logged_ns": AT + number}
            bag.image(f"/{name}/depth", 360 + number * 10**8, image, encoding, padding=4, **header)
            bag.image(f"/{name}/ir", 360 + number * 10**8, AMPLITUDE, "mono16", **header)
            bag.lens(f"/{name}/camera_info", 360 + number * 10**8, SIZE, LENS, **header)
        bag.cloud("/front/points", number, [*box.points(METRES), AMPLITUDE], frame_id="front")
        bag.value("/odom", "Float32", number, AT + number)


def without_depth(topic, data):
    """Zeroes the bytes that may change, which are the last of the message."""
    data = np.frombuffer(data, np.uint8).copy()
    if topic == "/front/points":
        data[-1 - 20 * METRES.size : -1].reshape(-1, 20)[:, :12] = 0
    elif topic in DEPTHS:
        row_bytes = 80 * (2 if "front" in topic else 4)
        data[-60 * (row_bytes + 4) :].reshape(60, -1)[:, :row_bytes] = 0
    return data.tobytes()


def compressions(path):
    file = (
        path if path.is_file() else next(each for each in path.iterdir() if each.suffix != ".yaml")
    )
    data = file.read_bytes()
    return [mark in data for mark in (b"=bz2", b"=lz4", b"\x28\xb5\x2f\xfd")], data[:4]


@pytest.mark.slow
@pytest.mark.parametrize(
    "storage, compression, inner",
    [
        ("ros1", None, ""),
        ("ros1", "BZ2", ""),
        ("ros1", "LZ4", ""),
        ("sqlite3", None, ""),
        pytest.param("sqlite3", None, "a.db3", marks=NEWER),
        pytest.param("sqlite3", "FILE", "", marks=NEWER),
        pytest.param("sqlite3", "MESSAGE", "", marks=NEWER),
        pytest.param("mcap", "MESSAGE", "", marks=NEWER),
        pytest.param("mcap", "STORAGE", "", marks=NEWER),
        pytest.param("mcap", None, "a.mcap", marks=NEWER),
    ],
)
def test_a_bag_keeps_all_but_its_depth(run, storage, compression, inner):
    whole = Path("a.bag" if storage == "ros1" else "a")
    with new_bag(whole, storage, compression) as bag:
        if storage == "ros1":
            bag.connection_options = {"callerid": "/driver", "latching": 1}
        robot(bag)
    source = whole / inner
    output = Path("b" + source.suffix)
    assert "Cleaned 6 frames" in run("clean", source, "-o", output)
    before, after = (
        sorted(
            (topic, ns, without_depth(topic, data), repr(rest))
            for topic, ns, data, rest in stored_messages(path)
        )
        for path in (source, output)
    )
    assert len(before) == 17 and before == after and compressions(source) == compressions(output)
    for topic in DEPTHS:
        frame = read_all(output, topic=topic)[1][1]
        box.assert_mended(frame.depth_mm)
        assert frame.xy_mm is None or np.allclose(
            frame.xy_mm, box.points(frame.depth_mm)[:2], atol=0.01
        )
    if output.is_dir():
        assert sorted(p.name for p in output.iterdir()) == sorted(p.name for p in source.iterdir())
        assert (output / "metadata.yaml").read_bytes() == (source / "metadata.yaml").read_bytes()


def test_topic_picks_a_camera(run, monkeypatch):
    with new_bag(Path("a.bag"), "ros1") as bag:
        robot(bag)
    before = stored_messages("a.bag")
    with monkeypatch.context() as patch:  # as on a TX2, where it does not install
        for name in [name for name in sys.modules if name.startswith("rosbags")]:
            patch.setitem(sys.modules, name, None)
        run("clean", "a.bag", "-o", "b.bag", "--topic", "front/depth")
    changed = {old[0] for old, new in zip(before, stored_messages("b.bag")) if old != new}
    assert changed == {"/front/depth", "/front/points"}


def test_quantised_float_depth_keeps_its_coding(tmp_path):
    with new_bag(tmp_path / "a.bag", "ros1") as bag:
        bag.compressed_depth("/depth/compressedDepth", AT, box.DEPTH_MM, is_float=True)
    clean(tmp_path / "a.bag", tmp_path / "b.bag")
    box.assert_mended(read_all(tmp_path / "b.bag")[1][0].depth_mm)
    assert struct.pack("<iff", 0, 10100, -1009) in stored_messages(tmp_path / "b.bag")[0][2]


@pytest.mark.parametrize("layout", [{"use_chunking": False}, {"compression": CompressionType.LZ4}])
def test_an_mcap_file_keeps_qos_sequences_attachments_and_foreign_channels(tmp_path, layout):
    with (tmp_path / "a.mcap").open("wb") as file:
        writer = Writer(file, **layout)
        writer.start("ros2", "another tool")
        schema = writer.register_schema(ros.IMAGE, "ros2msg", ros.schema_text(ros.IMAGE))
        depth = writer.register_channel(
            "/depth", "cdr", schema, {"offered_qos_profiles": "- depth: 7"}
        )
        writer.add_message(depth, 50, ros.encode_image(METRES, 3), 40, sequence=9)
        writer.add_message(writer.register_channel("/notes", "json", 0), 60, b"{}", 55)
        writer.register_channel("/silent", "cdr", schema)
        writer.add_attachment(1, 2, "robot.urdf", "text/xml", b"<robot/>")
        writer.add_metadata("rosbag2", {"site": "hall"})
        writer.finish()

    def contents(name):
        with (tmp_path / name).open("rb") as file:
            reader = make_reader(file, validate_crcs=True)
            summary = reader.get_summary()
            return (
                reader.get_header(),
                [summary.channels, summary.schemas, {c.compression for c in summary.chunk_indexes}],
                [
                    (m.log_time, m.publish_time, m.sequence, m.data[:40])
                    for *_, m in reader.iter_messages()
                ],
                [*reader.iter_attachments(), *reader.iter_metadata()],
            )

    clean(tmp_path / "a.mcap", tmp_path / "b.mcap")
    assert contents("a.mcap") == contents("b.mcap") and len(contents("b.mcap")[3]) == 2
    box.assert_mended(read_all(tmp_path / "b.mcap")[1][0].depth_mm)


@pytest.mark.parametrize("name", ["a.npz", "a.ply"])
def test_a_recording_stays_a_recording(run, name):
    scenes.save_npz("a.npz", box.DEPTH_MM + 0.1 * (name == "a.ply") * (box.DEPTH_MM > 0), AMPLITUDE)
    run("export", "a.npz", "--model", "none", "--organized", "-o", "a.ply")
    run("capture", "--source", name, "-o", "a.mcap")
    run("clean", "a.mcap", "-o", "b.mcap")
    (stream, (after,)), (before,) = read_all("b.mcap"), read_all("a.mcap")[1]
    box.assert_mended(after.depth_mm)
    assert after.xy_mm is None or np.allclose(
        after.xy_mm, stream.rays.xy_mm(after.depth_mm), atol=0.05
    )
    assert (
        np.array_equal(after.amplitude, before.amplitude)
        and after.timestamp_ns == before.timestamp_ns
    )


@pytest.mark.slow
@pytest.mark.parametrize("storage", ["ros1", "sqlite3", pytest.param("mcap", marks=NEWER)])
def test_memory_does_not_grow_even_if_the_bag_is_stored_backwards(tmp_path, storage):
    source, image = tmp_path / ("a.bag" if storage == "ros1" else "a"), np.tile(METRES, (4, 4))
    with new_bag(source, storage) as bag:
        for number in range(200, 0, -1):
            bag.image("/depth", number * 10**8, image + number / 1000, "32FC1")
    tracemalloc.start()
    try:
        assert clean(source, tmp_path / f"b{source.suffix}", model="none") == 200
        assert tracemalloc.get_traced_memory()[1] < 20e6  # of 61 MB
    finally:
        tracemalloc.stop()
    pairs = zip(
        *(open_bag(path).messages(["/depth"]) for path in (source, tmp_path / f"b{source.suffix}"))
    )
    assert sum(old[:3] == new[:3] for old, new in pairs) == 200


@pytest.mark.parametrize(
    "source, output, cause",
    [
        ("a.bag", "b.mcap", "a .bag file"),
        ("a.bag", "b", "a .bag file"),
        ("a", "b.db3", "a folder"),
        ("a", "a/b", "source's own folder"),
        ("a.bag", "a.bag", "also the source"),
        ("sim", "b", "is live"),
    ],
)
def test_an_output_of_another_kind_is_refused(run, tmp_path, source, output, cause):
    for name, storage in (("a.bag", "ros1"), ("a", "sqlite3")):
        with new_bag(Path(name), storage) as bag:
            bag.image("/depth", AT, COUNTS, "16UC1")
    before = sorted(tmp_path.rglob("*"))
    assert cause in run("clean", source, "-o", output, "--overwrite", status=2)
    assert sorted(tmp_path.rglob("*")) == before


def test_other_sensors_and_derived_depth_are_left_as_they_are(run):
    others = (
        "/ouster/range_image",
        "/thermal/image_raw",
        "/uv/image",
        "/cam/aligned_depth_to_color/image",
    )
    with new_bag(Path("a.bag"), "ros1") as bag:
        for topic in ("/cam/depth", *others):
            bag.image(topic, AT, COUNTS, "16UC1", frame_id=topic[1:3])
        shuffled = np.random.default_rng(0).permutation(
            box.points(METRES).reshape(3, 1, -1), axis=2
        )
        bag.cloud("/obstacles", AT, [*shuffled, shuffled[0]])
    said = run("clean", "a.bag", "-o", "b.bag")
    pairs = zip(stored_messages("a.bag"), stored_messages("b.bag"))
    assert [old[0] for old, new in pairs if old != new] == ["/cam/depth"]
    assert said.count("left as it is") == 3
