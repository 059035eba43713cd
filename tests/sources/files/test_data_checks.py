"""Inputs whose values contradict what was assumed, and ordinary ones that must raise no alarm."""

import warnings
from pathlib import Path

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam import MaskTofError, MaskTofWarning, clean
from masktof_cam.formats.stored_depth import DepthCoding
from masktof_cam.sources import data_checks
from tests import box
from tests.box import COUNTS, DEPTH_MM, IS_RIM, SIZE
from tests.helpers import read_all

RAW = {"size": SIZE, "raw_format": "uint16", "depth_units": "mm"}
SCATTERED = np.random.default_rng(0).integers(8, size=COUNTS.shape)
HOLED = COUNTS * (np.indices(COUNTS.shape)[1] > 3)


@pytest.mark.parametrize(
    "counts, confidence",
    [
        (COUNTS, SCATTERED),
        (COUNTS, np.where(np.indices(COUNTS.shape)[0] < 9, 5, 7)),
        (HOLED, np.where(IS_RIM, 2, 1)),
        (HOLED, HOLED == 0),
    ],
)
def test_androids_confidence_bits_are_no_depth_and_are_kept(tmp_path, counts, confidence):
    np.uint16(counts + 8192 * confidence).tofile(tmp_path / "a.bin")
    with pytest.warns(MaskTofWarning, match="DEPTH16"):
        assert np.array_equal(read_all(tmp_path / "a.bin", **RAW)[1][0].depth_mm, counts)
    clean(tmp_path / "a.bin", tmp_path / "b.bin", **RAW)
    cleaned = np.fromfile(tmp_path / "b.bin", "<u2").reshape(counts.shape)
    assert np.array_equal(cleaned >> 13, confidence) and box.flying(cleaned % 8192.0) < 5
    assert np.array_equal(cleaned % 8192 > 0, counts > 0)
    assert read_all(tmp_path / "a.bin", depth_bits=16, **RAW)[1][0].depth_mm.max() > 8000


@pytest.mark.parametrize("bit, units", [(15, 1), (12, 1), (14, 0.25)])
def test_other_flags_stop_the_run_and_name_what_settles_it(tmp_path, bit, units):
    counts = np.uint16(COUNTS / units)
    cv2.imwrite(str(tmp_path / "a.png"), np.uint16(counts + (SCATTERED == 0) * 2**bit))
    with pytest.raises(MaskTofError, match=f"`depth_bits` {bit}, or 16"):
        read_all(tmp_path / "a.png", depth_units=units)
    frame = read_all(tmp_path / "a.png", depth_units=units, depth_bits=bit)[1][0]
    assert np.array_equal(frame.depth_mm, DEPTH_MM)


@given(
    st.integers(300, 9000),
    st.integers(0, 50_000),
    st.floats(0, 60),
    st.sampled_from([0, 32768, 65535]),
)
def test_ordinary_counts_are_never_taken_for_flags(near, gap, noise, marker):
    rng = np.random.default_rng(near)
    counts = near + gap * (box.TRUE_MM > 1500) + 3 * np.indices(COUNTS.shape)[1]
    counts = np.where(HOLED > 0, rng.normal(counts, noise).clip(1), marker).astype(np.uint16)
    if abs((gap + 2048) % 4096 - 2048) > 50 and not (marker == 32768 and near + gap > 32000):
        assert data_checks.find_coding(counts, 1, None, "a", True) == DepthCoding()


def test_depths_beyond_any_usual_range_are_told(tmp_path):
    np.save(tmp_path / "a.npy", COUNTS)
    with pytest.warns(MaskTofWarning, match="is 40 m, which is outside"):
        read_all(tmp_path / "a.npy", depth_units=20)


def correlations(order):
    phase = DEPTH_MM / 1200 + np.array(order)[:, None, None] * np.pi / 2
    return np.random.default_rng(0).normal(2000 + box.AMPLITUDE / 5 * np.cos(phase), 3)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 1, 3)])
@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize("laid", [np.copy, np.dstack, lambda planes: np.stack([planes] * 2)])
def test_correlation_images_are_refused(tmp_path, order, dtype, laid):
    np.save(tmp_path / "a.npy", laid(correlations(order)).astype(dtype))
    with pytest.raises(MaskTofError, match=r"four correlation images.*frequency_mhz"):
        read_all(tmp_path / "a.npy", depth_units="mm")


@pytest.mark.parametrize("noise_mm", [0, 3])
@pytest.mark.parametrize(
    "offsets_mm", [(0, 0, 0, 0), (0, 50, 100, 150), (0, 90, 0, 90), (0, 0, 90, 90)]
)
def test_four_frames_of_depth_are_not_correlations(tmp_path, offsets_mm, noise_mm):
    frames_mm = np.random.default_rng(0).normal([DEPTH_MM + mm for mm in offsets_mm], noise_mm)
    np.save(tmp_path / "a.npy", frames_mm)
    assert len(read_all(tmp_path / "a.npy", depth_units="mm")[1]) == 4


@pytest.mark.parametrize("named", ["float32", "uint16"])
def test_doubles_are_read_and_are_advised(tmp_path, named):
    np.random.default_rng(0).normal(DEPTH_MM + 1, 0.1).tofile(tmp_path / "a.bin")
    options = {**RAW, "raw_format": "float64"}
    clean(tmp_path / "a.bin", tmp_path / "b.bin", **options)
    assert box.flying(read_all(tmp_path / "b.bin", **options)[1][0].depth_mm) < 6
    with pytest.raises(MaskTofError, match=r"Try .*float64") as raised:
        read_all(tmp_path / "a.bin", **{**RAW, "raw_format": named})
    assert "abc32f" not in str(raised.value)


def test_no_real_depth_image_raises_an_alarm(data):
    paths = [p for p in (data / "captures").rglob("*.png") if "depth" in p.name or "zmap" in str(p)]
    assert len(paths) > 30
    for path in paths:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", "The input has no amplitude")
            read_all(Path(path), depth_units="mm")
