"""Every intact frame is found, wherever the damage lies."""

import dataclasses
import io
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.reader import SeekingReader

from masktof_cam import Frame, MaskTofError
from masktof_cam.optics.registration import Registration
from tests.helpers import ROOT, read_all
from tests.ros.test_recording import SMALL, record

COUNT = 30
STREAM = dataclasses.replace(SMALL, serial="42", registration=Registration())
OLD = ROOT / "tests/compatibility/version-1/masked.mcap"


def noisy(number):
    depth_mm = np.random.default_rng(number).integers(2000, 9000, (6, 8)).astype(np.float32) / 4
    return Frame(depth_mm, index=number, timestamp_ns=10**18 + number)


def chunk_spans(data):
    """The description's, and then each frame's."""
    indexes = SeekingReader(io.BytesIO(data)).get_summary().chunk_indexes
    return [
        (each.chunk_start_offset, each.chunk_start_offset + each.chunk_length) for each in indexes
    ]


@pytest.fixture(scope="module", params=["none", "zstd", "lz4"])
def whole(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "a.mcap"
    return record(path, map(noisy, range(COUNT)), STREAM, compression=request.param).read_bytes()


HARM = st.tuples(
    st.floats(0, 1), st.sampled_from([1, 3, 60, 4096]), st.sampled_from(["zero", "flip", "noise"])
)


@pytest.mark.slow
@settings(max_examples=100)
@given(harms=st.lists(HARM, min_size=1, max_size=4), kept_share=st.just(1) | st.floats(0.5, 1))
def test_random_damage_costs_only_the_frames_it_touches(whole, tmp_path_factory, harms, kept_share):
    data = np.frombuffer(whole, np.uint8).copy()
    for place, length, kind in harms:
        part = data[int(place * (len(data) - 1)) :][:length]
        noise = np.random.default_rng(length).integers(0, 256, len(part))
        part[:] = {"zero": 0, "flip": part ^ 16, "noise": noise}[kind]
    damaged = data.tobytes()[: int(kept_share * len(data))]
    spans = chunk_spans(whole)[1:]
    untouched = {
        n for n, (start, end) in enumerate(spans) if damaged[start:end] == whole[start:end]
    }
    path = tmp_path_factory.getbasetemp() / "damaged.mcap"
    path.write_bytes(damaged)
    stream, frames = read_all(path)
    assert untouched <= {frame.index for frame in frames}
    assert all(np.array_equal(frame.depth_mm, noisy(frame.index).depth_mm) for frame in frames)
    assert sum(1 + frame.missed_before for frame in frames) == frames[-1].index + 1
    assert (stream.serial, stream.registration) == ("42", Registration())
    assert np.array_equal(stream.rays.slopes, STREAM.rays.slopes)


def test_recover_saves_what_follows_a_zeroed_block_and_says_what_it_skipped(whole, run, tmp_path):
    spans, data = chunk_spans(whole), bytearray(whole)
    start = spans[3][0] + 5
    data[start : start + 4096] = bytes(4096)
    lost = sum(first < start + 4096 and last > start for first, last in spans)
    (tmp_path / "a.mcap").write_bytes(data)
    assert f"{COUNT - lost} frames to a.recovered.mcap; skipped {lost}" in run("recover", "a.mcap")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read_all("a.recovered.mcap")[0].frame_count == COUNT - lost


@pytest.mark.parametrize("is_json_lost", [False, True])
def test_a_first_release_recording_outlives_its_only_description(tmp_path, is_json_lost):
    data = bytearray(OLD.read_bytes())
    data[data.index(b'{"format_version"') + (0 if is_json_lost else -3000)] ^= 4
    (tmp_path / "a.mcap").write_bytes(data)
    with pytest.warns(UserWarning, match="is lost" if is_json_lost else "failed its checksum"):
        stream, frames = read_all(tmp_path / "a.mcap")
    original, wanted = read_all(OLD)
    assert np.array_equal([f.depth_mm for f in frames], [f.depth_mm for f in wanted])
    assert np.allclose(stream.rays.slopes, original.rays.slopes)
    assert (stream.registration is None) == is_json_lost


def test_a_file_with_no_intact_frame_is_not_blamed_on_another_tool(whole, tmp_path):
    (tmp_path / "a.mcap").write_bytes(whole[:200])
    with pytest.raises(MaskTofError, match="no intact frame"):
        read_all(tmp_path / "a.mcap")
