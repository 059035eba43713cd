"""Scenes on which a net that mends edges is tempted to spoil good points."""

import numpy as np
import pytest

from masktof_cam import Frame
from masktof_cam.evaluation import protocol, real_lens_protocol
from masktof_cam.evaluation.real_lens_metrics import score_real_lens
from masktof_cam.formats.model_files import SHIPPED_MODELS, load_model
from masktof_cam.simulation.solid_scenes import evaluation_scene

plain_models = pytest.mark.parametrize("name", ["open", "open-fast"])
ROWS, COLUMNS = np.indices((72, 96))


def refined_mm(name, depth_mm):
    return protocol.refine(Frame(depth_mm.astype(np.float32)), load_model(name)).depth_mm


@pytest.mark.parametrize("plate", real_lens_protocol.PLATES)
def test_a_plate_keeps_its_relief_with_or_without_amplitude(plate):
    surfaces = evaluation_scene(plate)
    samples_mm = surfaces.by_pixel()
    for blur_px in real_lens_protocol.BLURS_PX:
        raw = real_lens_protocol.expose(surfaces, blur_px)
        for model in map(load_model, SHIPPED_MODELS):
            lit = real_lens_protocol.dimmed(raw, model.info.mask) if model.info.mask else raw
            for frame in (lit, Frame(raw.depth_mm)):
                scores = score_real_lens(
                    protocol.refine(frame, model).depth_mm, raw.depth_mm, samples_mm
                )
                assert scores.harmed_percent <= 0.1, (model.name, blur_px)


@plain_models
@pytest.mark.parametrize("ridge_mm", [0, 45])
def test_a_stray_goes_back_and_attracts_no_other_point(name, ridge_mm):
    rng = np.random.default_rng(0)
    wall_mm = 2900 - ridge_mm * np.exp(-0.5 * np.square((COLUMNS - 0.6 * ROWS - 25) / 1.8))
    depth_mm = wall_mm + rng.normal(0, 3, wall_mm.shape)
    depth_mm[range(6, 66, 10), [28, 70, 43, 15, 51, 80]] = 4600
    wanted_mm = np.where(depth_mm < 4000, depth_mm, wall_mm)
    assert (
        np.abs(refined_mm(name, depth_mm) - wanted_mm) < np.where(depth_mm < 4000, 15, 50)
    ).all()


@pytest.mark.parametrize("height_mm", [-150, 150])
@pytest.mark.parametrize("angle_deg", [0, 25, 45, 100])
def test_the_default_model_keeps_a_ridge_or_groove_one_pixel_wide(height_mm, angle_deg):
    angle = np.radians(angle_deg)
    cover = np.clip(1 - np.abs((COLUMNS - 48) * np.cos(angle) + (ROWS - 36) * np.sin(angle)), 0, 1)
    depth_mm = np.random.default_rng(0).normal(5000 + height_mm * cover, 12)
    kept_shares = (refined_mm("open", depth_mm) - 5000)[cover > 0.8] / height_mm
    assert np.mean(kept_shares > 0.4) > 0.85


@plain_models
def test_false_returns_do_not_fatten_an_object(name):
    rng = np.random.default_rng(0)
    is_object = np.hypot(ROWS - 36, COLUMNS - 48) < 20
    false_mm = rng.uniform(300, 8300, ROWS.shape)
    depth_mm = np.where(is_object, rng.normal(3100, 5, ROWS.shape), false_mm)
    before, after = (np.abs(d - 3100) < 50 for d in (depth_mm, refined_mm(name, depth_mm)))
    assert after[is_object].mean() > 0.99 and after.sum() < 1.02 * before.sum()
