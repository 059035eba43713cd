"""A cleaned bag describes itself truly, and one bad message costs no other."""

import os
import re
import struct
from pathlib import Path

import numpy as np
import pytest
import yaml
import zstandard

from tests import box
from tests.box import AMPLITUDE, COUNTS, LENS, SIZE
from tests.helpers import read_all
from tests.sources.ros.bags import new_bag, stored_messages

SECOND = 10**9
KEY = "rosbag2_bagfile_information"


def write(path, storage, seconds=range(1, 9), compression=None, spoil=None):
    with new_bag(Path(path), storage, compression) as bag:
        bag.lens("/tof/camera_info", 0, SIZE, LENS)
        for second in seconds:
            for topic, image in (("/tof/depth", COUNTS), ("/tof/ir", AMPLITUDE)):
                if spoil and spoil[:2] == (topic, second):
                    spoil[2](bag, topic, second * SECOND)
                else:
                    bag.image(topic, second * SECOND, image, "16UC1")


def with_too_few_pixels(bag, topic, at):
    bag._write(topic, "Image", at, 60, 80, "16UC1", 0, 160, COUNTS.view("u1").ravel()[:999])


def cut_short(bag, topic, at):
    writer, write_whole = bag._writer, bag._writer.write
    writer.write = lambda connection, logged_ns, data: write_whole(
        connection, logged_ns, data[:999]
    )
    bag.image(topic, at, COUNTS, "16UC1")
    writer.write = write_whole


@pytest.mark.slow
@pytest.mark.parametrize("how", [with_too_few_pixels, cut_short])
@pytest.mark.parametrize("topic, second", [("/tof/depth", 1), ("/tof/depth", 5), ("/tof/ir", 5)])
def test_a_bad_message_is_copied_and_the_others_are_cleaned(run, topic, second, how):
    write("a.bag", "ros1", spoil=(topic, second, how))
    printed = run("clean", "a.bag", "-o", "b.bag")
    is_depth = topic.endswith("depth")
    assert f"{second}.000000777 s, and is copied" in printed or not is_depth
    assert "Warning: A message on" in printed
    pairs = zip(stored_messages("a.bag"), stored_messages("b.bag"))
    assert sum(before != after for before, after in pairs) == 8 - is_depth
    frames = read_all("b.bag")[1]
    assert (len(frames), sum(f.missed_before for f in frames)) == (8 - is_depth, is_depth)
    box.assert_mended(frames[-1].depth_mm)


def metadata(folder):
    return yaml.safe_load(Path(folder, "metadata.yaml").read_text())[KEY]


@pytest.mark.extras
def test_a_folder_that_was_cut_short_gets_true_counts_and_times(run):
    write("old", "mcap")
    os.truncate("old/old.mcap", os.path.getsize("old/old.mcap") // 2)
    run("clean", "old", "-o", "new")
    stated, messages = metadata("new"), stored_messages("new")
    assert 3 < len(messages) == stated["message_count"] == stated["files"][0]["message_count"] < 17
    for entry in stated["topics_with_message_count"]:
        assert entry["message_count"] == [m[0] for m in messages].count(
            entry["topic_metadata"]["name"]
        )
    assert stated["duration"]["nanoseconds"] == messages[-1][1] - messages[0][1]


def test_a_cut_sqlite_file_is_refused_with_a_way_on(run):
    write("old", "sqlite3")
    os.truncate("old/old.db3", os.path.getsize("old/old.db3") // 2)
    assert ".recover" in run("clean", "old", "-o", "new", status=1)


@pytest.mark.parametrize("version, path", [(3, "new/old.db3"), (5, "old.db3")])
def test_the_metadata_leads_to_the_cleaned_file(run, version, path):
    write("old", "sqlite3")
    stated = {**metadata("old"), "version": version, "relative_file_paths": ["old/old.db3"]}
    Path("old/metadata.yaml").write_text(yaml.safe_dump({KEY: stated}))
    run("clean", "old", "-o", "new")
    assert metadata("new") == {**stated, "relative_file_paths": [path]}


@pytest.mark.extras
def test_the_unpacked_twin_of_a_compressed_file_is_left_out(run):
    write("old", "sqlite3", compression="FILE")
    with open("old/old.db3.zstd", "rb") as packed, open("old/old.db3", "wb") as plain:
        zstandard.ZstdDecompressor().copy_stream(packed, plain)
    assert "is left out" in run("clean", "old", "-o", "new")
    assert sorted(os.listdir("new")) == ["metadata.yaml", "old.db3.zstd"]


def test_the_indexes_of_a_ros1_bag_are_in_the_order_of_time(run):
    write("a.bag", "ros1", seconds=(3, 1, 4, 2))
    run("clean", "a.bag", "-o", "b.bag")
    data, indexes = Path("b.bag").read_bytes(), []
    for found in re.finditer(rb"op=\x04.{20,40}?count=(....)....", data, re.S):
        (count,) = struct.unpack("<I", found[1])
        indexes.append(np.frombuffer(data, "<u4", 3 * count, found.end())[::3].tolist())
    assert indexes == [[0], [1, 2, 3, 4], [1, 2, 3, 4]]
