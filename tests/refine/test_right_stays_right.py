"""Scenes on which a net that mends edges is tempted to spoil good points."""

import cv2
import numpy as np
import pytest

from masktof_cam import Frame
from masktof_cam.evaluation import protocol, real_lens_protocol
from masktof_cam.evaluation.real_lens_metrics import score_real_lens
from masktof_cam.evaluation.thin_things import Crests
from masktof_cam.formats.model_files import SHIPPED_MODELS, load_model
from masktof_cam.simulation.solid_scenes import evaluation_scene
from masktof_cam.simulation.solids import Surfaces

plain_models = pytest.mark.parametrize("name", ["open", "open-fast"])
ROWS, COLUMNS = np.indices((72, 96))


def refined_mm(name, depth_mm):
    return protocol.refine(Frame(depth_mm.astype(np.float32)), load_model(name)).depth_mm


@pytest.mark.slow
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
                most_percent = 0.145 if model.name == "fast" else 0.1
                assert scores.harmed_percent <= most_percent, (model.name, blur_px)


@plain_models
@pytest.mark.parametrize("ridge_mm", [0, 45])
def test_a_stray_goes_back_and_attracts_no_other_point(name, ridge_mm):
    rng = np.random.default_rng(0)
    wall_mm = 2900 - ridge_mm * np.exp(-0.5 * np.square((COLUMNS - 0.6 * ROWS - 25) / 1.8))
    depth_mm = wall_mm + rng.normal(0, 3, wall_mm.shape)
    depth_mm[range(6, 66, 10), [28, 70, 43, 15, 51, 80]] = 4600
    wanted_mm = np.where(depth_mm < 4000, depth_mm, wall_mm)
    result_mm = refined_mm(name, depth_mm)
    is_off = np.abs(result_mm - wanted_mm) >= np.where(depth_mm < 4000, 15, 50)
    # `open` flattens three points of the ridge beside a stray, but no further than the wall.
    assert is_off.sum() <= (4 if ridge_mm and name == "open" else 0)
    assert np.all(np.abs(result_mm[is_off] - 2900) < 15)


@pytest.mark.slow
@pytest.mark.parametrize("height_mm, least_share", [(-150, 0.85), (150, 0.085)])
def test_the_default_model_keeps_a_ridge_one_pixel_wide_and_some_of_a_groove(
    height_mm, least_share
):
    kept_shares = []
    for angle in np.radians([0, 25, 45, 100]):
        across_px = (COLUMNS - 48) * np.cos(angle) + (ROWS - 36) * np.sin(angle)
        cover = np.clip(1 - np.abs(across_px), 0, 1)
        depth_mm = np.random.default_rng(0).normal(5000 + height_mm * cover, 12)
        heights = (refined_mm("open", depth_mm) - 5000)[cover > 0.8] / height_mm
        kept_shares.append(np.mean(heights > 0.4))
    assert (min if height_mm < 0 else np.mean)(kept_shares) > least_share


@plain_models
def test_false_returns_do_not_fatten_an_object(name):
    rng = np.random.default_rng(0)
    is_object = np.hypot(ROWS - 36, COLUMNS - 48) < 20
    false_mm = rng.uniform(300, 8300, ROWS.shape)
    depth_mm = np.where(is_object, rng.normal(3100, 5, ROWS.shape), false_mm)
    before, after = (np.abs(d - 3100) < 50 for d in (depth_mm, refined_mm(name, depth_mm)))
    assert after[is_object].mean() > 0.99 and after.sum() < 1.029 * before.sum()


@plain_models
def test_a_wire_that_no_pixel_sees_alone_stays_and_is_doubted(name):
    rows, columns = np.indices((72 * 3, 96 * 3)) / 3
    is_wire = np.abs(columns - 0.3 * rows - 35) < 0.5
    albedo = np.where(is_wire, 0.2, 0.5).astype(np.float32)
    surfaces = Surfaces(np.where(is_wire, 1700, 2200).astype(np.float32), albedo, 3)
    raw = real_lens_protocol.expose(surfaces, 0.7)
    refined, crests = protocol.refine(raw, load_model(name)), Crests.find(raw.depth_mm)
    assert crests.pixels.sum() > 50 and crests.lost(refined.depth_mm).mean() < 0.05
    is_mixed = np.abs(refined.depth_mm - 1950) < 220
    assert (
        is_mixed.sum() > 50
        and np.mean(refined.confidence[is_mixed] < 0.5) > {"open": 0.85, "open-fast": 0.76}[name]
    )


@plain_models
def test_dark_print_that_reads_far_comes_out_flatter_than_after_a_median(name):
    is_dot = np.hypot(ROWS % 9 - 4, COLUMNS % 9 - 4) < 2.4
    ink = cv2.GaussianBlur(is_dot.astype(np.float32), (0, 0), 0.45)
    wall_mm, amplitude = 480 - 1.5 * np.abs(COLUMNS - 48), 1 - 0.9 * ink
    depth_mm = np.float32(np.random.default_rng(0).normal(wall_mm + 30 * ink, 0.8 / amplitude))
    off_mm = protocol.refine(Frame(depth_mm, amplitude), load_model(name)).depth_mm - wall_mm
    assert off_mm.std() < (cv2.medianBlur(depth_mm, 5) - wall_mm).std()
    assert np.mean(np.abs(off_mm[ink < 0.15]) > 8) < 0.01
