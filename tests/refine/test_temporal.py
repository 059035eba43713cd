import dataclasses

import numpy as np
import pytest

from masktof_cam import Frame, Refiner, StreamInfo
from masktof_cam.evaluation.real_lens_metrics import miss_mm, score_real_lens
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.refine.temporal import TemporalFilter
from masktof_cam.simulation import real_lens, solid_scenes
from tests import scenes
from tests.helpers import clouds

STREAM = StreamInfo("test", 160, 120)


def sequence(pan_px=0.0, ball_mm=0.0, recede_mm=0.0):
    """Frames of a bin, and their true samples."""
    for index in range(8):
        lens = Intrinsics(200, 200, 80 + pan_px * index, 60)
        canvas = solid_scenes.draw_solids("bin", solid_scenes.sample_slopes(lens, 160, 120, 2), 2)
        canvas.solid("ball", (-100 + ball_mm * index, 0, 600), [50] * 3, 0.5)
        canvas.depth_mm += recede_mm * index
        surfaces = canvas.surfaces()
        images = real_lens.expose(surfaces, real_lens.Camera(0.6), np.random.default_rng(index))
        yield Frame(*images, index=index), surfaces.by_pixel()


def refined(frames, temporal):
    refiner = Refiner(STREAM, "open-fast", temporal=temporal)
    return np.stack([refiner.refine(frame).depth_mm for frame in frames])


def off_surface_mm(depth_mm, samples_mm):
    """From a pixel's mean depth if it sees one surface, and otherwise from its closest sample."""
    mean_mm = samples_mm.mean(0)
    sees_one = np.ptp(samples_mm, axis=0) < 0.02 * mean_mm
    off_mm = np.where(sees_one, np.abs(depth_mm - mean_mm), miss_mm(depth_mm, samples_mm))
    return off_mm[depth_mm > 0].mean()


@pytest.mark.slow
def test_a_still_scene_stops_flickering_and_loses_its_noise():
    frames = [frame for frame, _ in sequence()]
    plain, steady = (np.abs(np.diff(refined(frames, t)[3:], axis=0)) for t in (False, True))
    assert (
        np.median(steady) < 0.3 * np.median(plain)
        and (steady > 30).sum() < 0.1 * (plain > 30).sum()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "motion", [{"pan_px": 0.5}, {"pan_px": 3}, {"ball_mm": 4}, {"ball_mm": 25}, {"recede_mm": 3}]
)
def test_motion_leaves_no_trail(motion):
    pairs = list(sequence(**motion))
    figures = []
    for temporal in (False, True):
        depths_mm = refined([frame for frame, _ in pairs], temporal)
        scores = [
            score_real_lens(d, frame.depth_mm, truth) for d, (frame, truth) in zip(depths_mm, pairs)
        ]
        off_mm = np.mean([off_surface_mm(d, truth) for d, (_, truth) in zip(depths_mm, pairs)])
        figures.append(np.mean([(s.wrong_percent, s.mae_mm, off_mm) for s in scores], axis=0))
    wrong_ratio, mae_ratio, off_ratio = figures[1] / figures[0]
    assert wrong_ratio <= 1.02 and off_ratio <= 1.001
    # On the bin's steep walls, the true depth of a pixel lies between its four samples. Noise
    # carries a point towards one of them, so taking the noise away raises the MAE a little.
    assert mae_ratio <= 1.04


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("motion", [{"pan_px": 3}, {"ball_mm": 25}])
def test_compiled_and_in_onnx_runtime_it_averages_alike(motion):
    filters = [TemporalFilter(STREAM.shape, may_compile) for may_compile in (True, False)]
    for frame, _ in sequence(**motion):
        images = frame.depth_mm[:115, :151].copy(), np.float32(frame.amplitude[:115, :151])
        compiled, plain = (each.steadied(frame, *images) for each in filters)
        assert np.isclose(compiled, plain, 1e-5).mean() > 0.999


def test_a_camera_that_warms_up_is_followed_and_still_averaged():
    rng, temporal = np.random.default_rng(0), TemporalFilter(STREAM.shape)
    for index in range(12):
        true_mm = 2000 + 6 * (index >= 10)
        depth_mm = np.float32(rng.normal(true_mm, 5, STREAM.shape))
        steady_mm, _ = temporal.steadied(Frame(depth_mm, index=index), depth_mm, None)
    assert abs(steady_mm.mean() - true_mm) < 0.5 and steady_mm.std() < 2


def test_the_noise_of_a_thin_dark_thing_is_not_taken_for_motion():
    rng, amplitude = np.random.default_rng(0), np.full((120, 160), 400, np.float32)
    amplitude[30:90, 79:82] = 20
    temporal = TemporalFilter(STREAM.shape)
    for index in range(8):
        depth_mm = np.float32(rng.normal(5000, 2000 / amplitude))
        steady_mm, _ = temporal.steadied(Frame(depth_mm, index=index), depth_mm, amplitude)
    assert steady_mm[30:90, 79:82].std() < 0.7 * depth_mm[30:90, 79:82].std()


def test_a_depth_that_nothing_near_it_measures_any_more_is_not_kept():
    rng, temporal = np.random.default_rng(0), TemporalFilter(STREAM.shape)
    for index, speck_mm in enumerate([1000, 1000, 1000, 3000]):
        depth_mm = np.float32(rng.normal(3000, 3, (120, 160)))
        depth_mm[60, 80] = speck_mm
        steady_mm, _ = temporal.steadied(Frame(depth_mm, index=index), depth_mm, None)
    assert steady_mm[60, 80] == 3000


@pytest.mark.slow
@pytest.mark.parametrize("gap", [{"missed_before": 1}, {"index": 5}, {"timestamp_ns": 5 * 10**9}])
def test_a_gap_resets_it(gap):
    first, second = (frame for (frame, _), _ in zip(sequence(), range(2)))
    alone = refined([second], False)[0]
    assert not np.array_equal(refined([first, second], True)[1], alone)
    assert np.array_equal(refined([first, dataclasses.replace(second, **gap)], True)[1], alone)


def test_a_new_input_resets_it_and_the_correction_is_from_each_frame(run, npz):
    second = scenes.save_npz("b.npz", *scenes.disc_image(seed=9)[:2])
    for name, flags in (("steady", ["--temporal"]), ("plain", []), ("raw", ["--model", "none"])):
        run("export-ply", npz, second, *flags, "-o", name)
    steady, plain, raw = map(clouds, ("steady", "plain", "raw"))
    assert [np.array_equal(a["z"], b["z"]) for a, b in zip(steady, plain)] == [
        True,
        False,
        False,
        True,
    ]
    assert np.allclose(steady[2]["z"] - steady[2]["scalar_correction_m"], raw[2]["z"], atol=1e-6)
