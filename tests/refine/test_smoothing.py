import numpy as np
import pytest

from masktof_cam import Frame, MaskTofError, Refiner, StreamInfo
from masktof_cam.evaluation import protocol, real_lens_protocol
from masktof_cam.evaluation.real_lens_metrics import score_real_lens
from masktof_cam.formats.model_files import SHIPPED_MODELS, load_model
from masktof_cam.refine import corners
from masktof_cam.simulation.solid_scenes import evaluation_scene
from tests.helpers import ROOT, clouds


@pytest.fixture(scope="module")
def bin_scene():
    surfaces = evaluation_scene("bin")
    return real_lens_protocol.expose(surfaces, 0.45), surfaces.by_pixel()


@pytest.mark.slow
@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("name", SHIPPED_MODELS)
def test_at_0_only_the_points_that_change_surface_change(bin_scene, name, compile):
    (raw, samples_mm), model = bin_scene, load_model(name)
    seen = real_lens_protocol.dimmed(raw, model.info.mask) if model.info.mask else raw
    none, half, full = (
        protocol.refine(seen, model, smoothing=share, compile=compile) for share in (0, 0.5, 1)
    )
    has_changed = none.depth_mm != raw.depth_mm
    assert has_changed.mean() < 0.1 and not none.correction_mm[~has_changed].any()
    assert (np.abs(none.correction_mm) > 0.006 * raw.depth_mm)[has_changed].all()
    off_halfway_mm = np.abs(half.depth_mm - (none.depth_mm + full.depth_mm) / 2)
    assert off_halfway_mm[2:-2].max() < 0.01  # the image's corners are smoothed a second time
    before, after = (
        score_real_lens(each.depth_mm, raw.depth_mm, samples_mm) for each in (raw, none)
    )
    assert after.flying_percent < 0.1 * before.flying_percent


@pytest.mark.parametrize("name", ["open", "open-fast"])
def test_at_0_a_noisy_wall_comes_out_bit_for_bit(name):
    depth_mm = np.random.default_rng(0).normal(900 + np.indices((96, 128))[1], 1).astype(np.float32)
    refined = protocol.refine(Frame(depth_mm), load_model(name), smoothing=0)
    assert refined.depth_mm.tobytes() == depth_mm.tobytes()


def test_the_flag(run, npz):
    for name, flags in (("raw", ["--model", "none"]), ("kept", ["--smoothing", 0]), ("full", [])):
        run("export-ply", npz, *flags, "-o", name)
    raw, kept, full = (clouds(name)[0]["z"] for name in ("raw", "kept", "full"))
    assert np.mean(full == raw) < 0.1 and 0.8 < np.mean(kept == raw) < 1
    assert "0<=x<=1" in run("export-ply", npz, "--smoothing", 2, "-o", "out", status=2)
    assert "needs a model" in run("live", "--smoothing", 0, "--model", "none", status=2)


@pytest.mark.parametrize("smoothing", [-0.1, 1.5, float("nan"), "0", None])
def test_a_setting_out_of_range_is_refused(smoothing):
    with pytest.raises(MaskTofError, match="from 0 to 1"):
        Refiner(StreamInfo("test", 32, 32), smoothing=smoothing)


@pytest.mark.parametrize("stored", ["version-1/open.onnx", "version-2/open-fast.onnx"])
def test_a_model_that_has_no_such_setting_is_refused(stored):
    with pytest.raises(MaskTofError, match="no smoothing to turn down"):
        Refiner(StreamInfo("test", 32, 32), ROOT / "tests/compatibility" / stored, smoothing=0)


@pytest.mark.parametrize("name", ["open", "open-fast"])
def test_the_images_corners_are_smoothed_unless_they_hold_a_hole_or_an_edge(name):
    wall_mm = 2000 / (1 + 0.002 * np.indices((48, 64)).sum(0))
    depth_mm = wall_mm.astype(np.float32)
    depth_mm[::47, ::63] += 4
    depth_mm[-3:, :3], depth_mm[-7:, -7:] = 1000, 0
    refined = protocol.refine(Frame(depth_mm), load_model(name))
    assert np.abs(refined.depth_mm - wall_mm)[0, ::63].max() < 1.5
    assert refined.depth_mm[-1, ::63] == pytest.approx([1000, 0], abs=0.01)
    assert np.allclose(refined.correction_mm, refined.depth_mm - depth_mm, atol=1e-3)


@pytest.mark.parametrize("shape", [(7, 7), (9, 8), (48, 65)])
@pytest.mark.parametrize("fault_mm", [0, 1000, np.inf])
def test_compiled_corners_are_those_of_numpy(shape, fault_mm):
    measured_mm = np.random.default_rng(0).normal(2000, 2, shape).astype(np.float32)
    if max(shape) > 7:
        measured_mm[-1, -1] = fault_mm
    compiled, plain = (np.stack([measured_mm, np.zeros(shape, np.float32)]) for _ in range(2))
    corners.smooth_corners(*compiled, 0.7, is_compiled=True)
    with np.errstate(invalid="ignore"):
        corners.smooth_corners(*plain, 0.7, is_compiled=False)
    assert np.allclose(compiled, plain, rtol=0, atol=2e-3)
    assert np.count_nonzero(compiled[1]) == (9 if max(shape) > 7 else 12)
