import json

import cv2
import numpy as np
import pytest

from masktof_cam.evaluation import peer_filters, protocol
from masktof_cam.evaluation.metrics import score
from masktof_cam.evaluation.scenes import load_scene
from masktof_cam.formats.model_files import load_model
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.pose import Pose
from tests import scenes

#: RMSE, MAE and flying % of the raw open aperture, from an independent implementation.
REFERENCE = {
    "cotton": (7.18, 1.27, 1.19),
    "backgammon": (35.39, 8.01, 6.87),
    "boxes": (16.77, 6.35, 11.24),
    "Motorcycle": (41.19, 13.01, 12.44),
    "Adirondack": (24.19, 4.72, 3.89),
    "Piano": (14.93, 3.79, 4.93),
}
TARGETS = {"quality": (0.10, 0.45, 0.57), "fast": (0.20, 0.60, 0.80), "open": (0.25, 0.85, 1.10)}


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


def test_each_peer_filter_deletes_what_its_rule_says():
    depth_mm, rays = step(700), Intrinsics(500, 500, 5, 2).rays(11, 5)
    for kept, deleted in (
        (peer_filters.jump_filter(depth_mm), [4, 5, 6]),
        (peer_filters.ray_angle_filter(depth_mm, rays), [4, 5, 6]),
        (peer_filters.freenect2_filter(depth_mm, 1000 - depth_mm), [5]),
        (peer_filters.freenect2_filter(depth_mm, depth_mm * 0 + 300), []),
    ):
        assert np.flatnonzero(~kept[2]).tolist() == deleted


def test_evaluate_needs_no_data(run, tmp_path):
    table = run(
        "evaluate", "--model", "fast", "--no-peers", "--min-confidence", 0.9, "--pictures", "p"
    )
    assert "sim-objects" in table and "fast, confidence 0.9" in table
    assert cv2.imread("p/sim-target.png").any()
    assert "holds no scene" in run("evaluate", "p", status=1)


@pytest.mark.extras
def test_the_shipped_models_meet_their_targets(run, data, tmp_path):
    run("evaluate", data / "scenes", "--json", "r.json")
    report = json.loads((tmp_path / "r.json").read_text())
    for scene, reference in REFERENCE.items():
        by_method = report["scenes"][scene]
        raw = by_method["raw"]
        assert (raw["rmse_mm"], raw["mae_mm"], raw["flying_percent"]) == pytest.approx(
            reference, rel=0.02
        )
        assert all(
            by_method[m]["mae_mm"] < raw["mae_mm"] and by_method[m]["kept_percent"] == 100
            for m in TARGETS
        )
        for peer in ("jump filter", "Open3D"):
            ours, theirs = by_method[f"open, kept as {peer}"], by_method[peer]
            assert ours["kept_percent"] >= theirs["kept_percent"]
            assert ours["flying_percent"] < theirs["flying_percent"], (scene, peer)
    for model, limits in TARGETS.items():
        ratios = [
            report["summary"][model][f"{figure}_ratio"] for figure in ("flying", "mae", "rmse")
        ]
        assert np.less_equal(ratios, limits).all(), (model, ratios)


@pytest.mark.extras
def test_a_registered_misalignment_costs_the_default_model_at_most_a_quarter(data):
    model, rises = load_model("fast"), []
    for scene in REFERENCE:
        field = load_scene(data / "scenes" / scene)
        aligned, moved = (
            score(
                protocol.refine(
                    protocol.expose(field, model.info.mask, pose), model, pose
                ).depth_mm,
                field.truth_mm,
            )
            for pose in (Pose(), Pose((3 + 1 / 9, -5), 0.02))
        )
        rises.append((moved, aligned))
    assert protocol.summarise(rises)["flying_ratio"] <= 1.25


def test_the_registration_is_what_makes_a_shifted_mask_work():
    model, field, pose = load_model("quality"), scenes.disc_field(), Pose((3.3, 2.0))
    frame = protocol.expose(field, model.info.mask, pose)
    told, untold = (
        score(protocol.refine(frame, model, p).depth_mm, field.truth_mm) for p in (pose, Pose())
    )
    assert told.mae_mm < untold.mae_mm
