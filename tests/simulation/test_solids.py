import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam.evaluation.real_lens_metrics import score_real_lens
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.simulation import clutter, defects, real_lens
from masktof_cam.simulation.camera_ranges import CameraRanges
from masktof_cam.simulation.solid_scenes import sample_slopes
from masktof_cam.simulation.solids import Canvas, Surfaces
from tests.helpers import read_all

SLOPES = sample_slopes(Intrinsics(60, 60, 15.5, 15.5), 32, 32, 2)


@given(
    st.sampled_from(["box", "pipe", "ball"]),
    st.tuples(*[st.floats(-3, 3)] * 3),
    st.tuples(*[st.floats(40, 200)] * 3),
)
def test_every_hit_lies_on_the_solid(kind, turn_rad, half_mm):
    import cv2

    canvas = Canvas(SLOPES, 2)
    canvas.solid(kind, (30, -20, 1500), half_mm, 1.0, turn_rad)
    hit = canvas.depth_mm < 1e5
    points_mm = np.stack([*(SLOPES * canvas.depth_mm), canvas.depth_mm], -1)[hit] - (30, -20, 1500)
    own = np.abs(points_mm @ cv2.Rodrigues(np.array(turn_rad))[0] / half_mm)
    reach = {
        "box": own.max(1),
        "ball": np.linalg.norm(own, axis=1),
        "pipe": np.maximum(np.hypot(*own.T[:2]), own[:, 2]),
    }
    assert hit.sum() > 10 and reach[kind] == pytest.approx(1, abs=1e-3)


def test_noise_on_a_plain_wall_is_the_protocols():
    wall = Surfaces(np.full((200, 200), 3000, np.float32), np.full((200, 200), 0.5, np.float32), 2)
    depth_mm, amplitude = real_lens.expose(wall, real_lens.Camera(), np.random.default_rng(0))
    assert (depth_mm.mean(), depth_mm.std(), amplitude.mean()) == pytest.approx(
        (3000, 3.6, 1), rel=0.02
    )


@given(st.integers(0, 10**6))
def test_training_captures_are_finite_and_before_the_camera(seed):
    rng = np.random.default_rng(seed)
    capture = defects.random_capture(clutter.random_surfaces(rng, 32), CameraRanges(), rng)
    assert np.isfinite([capture.depth_mm, capture.amplitude]).all() and capture.depth_mm.min() >= 0
    assert 299 < capture.samples_mm.min() <= capture.samples_mm.max() < 30_000


def test_wrong_flying_and_harmed_are_told_apart():
    samples_mm = np.tile(np.float32([500, 500, 500, 900, 900]), (1, 1, 1))
    scores = score_real_lens(
        np.float32([[500, 507, 900, 700, 0]]), np.float32([[500, 500, 600, 800, 900]]), samples_mm
    )
    assert (
        scores.wrong_percent,
        scores.flying_percent,
        scores.harmed_percent,
        scores.kept_percent,
    ) == (75, 25, 25, 80)


@pytest.mark.slow
def test_the_simulator_has_solids_behind_a_distorting_lens():
    stream, (first, _, moved) = read_all("sim:warehouse,frames=3")
    assert stream.intrinsics.distortion[0] < -0.2 and first.truth_mm.max() > 5500
    assert (
        np.median(np.abs(first.depth_mm - first.truth_mm))
        < 10
        < (first.truth_mm != moved.truth_mm).sum()
    )


def test_wrong_turns_put_a_band_of_the_wall_a_whole_turn_short():
    depth_mm = np.float32(np.where(np.indices((96, 96))[1] < 48, 250, 1000))
    patch = Surfaces(depth_mm, np.sqrt(depth_mm / 4000), 3)
    ranges = CameraRanges((1, 1), (0.02, 0.02), (2500, 2500), (60, 60))  # 1075 before 4300 mm

    def bands(share):
        seeds = map(np.random.default_rng, range(100))
        captures = (defects.random_capture(patch, ranges, rng, None, share) for rng in seeds)
        is_short = [np.abs(each.depth_mm - (4300 - 2498)) < 100 for each in captures]
        return sum(each.mean(0).max() > 0.8 for each in is_short)

    assert bands(1) > 10 > 4 * bands(0)
