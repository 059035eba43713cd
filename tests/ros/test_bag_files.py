"""Our readers of bags and messages, against rosbags, and on damaged or hostile files."""

import contextlib
import sqlite3
import tracemalloc

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from masktof_cam import MaskTofError, MaskTofWarning
from masktof_cam.formats.compression import packed, unpacked
from masktof_cam.ros import messages as ros
from masktof_cam.ros.bags.opener import open_bag
from masktof_cam.ros.decoding import decode, with_data
from masktof_cam.ros.rvl import decode_rvl, encode_rvl
from tests import box
from tests.helpers import read_all
from tests.sources.ros.bags import new_bag, stored_messages

NOISY = np.random.default_rng(0).integers(1000, 1256, (40, 240, 320)).astype(np.uint16)


def all_messages(path):
    with contextlib.closing(open_bag(path)) as bag:
        return [message[:3] for message in bag.messages(bag.topics)]


@pytest.mark.parametrize("storage", ["ros1", "sqlite3", "mcap"])
def test_messages_come_in_order_of_time_however_they_are_stored(tmp_path, storage):
    path = tmp_path / ("a.bag" if storage == "ros1" else "a")
    with new_bag(path, storage) as bag:
        for shift, topic in enumerate(("/depth", "/ir")):
            for number in (*range(10, 20), *range(10)):
                bag.image(topic, 10 * number + shift, NOISY[number], "16UC1")
    assert all_messages(path) == sorted(
        (each[:3] for each in stored_messages(path)), key=lambda m: m[1]
    )


@pytest.mark.extras
@pytest.mark.parametrize(
    "storage, compression", [("mcap", None), ("mcap", "STORAGE"), ("ros1", None), ("ros1", "LZ4")]
)
@pytest.mark.parametrize("count, share", [(40, 0.6), (5, 0.7)])
def test_a_bag_that_is_cut_short_gives_its_intact_frames(
    run, tmp_path, storage, compression, count, share
):
    whole = tmp_path / ("a.bag" if storage == "ros1" else "a")
    with new_bag(whole, storage, compression) as bag:
        for number in range(count):
            bag.image("/depth", number, NOISY[number], "16UC1")
    file = whole if storage == "ros1" else whole / "a.mcap"
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    for path in {whole, file}:
        with pytest.warns(MaskTofWarning, match="was not finished"):
            found = [frame.depth_mm for frame in read_all(path)[1]]
        assert share * count - 2 < len(found) < count and np.array_equal(found, NOISY[: len(found)])
    assert '"finished": false' in run("info", file, "--json")
    run("clean", file, "-o", f"b{file.suffix}", "--model", "none")
    assert len(stored_messages(f"b{file.suffix}")) == len(found)


@pytest.fixture(
    scope="module", params=["ros1", "sqlite3", pytest.param("mcap", marks=pytest.mark.extras)]
)
def small_bag(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("bag") / ("a.bag" if request.param == "ros1" else "a")
    with new_bag(path, request.param) as bag:
        for number in range(3):
            bag.image("/depth", number, box.COUNTS[:8, :8], "16UC1")
            bag.lens("/camera_info", number, (8, 8))
    return path if path.is_file() else next(path.glob("a*"))


@pytest.mark.slow
@given(
    st.lists(st.tuples(st.floats(0, 0.999), st.binary(min_size=1, max_size=8)), max_size=30),
    st.floats(0.3, 3),
)
def test_any_damage_is_read_past_or_refused(small_bag, edits, kept_share):
    data = bytearray(small_bag.read_bytes())
    for place, new in edits:
        data[int(place * len(data)) : int(place * len(data)) + len(new)] = new
    damaged, copy = (small_bag.with_name(name + small_bag.suffix) for name in ("damaged", "copy"))
    damaged.write_bytes(data[: int(kept_share * len(data))])
    copy.unlink(missing_ok=True)
    try:
        assert len(read_all(damaged)[1]) <= 6
        open_bag(damaged).copy_to(copy, ["/depth"], lambda _place: None)
    except MaskTofError as error:
        assert str(error).endswith(".")


@pytest.mark.slow
@pytest.mark.parametrize("states_its_size", [True, False])
def test_a_small_bag_that_unpacks_to_gigabytes_is_refused(run, tmp_path, states_its_size):
    with new_bag(tmp_path / "a", "sqlite3") as bag:
        bag.image("/depth", 5, box.COUNTS, "16UC1")
    packer = zstandard.ZstdCompressor(1).compressobj(size=1 << 30 if states_its_size else -1)
    bomb = b"".join(packer.compress(bytes(1 << 20)) for _ in range(1024)) + packer.flush()
    with contextlib.closing(sqlite3.connect(next(tmp_path.glob("a/*.db3")))) as database, database:
        database.execute("UPDATE messages SET data = ?", (bomb,))
    tracemalloc.start()
    try:
        assert "over 80 MB" in run("export", "a", "-o", "out", status=1)
        assert len(bomb) < 200_000 and tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@given(
    st.binary(max_size=2000),
    st.integers(1, 400),
    st.sampled_from(["zstd", "lz4", "bz2"]),
    st.floats(0, 1),
)
def test_packed_data_comes_back_and_a_part_gives_a_part(data, repeats, method, share):
    whole = packed(data * repeats, method)
    assert unpacked(whole, method, "") == data * repeats
    assert (data * repeats).startswith(unpacked(whole[: int(share * len(whole))], method, ""))


def literal_rvl(image):
    """The paper's own description, a value at a time."""
    numbers, values, previous, at = [], image.ravel().view(np.int16).tolist(), 0, 0
    while at < len(values):
        start = next((n for n in range(at, len(values)) if values[n]), len(values))
        stop = next((n for n in range(start, len(values)) if not values[n]), len(values))
        numbers += [start - at, stop - start]
        for value in values[start:stop]:
            numbers.append(
                2 * (value - previous) if value >= previous else 2 * (previous - value) - 1
            )
            previous = value
        at = stop
    digits = "".join(
        f"{int(digit) + 8 * (place < len(octal) - 1):x}"
        for octal in (f"{number:o}"[::-1] for number in numbers)
        for place, digit in enumerate(octal)
    )
    words = [int(digits[n : n + 8].ljust(8, "0"), 16) for n in range(0, len(digits), 8)]
    return np.array([*image.shape[::-1], *words], "<u4").tobytes()


@given(
    arrays(
        np.uint16,
        array_shapes(min_dims=2, max_dims=2, max_side=12),
        elements=st.just(0) | st.integers(0, 65535),
    )
)
def test_rvl_is_the_papers_coding(image):
    assert encode_rvl(image) == literal_rvl(image)
    assert np.array_equal(decode_rvl(literal_rvl(image), ""), image)


@given(st.integers(0, 6) | st.just(5000), st.integers(0, 6), st.binary(max_size=80))
def test_any_rvl_is_read_or_refused(width, height, data):
    try:
        image = decode_rvl(np.array([width, height], "<u4").tobytes() + data, "topic")
    except MaskTofError as error:
        assert "topic" in str(error)
    else:
        assert image.shape == (height, width)


@given(
    st.binary(max_size=400) | st.lists(st.sampled_from([0, 0, 0, 1, 3]), max_size=400).map(bytes),
    st.sampled_from(list(ros.FIELDS)[:3]),
    st.booleans(),
)
def test_any_message_is_decoded_or_refused(data, kind, is_ros1):
    try:
        message = decode(data, kind, is_ros1, "topic")
    except MaskTofError as error:
        assert "topic" in str(error)
    else:
        assert kind == ros.CAMERA_INFO or with_data(message, bytes(message.data)) == data


def test_a_big_endian_message():
    from rosbags.typesys import Stores, get_typestore

    store = get_typestore(Stores.ROS2_HUMBLE)
    message = store.deserialize_cdr(ros.encode_camera_info(box.LENS, 80, 60, 7), ros.CAMERA_INFO)
    data = bytes(store.serialize_cdr(message, ros.CAMERA_INFO, little_endian=False))
    found = decode(data, ros.CAMERA_INFO, False, "")
    assert (found.width, found.header.stamp.nanosec, tuple(found.d)) == (80, 7, box.LENS.distortion)
