import dataclasses
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam import Frame, MaskTofError, Refiner, StreamInfo
from masktof_cam.evaluation import protocol
from masktof_cam.evaluation.metrics import score
from masktof_cam.formats.mask_patterns import pattern_mask
from masktof_cam.formats.model_files import SHIPPED_MODELS, load_model, models_folder
from masktof_cam.optics.pose import Pose
from masktof_cam.optics.registration import Registration
from masktof_cam.refine import graph
from masktof_cam.sinks.cloud import frame_xy_mm
from tests import scenes
from tests.helpers import ROOT


def refiner(name, shape=(120, 160)):
    return Refiner(
        StreamInfo("test", *shape[::-1], registration=None if "open" in name else Registration()),
        name,
    )


def exposed(name, shape=(120, 160)):
    return protocol.expose(scenes.disc_field(shape), load_model(name).info.mask)


@pytest.fixture(params=SHIPPED_MODELS)
def name(request):
    return request.param


@pytest.mark.slow
def test_flying_pixels_return_to_a_surface_and_none_is_deleted(name):
    truth_mm, frame = scenes.disc_field().truth_mm, exposed(name)
    refined = refiner(name).refine(frame)
    before, after = score(exposed("open").depth_mm, truth_mm), score(refined.depth_mm, truth_mm)
    assert after.flying_percent < 0.1 * before.flying_percent and after.mae_mm < before.mae_mm
    assert after.kept_percent == 100
    assert np.allclose(refined.depth_mm - refined.correction_mm, frame.depth_mm, atol=1e-3)
    assert 0 <= refined.confidence.min() < refined.confidence.max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (37, 53), (131, 67)])
def test_any_size_works(name, shape):
    refined = refiner(name, shape).refine(Frame(np.full(shape, 800, np.float32)))
    assert refined.depth_mm.shape == shape and np.abs(refined.depth_mm - 800).max() < 2


def test_holes_stay_holes_and_do_not_bend_their_neighbours(name):
    rng = np.random.default_rng(0)
    plane_mm = (6000 + np.indices((120, 160))[1] * 0.5).astype(np.float32)
    holes = rng.random(plane_mm.shape) < 0.3
    holes[40:70, 50:90] = True
    refined = refiner(name).refine(Frame(np.where(holes, np.nan, plane_mm)))
    assert np.array_equal(refined.valid, ~holes) and not refined.confidence[holes].any()
    assert np.abs(refined.depth_mm - plane_mm)[~holes].max() < 2.5
    assert not refiner(name).refine(Frame(plane_mm * 0, plane_mm * 0)).depth_mm.any()


@pytest.mark.slow
@pytest.mark.parametrize("gain, size", [(1e-6, 1), (1e6, 1), (1, 8), (1, 0.25)])
def test_neither_the_scale_of_amplitude_nor_of_depth_matters(name, gain, size):
    frame, net = exposed(name), refiner(name)
    changed = Frame(frame.depth_mm * np.float32(size), frame.amplitude * np.float32(gain))
    change_mm = net.refine(changed).correction_mm / size - net.refine(frame).correction_mm
    assert np.percentile(np.abs(change_mm), 99.5) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("lanes, band_pixels", [(2, 1 << 20), (1, 160 * 48)])
def test_seams_between_bands_change_next_to_nothing(name, lanes, band_pixels, monkeypatch):
    frame, model = exposed(name, (200, 160)), load_model(name)
    arguments = model, "cpu", (200, 160), model.info.mask and Registration(Pose((3.1, 1)))
    whole = graph.GraphBackend(*arguments, lanes=1).run(frame.depth_mm, frame.amplitude)
    monkeypatch.setattr(graph, "_MAX_BAND_PIXELS", band_pixels)
    banded = graph.GraphBackend(*arguments, lanes=lanes).run(frame.depth_mm, frame.amplitude)
    assert np.percentile(np.abs(whole.depth_mm - banded.depth_mm), 99.8) < 0.5


@given(st.integers(1, 256), st.integers(1, 256), st.integers(1, 4))
def test_bands_cover_every_row_once_with_their_context(rows, columns, lanes):
    height, width = 16 * rows, 16 * columns
    bands = graph._plan_bands(height, width, lanes)
    assert [row for own, _ in bands for row in own] == list(range(height))
    assert len({len(seen) for _, seen in bands}) == 1 and len(bands[0][1]) * width < 1.3 * 2**20
    for own, seen in bands:
        assert seen.start % 16 == 0 <= seen.start <= max(0, own.start - 16)
        assert min(height, own.stop + 16) <= seen.stop <= height


@pytest.mark.slow
@pytest.mark.parametrize("name", ["open", "quality"])
def test_a_frame_at_the_size_limit_refines_within_2_gb(name):
    script = (
        "import numpy as np; from masktof_cam import *;"
        "from masktof_cam.optics.registration import Registration;"
        "stream = StreamInfo('large', 4096, 4096, "
        f"registration={'None' if name == 'open' else 'Registration()'});"
        "depth_mm = np.full(stream.shape, 900, np.float32);"
        f"refined = Refiner(stream, '{name}').refine(Frame(depth_mm));"
        "print(refined.depth_mm.min(), "
        "open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    nearest_mm, peak_kb = map(
        float, subprocess.check_output([sys.executable, "-c", script]).split()
    )
    assert nearest_mm > 898 and peak_kb < 2e6


@pytest.mark.slow
@pytest.mark.parametrize("image", ["depth_mm", "amplitude"])
@pytest.mark.parametrize("value", [np.inf, -np.inf, np.nan, 3e38])
def test_one_value_that_is_no_number_spoils_nothing_else(name, image, value):
    frame, net = exposed(name), refiner(name)
    before = net.refine(frame).depth_mm
    getattr(frame, image)[5, 5] = value
    after = net.refine(frame)
    assert np.isfinite([after.depth_mm, after.correction_mm, after.confidence]).all()
    assert np.array_equal(after.depth_mm[60:], before[60:]) and after.valid[5, 5] == (
        image != "depth_mm"
    )


@pytest.mark.parametrize("factor", [2, 3])
def test_repeated_pixels_are_refined_at_their_true_size(factor):
    frame = exposed("open")
    large_mm, amplitude = (
        image.repeat(factor, 0).repeat(factor, 1) for image in (frame.depth_mm, frame.amplitude)
    )
    # As when distance is repeated, and then turned into z along each copy's own ray.
    large_mm[:, 1::factor] *= 1.0003
    with pytest.warns(UserWarning, match="true size, 160 x 120"):
        refined = refiner("open", large_mm.shape).refine(Frame(large_mm, amplitude))
    assert np.allclose(refined.depth_mm[::factor, ::factor], refiner("open").refine(frame).depth_mm)
    assert np.allclose(refined.depth_mm[:, 1::factor] / refined.depth_mm[:, ::factor], 1.0003)


@pytest.mark.parametrize("has_measured_xy", [False, True])
def test_a_point_moves_only_along_its_own_ray(has_measured_xy):
    stream = StreamInfo("test", 160, 120, scenes.SMALL_LENS.rays(160, 120, centre_z_mm=-12))
    frame = exposed("open")
    if has_measured_xy:
        frame = dataclasses.replace(frame, xy_mm=frame_xy_mm(frame, stream) + 3)
    refined = Refiner(stream).refine(frame)
    before, after = (frame_xy_mm(f, stream) / (f.depth_mm + 12) for f in (frame, refined))
    assert np.abs(refined.correction_mm).max() > 50 and np.allclose(before, after, atol=1e-5)


def test_pixels_outside_the_mask_pass_through_and_are_reported():
    half = Registration(covered_polygon_px=((0, 0), (79, 0), (79, 119), (0, 119)))
    with pytest.warns(UserWarning, match="50.0% of the pixels"):
        refined = Refiner(StreamInfo("test", 160, 120, registration=half)).refine(exposed("fast"))
    assert refined.correction_mm[:, :80].any()
    assert not refined.correction_mm[:, 80:].any() and not refined.confidence[:, 80:].any()


@pytest.mark.parametrize(
    "model, registration, cause",
    [
        ("fast", None, "`calibration`"),
        ("open", Registration(), "no mask"),
        (
            ROOT / "tests/compatibility/version-2/fast.onnx",
            Registration(mask=pattern_mask("disc:5", 8, np.random.default_rng(0))),
            "was trained for mask",
        ),
        ("best", None, "No model 'best'"),
        (__file__, None, "does not load"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(model, registration, cause):
    with pytest.raises(MaskTofError, match=cause):
        Refiner(StreamInfo("test", 32, 32, registration=registration), model)


def test_shipped_models_keep_to_their_budgets():
    assert sum(path.stat().st_size for path in models_folder().glob("*.onnx")) < 10e6
    for name, budget in {"fast": 1, "open-fast": 1, "quality": 6, "open": 4}.items():
        assert 0 < load_model(name).info.gflop_at_vga <= budget


@pytest.mark.slow
def test_a_jump_of_metres_among_holes_makes_no_new_flying_pixel(name):
    rng = np.random.default_rng(0)
    depth_mm = np.where(rng.random((120, 160)) < np.linspace(0, 1, 160), 6000, 900)
    depth_mm = (depth_mm * (rng.random(depth_mm.shape) > 0.4)).astype(np.float32)
    refined_mm = refiner(name).refine(Frame(depth_mm)).depth_mm[depth_mm > 0]
    assert np.minimum(np.abs(refined_mm - 900), np.abs(refined_mm - 6000)).max() <= 40
