"""Measuring a lens's glare, and removing it."""

import dataclasses
import json
import pickle
from pathlib import Path

import cv2
import numpy as np
import pytest
from click.testing import CliRunner

from masktof_cam import Frame, MaskTofError, MaskTofWarning, Refiner, clean, refine_depth
from masktof_cam.cli.main import main
from masktof_cam.evaluation.real_lens_metrics import limit_mm, miss_mm
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.refine.glare_removal import GlareRemover, load_glare
from masktof_cam.registration.glare_view import GlareView, heights_mm
from masktof_cam.simulation import real_lens, sim_solids
from masktof_cam.simulation.solid_scenes import draw_solids, sample_slopes
from tests.helpers import read_all

LENS = Intrinsics(263.0, 263.0, 159.5, 119.5)


def small_view(name, seed=0, glare=0.08, draw=None, light=lambda counts: counts):
    """Saves a capture of 320 x 240, and gives its true depths."""
    canvas = draw_solids(name, sample_slopes(LENS, 320, 240, 2), 2, seed)
    if draw:
        draw(canvas)
    surfaces, rng = canvas.surfaces(), np.random.default_rng(seed)
    clear, camera = sim_solids.camera_with(0), sim_solids.camera_with(glare)
    guide_mm, noise = real_lens.mix(surfaces, clear).mean_depth_mm, rng.normal(size=(2, 240, 320))
    depth_mm, amplitude = real_lens.measure(
        real_lens.mix(surfaces, camera), camera, noise, guide_mm
    )
    arrays = {"depth_mm": depth_mm, "amplitude": light(amplitude * 2000)}
    np.savez(f"{name}{seed}.npz", **arrays, intrinsics=dataclasses.astuple(LENS)[:4])
    return surfaces.by_pixel()


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The file of two views with 8 % of glare, and what the command printed."""
    folder = tmp_path_factory.mktemp("glare")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for seed in (1, 2):
            small_view("carton", seed)
        words = "calibrate-glare", "carton1.npz", "carton2.npz", "-o", "glare.json"
        result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return folder / "glare.json", result.output


def test_two_views_are_pooled_checked_and_drawn(fitted):
    path, output = fitted
    stored = json.loads(path.read_text())
    assert stored["format_version"] == 1 and stored["image_size"] == [320, 240]
    assert sum(stored["shares"]) == pytest.approx(0.08, abs=0.008)
    before_mm, _, left_out_mm = map(float, output.split("\ncarton2.npz")[-1].split()[:3])
    assert before_mm > 20 and left_out_mm < 1.5 and "could not be checked" not in output
    assert cv2.imread(str(path.with_suffix(".png"))).shape[0] > 2 * 240


def test_in_another_scene_few_more_points_are_wrong_than_with_no_glare(fitted, run):
    def wrong_points(share, **settings):
        truth_mm = small_view("warehouse", glare=share)
        stream, (frame,) = read_all("warehouse0.npz")
        depth_mm = Refiner(stream, **settings).refine(frame).depth_mm
        return np.sum((miss_mm(depth_mm, truth_mm) > limit_mm(truth_mm)) & frame.valid)

    clear, spoilt, mended = wrong_points(0), wrong_points(0.08), wrong_points(0.08, glare=fitted[0])
    assert spoilt > 3 * clear and mended < 1.2 * clear


def test_every_way_in_removes_it_also_with_no_model_and_with_holes(fitted, run):
    truth_mm, glare = small_view("carton", 3), fitted[0]
    arrays = dict(np.load("carton3.npz"))
    holes = np.random.default_rng(0).random((240, 320)) < 0.15
    arrays["depth_mm"][holes] = np.nan
    np.savez("a.npz", **arrays)
    run("export", "a.npz", "--model", "none", "--glare", glare, "-o", "export.npz")
    run("clean", "a.npz", "--glare", glare, "-o", "clean.npz")
    clean("a.npz", "python.npz", model="none", glare=glare, compile=False)
    results = [np.load(f"{name}.npz")["depth_mm"] for name in ("export", "clean", "python")]
    results.append(refine_depth(arrays["depth_mm"], arrays["amplitude"], glare=glare))
    assert np.mean(miss_mm(arrays["depth_mm"], truth_mm)[~holes] > 15) > 0.1
    for depth_mm in results:
        assert np.array_equal(depth_mm > 0, ~holes)
        assert np.mean(miss_mm(depth_mm, truth_mm)[~holes] > 15) < 0.02
    run("preview", "a.npz", "--model", "none", "--glare", glare, "-o", "a.png")
    run("live", "--source", "a.npz", "--glare", glare, "--temporal", "-o", "clouds")
    stream, (frame,) = read_all("a.npz")
    copy = pickle.loads(pickle.dumps(Refiner(stream, glare=glare)))
    assert np.allclose(copy.refine(frame).correction_mm, results[3] - frame.depth_mm, atol=1e-3)


def test_a_point_that_is_mostly_glare_is_doubted_and_never_thrown(fitted, run):
    small_view("carton", 1)
    stream, rng = read_all("carton1.npz")[0], np.random.default_rng(0)
    depth_mm, amplitude = rng.normal(1000, 3, (240, 320)), np.full((240, 320), 5000.0)
    dark = np.s_[100:140, 150:156]  # which reads the glare alone, with its noise
    depth_mm[dark], amplitude[dark] = rng.normal(1000, 15, (40, 6)), rng.normal(350, 30, (40, 6))
    result = GlareRemover(load_glare(fitted[0], stream), stream).refine(Frame(depth_mm, amplitude))
    assert np.abs(result.correction_mm).max() < 100
    assert result.confidence[dark].mean() < 0.25 and result.confidence[:60].min() == 1


def test_one_view_says_that_it_is_unchecked_and_no_glare_changes_nothing(run):
    small_view("carton", 1)
    assert "could not be checked" in run("calibrate-glare", "carton1.npz", "-o", "one.json")
    small_view("carton", 2, glare=0)
    assert "no halo" in run("calibrate-glare", "carton2.npz", "-o", "none.json")
    small_view("warehouse", glare=0)
    run("export", "warehouse0.npz", "--model", "none", "--glare", "none.json", "-o", "a.npz")
    assert np.abs(np.load("a.npz")["correction_mm"]).max() < 0.01


def _corner(canvas):
    canvas.plane((100, 0, 1500), (-1, 0, -0.8), 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, settings, cause",
    [
        ("carton", {"draw": _corner}, "backdrop is not flat"),
        ("ribs", {}, "no box stands"),
        ("carton", {"light": lambda counts: np.minimum(counts, 4095)}, "is clipped"),
        ("carton", {"light": lambda counts: np.uint8(counts**0.5)}, "has 8 bits"),
        ("carton", {"light": lambda counts: np.log(counts + 1)}, "is not linear"),
    ],
)
def test_a_view_that_would_mislead_is_refused(run, name, settings, cause):
    small_view(name, **settings)
    assert cause in run("calibrate-glare", f"{name}0.npz", "-o", "glare.json", status=1)
    assert [path.name for path in Path().iterdir()] == [f"{name}0.npz"]


def test_views_that_disagree_are_refused(run):
    small_view("carton", 1, glare=0.15)
    small_view("carton", 2, glare=0.01)
    output = run("calibrate-glare", "carton1.npz", "carton2.npz", "-o", "glare.json", status=1)
    assert "does not help" in output


def test_another_cameras_file_is_named(fitted, run, npz):
    assert "320 x 240 pixels" in run("export", npz, "--glare", fitted[0], "-o", "a", status=1)
    small_view("carton", 1)
    stream, (frame,) = read_all("carton1.npz")
    with pytest.warns(MaskTofWarning, match="whose fx is 263 px, not 300"):
        Refiner(dataclasses.replace(stream, intrinsics=(300, 300, 160, 120)), glare=fitted[0])
    Path("b.json").write_text(
        json.dumps({**json.loads(fitted[0].read_text()), "camera_serial": "7"})
    )
    with pytest.warns(MaskTofWarning, match="with camera 7, not 8"):
        refiner = Refiner(dataclasses.replace(stream, serial="8"), glare="b.json")
    with pytest.raises(MaskTofError, match="needs amplitude"):
        refiner.refine(Frame(frame.depth_mm))


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"format_version": 2}, "Upgrade"),
        ({"shares": [0.1, 0.1, "x", 0]}, "not a number"),
        ({"shares": [0.1]}, "count of shares"),
        ({"shares": 3}, "cannot be used"),
        ({"image_size": [320]}, "cannot be used"),
        ({"frequency_hz": 75}, "outside"),
    ],
)
def test_a_damaged_file_is_refused(fitted, run, npz, change, cause):
    Path("b.json").write_text(json.dumps({**json.loads(fitted[0].read_text()), **change}))
    assert cause in run("export", npz, "--glare", "b.json", "-o", "a", status=1)


def test_a_real_cartons_halo_shrinks_and_the_floor_is_not_dented(data, run):
    path = data / "captures/kinect2/carton.npz"
    run("calibrate-glare", path, "-o", "glare.json")
    stream, (raw,) = read_all(path)
    before, after = (Refiner(stream, glare=each).refine(raw) for each in (None, "glare.json"))
    view = GlareView.find("", raw.depth_mm, before.depth_mm, raw.amplitude, stream.rays)
    near = view.pixels[view.from_box_px < 25]
    was_mm, is_mm = (heights_mm(view, each.depth_mm).ravel()[near] for each in (before, after))
    assert np.mean(is_mm > 25) < 0.55 * np.mean(was_mm > 25) and np.mean(is_mm < -25) < 0.003
    np.savez("gamma.npz", **{**np.load(path), "amplitude": raw.amplitude**0.5 * 200})
    assert "not linear" in run("calibrate-glare", "gamma.npz", "-o", "b.json", status=1)


def test_a_board_before_a_rooms_corner_is_refused(data, run):
    folder = data / "captures/oyla/board-5m"
    flags = "--amplitude", folder / "ampl_png", "--depth-units", "mm", "-o", "glare.json"
    assert "Error" in run("calibrate-glare", folder / "zmap_png", *flags, status=1)
