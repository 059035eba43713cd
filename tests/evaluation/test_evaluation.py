import cv2
import numpy as np
import pytest

from masktof_cam.evaluation import peer_filters, protocol
from masktof_cam.evaluation.capture_metrics import score_capture
from masktof_cam.evaluation.metrics import score
from masktof_cam.evaluation.real_lens_metrics import score_real_lens
from masktof_cam.formats.images import read_image
from masktof_cam.formats.model_files import load_model
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.pose import Pose
from tests import scenes


def step(*middle_mm):
    return np.tile(np.array([500] * 5 + list(middle_mm) + [900] * 5, np.float32), (5, 1))


def test_the_wrong_surface_is_an_error_but_only_mid_air_is_flying():
    scores = score(step(900, 700, 0), step(500, 500, 900))
    assert scores.flying_percent == pytest.approx(
        100 / 12
    ) and scores.over_15mm_percent == pytest.approx(200 / 12)
    assert scores.mae_mm == pytest.approx(600 / 12) and scores.kept_percent == pytest.approx(
        1200 / 13
    )


def test_a_real_lens_pixel_may_lie_on_any_surface_that_it_sees():
    samples_mm = np.stack([step(500, 500, 900), step(500, 900, 900)])
    raw_mm, confidence = step(500, 700, 900), np.full((5, 13), 0.9)
    raw = score_real_lens(raw_mm, raw_mm, samples_mm)
    assert (raw.flying_percent, raw.harmed_percent) == pytest.approx((100 / 13, 0))
    assert score_real_lens(step(500, 900, 900), raw_mm, samples_mm).mae_mm == 0
    spread = score_real_lens(step(900, 900, 900), raw_mm, samples_mm, confidence)
    assert (spread.flying_percent, spread.harmed_percent) == pytest.approx((0, 100 / 13))
    assert spread.calibration_error == pytest.approx(12 / 13 - 0.9)


def test_a_capture_is_scored_by_its_own_noise_and_by_what_moved():
    plane_mm = 1 / (1e-3 + 1e-6 * np.indices((90, 90))[1])
    raw_mm = (plane_mm + np.random.default_rng(0).normal(0, 2, (4, 90, 90))).astype(np.float32)
    scores = score_capture(raw_mm, raw_mm)
    assert (scores.flatness_mm, scores.noise_mm) == pytest.approx((2, 2), rel=0.05)
    assert scores.flicker_percent == scores.settled_moved == scores.strays == 0
    spoiled_mm = raw_mm.copy()
    spoiled_mm[-1, 2, 2] += 600
    scores = score_capture(spoiled_mm, raw_mm)
    assert scores.settled_moved == 1 and scores.flicker_percent == pytest.approx(100 / 16200)
    assert score_capture(spoiled_mm, spoiled_mm).strays == 1


def test_the_scale_in_a_pfm_header_is_not_applied(tmp_path):
    path = tmp_path / "disp0.pfm"
    path.write_bytes(b"Pf\n2 2\n-0.003922\n" + np.array([1, 2, 30, 40], "<f4").tobytes())
    assert read_image(path).tolist() == [[30, 40], [1, 2]]


def test_each_peer_filter_deletes_what_its_rule_says():
    depth_mm, rays = step(700), Intrinsics(500, 500, 5, 2).rays(11, 5)
    for kept, deleted in (
        (peer_filters.jump_filter(depth_mm), [4, 5, 6]),
        (peer_filters.ray_angle_filter(depth_mm, rays), [4, 5, 6]),
        (peer_filters.freenect2_filter(depth_mm, 1000 - depth_mm), [5]),
        (peer_filters.freenect2_filter(depth_mm, depth_mm * 0 + 300), []),
    ):
        assert np.flatnonzero(~kept[2]).tolist() == deleted


@pytest.mark.slow
def test_evaluate_needs_no_data(run, tmp_path):
    table = run(
        "evaluate", "--model", "fast", "--no-peers", "--min-confidence", 0.9, "--pictures", "p"
    )
    assert "sim-objects" in table and "fast, confidence 0.9" in table
    assert all(word in table for word in ("plane deg", "normals", "groove", "rim", "wild: left"))
    assert cv2.imread("p/sim-target.png").any()
    assert "holds no scene" in run("evaluate", "p", status=1)


@pytest.mark.slow
def test_the_registration_is_what_makes_a_shifted_mask_work():
    model, field, pose = load_model("quality"), scenes.disc_field(), Pose((3.3, 2.0))
    frame = protocol.expose(field, model.info.mask, pose)
    told, untold = (
        score(protocol.refine(frame, model, p).depth_mm, field.truth_mm) for p in (pose, Pose())
    )
    assert told.mae_mm < untold.mae_mm
