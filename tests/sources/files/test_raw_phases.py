"""Correlation images as a source."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam import MaskTofError
from masktof_cam.optics.glare import Glare
from masktof_cam.optics.phases import Phases, common_range_mm
from tests.helpers import read_all

LENS = 70, 70, 39.5, 29.5
ROWS, COLUMNS = np.indices((60, 80))
LENGTHS = np.sqrt(1 + ((COLUMNS - LENS[2]) / LENS[0]) ** 2 + ((ROWS - LENS[3]) / LENS[1]) ** 2)
#: A floor that runs from 0.8 m to a wall at 5.5 m.
ROOM_MM = np.minimum(800 * 30 / np.maximum(ROWS - 29, 1), 5500)


def correlations(depth_mm, mhz, amplitude=500, noise=1):
    """By the format's own formula."""
    phases = 4 * np.pi * np.reshape(mhz, (-1, 1, 1, 1)) * 1e6 * depth_mm * LENGTHS / 299_792_458e3
    samples = amplitude * np.cos(phases + np.arange(4)[:, None, None] * np.pi / 2)
    return np.random.default_rng(0).normal(2000 + samples, noise)


def save(samples, mhz=(80, 100), name="a.npz"):
    np.savez(name, correlations=samples, frequencies_hz=np.multiply(mhz, 1e6), intrinsics=LENS)


@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize("mhz", [(80, 100), (16, 120, 80), (20,)])
def test_a_room_deeper_than_either_range_is_unwrapped(run, mhz, dtype):
    save(np.stack([correlations(ROOM_MM, mhz)] * 2).astype(dtype), mhz)
    output = run("export", "a.npz", "--model", "none", "--format", "npz", "-o", "out")
    assert f"raw phases at {mhz[0]}" in output and "distance along the ray" in output
    _, second = (np.load(path) for path in sorted(Path("out").glob("*.npz")))
    assert np.mean(np.abs(second["depth_mm"] - ROOM_MM) < 15) >= 0.999
    assert np.median(second["amplitude"]) == pytest.approx(500, abs=1)


@given(st.lists(st.integers(2, 24), min_size=1, max_size=3, unique=True), st.floats(0.001, 0.999))
def test_any_distance_within_the_common_range_comes_back(fives_mhz, share):
    frequencies_hz = tuple(5e6 * each for each in fives_mhz)
    distance_mm = share * common_range_mm(frequencies_hz)
    phasors = np.exp(
        4j * np.pi * np.reshape(frequencies_hz, (-1, 1, 1)) * distance_mm / 299_792_458e3
    )
    found_mm = Phases(phasors.astype("c8"), frequencies_hz, np.ones((1, 1))).unwrapped()[0]
    assert found_mm.item() == pytest.approx(distance_mm, abs=0.1)
    assert common_range_mm(frequencies_hz) == pytest.approx(29_979.2458 / np.gcd.reduce(fives_mhz))


@pytest.mark.parametrize(
    "laid, mhz, count",
    [
        (lambda samples: samples[0], 20, 1),
        (lambda samples: np.dstack(samples[0]), "20", 1),
        (lambda samples: np.concatenate([samples] * 3), 20, 3),
        (np.copy, "80,100", 1),
        (lambda samples: np.stack([samples] * 2), [80, 100], 2),
    ],
)
def test_a_bare_array_needs_its_frequency(run, laid, mhz, count):
    np.save("a.npy", laid(correlations(ROOM_MM, (80, 100) if mhz not in (20, "20") else 20)))
    with pytest.raises(MaskTofError, match="frequency_mhz"):
        read_all("a.npy", intrinsics=LENS)
    frames = read_all("a.npy", intrinsics=LENS, frequency_mhz=mhz)[1]
    assert len(frames) == count and np.abs(frames[-1].depth_mm - ROOM_MM).max() < 15


def test_mixed_dark_saturated_and_missing_pixels_are_holes(run):
    samples = correlations(ROOM_MM, (80, 100))
    samples[..., 5, :9] = (0.6 * samples + 0.4 * correlations(ROOM_MM - 2500, (80, 100)))[
        ..., 5, :9
    ]
    samples[..., 7, :] = 2000
    samples[1, 2, 9, 3] = 65535
    save(samples.astype("u2"))
    (frame,) = read_all("a.npz")[1]
    assert not frame.valid[5, :9].any() and not frame.valid[7].any() and not frame.valid[9, 3]
    assert frame.valid.sum() == frame.valid.size - 9 - 80 - 1
    samples[1, 2, 9, 3] = np.nan
    save(samples)
    assert np.array_equal(read_all("a.npz")[1][0].valid, frame.valid)
    mirrored = read_all("a.npz", unmirror=True, invalid_mm=":1000")[1][0]
    assert np.array_equal(mirrored.phases.depth_and_amplitude()[0] > 0, mirrored.valid)


def test_mistakes_are_named(run):
    samples = correlations(ROOM_MM, (80, 100))
    save(samples)
    for flags, status, cause in (
        (["--frequency-mhz", "20"], 2, "contradicts"),
        (["--frequency-mhz", "80e6"], 2, "takes megahertz"),
        (["--radial"], 2, "do not apply"),
    ):
        assert cause in run("export", "a.npz", *flags, "-o", "out", status=status)
    assert "export" in run("clean", "a.npz", "-o", "b.npz", status=2)
    for changed, mhz, cause in (
        (samples[:, [0, 2, 1, 3]], (80, 100), "in the order 0, 180"),
        (samples, (80, 100, 120), "3 x 4 x H x W"),
        (samples[:, :3], (80, 100), "2 x 4 x H x W"),
        (samples, (80e-6, 100e-6), "100 MHz is 1e8"),
    ):
        save(changed, mhz)
        assert cause in run("export", "a.npz", "-o", "out", status=1)
    np.savez("a.npz", correlations=samples, frequencies_hz=[8e7, 1e8])
    assert "needs its lens" in run("export", "a.npz", "-o", "out", status=1)


@pytest.mark.slow
def test_the_simulator_writes_them_and_glare_goes_before_unwrapping(run):
    spec = "sim:warehouse,mhz=80+100,glare=0.08,frames=1"
    run("capture", "--source", spec, "-o", "a.npz")
    glare = Glare((0.009, 0.0296, 0.0323, 0.0078), 90e6, (640, 480))
    Path("glare.json").write_text(json.dumps(glare.to_json()))
    run("export", "a.npz", "--model", "none", "-o", "raw.npz")
    run("export", "a.npz", "--model", "none", "--glare", "glare.json", "-o", "clear.npz")
    truth_mm = read_all("sim:warehouse,frames=1")[1][0].truth_mm
    raw, clear = (
        np.mean(np.abs(np.load(name)["depth_mm"] - truth_mm) < 0.01 * truth_mm)
        for name in ("raw.npz", "clear.npz")
    )
    assert 1 - clear < 0.068 < 1 - raw  # the corners lie beyond the range, in both


def test_capturing_raw_phases_ignores_no_option(run):
    command = "capture", "--source", "sim:carton,mhz=80", "-o", "a.npz"
    for option in (["--unmirror"], ["--calibration", "aligned"], ["--compression", "lz4"]):
        assert f"{option[0]} does not apply" in run(*command, "--frames", 1, *option, status=2)
    assert "takes raw phases" in run("capture", "--source", "sim:frames=1", "-o", "a.npz", status=2)
    assert not list(Path().iterdir())
    run(*command, "--frames", 2, "--json", "a.json")
    assert json.loads(Path("a.json").read_text())["frames_written"] == 2
    assert len(np.load("a.npz")["correlations"]) == 2
