"""The figures of the model card, on third-party scenes.

Each limit is 10 to 25 % beyond the measured figure, so that a retrained model passes. A figure
that is next to 0 varies by more than that from run to run, and has a small fixed limit instead.
"""

import functools
import json
import subprocess
import sys

import numpy as np
import pytest

from masktof_cam.evaluation import protocol
from masktof_cam.evaluation.metrics import score
from masktof_cam.evaluation.scenes import load_scene
from masktof_cam.formats.model_files import load_mask, load_model
from masktof_cam.optics.pose import Pose

pytestmark = [pytest.mark.extras, pytest.mark.xdist_group("report")]

#: The raw image, from an independent implementation: RMSE, MAE and flying %.
RAW_PAPER = {
    "cotton": (7.18, 1.27, 1.19),
    "backgammon": (35.39, 8.01, 6.87),
    "boxes": (16.77, 6.35, 11.24),
    "Motorcycle": (31.60, 9.82, 10.38),
    "Adirondack": (13.74, 3.04, 3.65),
    "Piano": (8.67, 2.47, 3.72),
}
#: The same for the real lens: flying %, wrong % and MAE.
RAW_REAL_LENS = {
    "Motorcycle, blur 0.45": (5.21, 9.36, 10.29),
    "Motorcycle, blur 1": (9.20, 16.56, 23.19),
    "Adirondack, blur 0.45": (3.26, 4.53, 5.29),
    "Adirondack, blur 1": (5.80, 8.91, 8.92),
    "Piano, blur 0.45": (3.94, 6.60, 5.08),
    "Piano, blur 1": (7.15, 12.49, 8.77),
}
#: Flying, MAE and RMSE ratios.
PAPER_LIMITS = {
    "quality": (0.027, 0.28, 0.44),
    "fast": (0.031, 0.47, 0.62),
    "open": (0.4, 0.86, 1.27),
    "open-fast": (0.55, 0.9, 1.28),
}
#: Flying, wrong and MAE ratios, harmed %, the calibration error of the worst scene, and the least
#: % of harmed points that are doubted.
REAL_LENS_LIMITS = {
    "open": (0.038, 0.195, 0.33, 0.21, 0.05, 75),
    "open-fast": (0.051, 0.285, 0.41, 0.38, 0.05, 64),
    "quality": (0.104, 0.285, 0.34, 0.36, 0.05, 65),
    "fast": (0.096, 0.39, 0.44, 0.78, 0.05, 66),
}
#: The most for plane, normals, rim and both wild figures, and the least for the groove.
SURFACE_LIMITS = {
    "open": (0.1, 0.019, 0.03, 0, 0.005, 0.74),
    "open-fast": (0.1, 0.048, 0.03, 0, 0.005, 0.59),
    "quality": (0.1, 0.03, 0.03, 5, 0.15, 0.69),
    "fast": (0.1, 0.045, 0.03, 0, 0.018, 0.55),
}
WIRE_LIMITS = {"open": 0.02, "open-fast": 0.03, "quality": 0.02, "fast": 0.19}
SLIGHTLY_OFF = Pose((3 + 1 / 9, -5), 0.02)
SNAPS = {"snap", "bilateral, then snap"}
PEERS = {"jump filter", "Open3D", "median", "bilateral", "RealSense", "DepthAI", *SNAPS}


@pytest.fixture(scope="module")
def report(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.json"
    command = [sys.executable, "-m", "masktof_cam", "evaluate", data / "scenes", "--json", path]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return json.loads(path.read_text())


def pick(figures, names):
    return [figures[name] for name in names.split()]


def test_the_raw_images_match_an_independent_implementation(report):
    for scene, reference in RAW_PAPER.items():
        raw = pick(report["scenes"][scene]["raw"], "rmse_mm mae_mm flying_percent")
        assert raw == pytest.approx(reference, rel=0.02), scene
    for scene, reference in RAW_REAL_LENS.items():
        raw = report["real_lens"]["scenes"][scene]["raw"]
        assert pick(raw, "flying_percent wrong_percent mae_mm") == pytest.approx(
            reference, rel=0.05
        ), scene


@pytest.mark.parametrize("model", PAPER_LIMITS)
def test_the_papers_protocol(report, model):
    figures = pick(report["summary"][model], "flying_ratio mae_ratio rmse_ratio")
    assert np.less_equal(figures, PAPER_LIMITS[model]).all(), figures
    for scene, by_method in report["scenes"].items():
        assert by_method[model]["mae_mm"] < by_method["raw"]["mae_mm"], scene
        assert by_method[model]["kept_percent"] == 100


@pytest.mark.parametrize("peer", ["jump filter", "Open3D"])
def test_with_as_many_points_deleted_open_beats_a_deleting_filter(report, peer):
    for scene, by_method in report["scenes"].items():
        ours, theirs = by_method[f"open, kept as {peer}"], by_method[peer]
        assert ours["kept_percent"] >= theirs["kept_percent"]
        assert ours["flying_percent"] < theirs["flying_percent"], scene


@pytest.mark.parametrize("model", REAL_LENS_LIMITS)
def test_the_real_lens_protocol(report, model):
    summary = report["real_lens"]["summary"]
    figures = pick(summary[model], "flying_ratio wrong_ratio mae_ratio harmed_percent")
    *limits, most_miscalibrated, least_doubted_percent = REAL_LENS_LIMITS[model]
    assert np.less_equal(figures, limits).all(), figures
    assert summary[model]["harmed_doubted_percent"] > least_doubted_percent
    assert set(summary) > PEERS
    for scene, by_method in report["real_lens"]["scenes"].items():
        assert by_method[model]["mae_mm"] < by_method["raw"]["mae_mm"], scene
        assert by_method[model]["calibration_error"] < most_miscalibrated, scene
        assert by_method[model]["kept_percent"] == 100


@pytest.mark.parametrize("model", SURFACE_LIMITS)
def test_surface_quality(report, model):
    surfaces, (*limits, least_groove) = report["surfaces"][model], SURFACE_LIMITS[model]
    figures = pick(surfaces, "plane_deg normals_ratio rim_ratio wild_spoilt wild_left_share")
    assert np.less_equal(figures, limits).all(), figures
    assert surfaces["groove_share"] >= least_groove


@pytest.mark.parametrize("model", WIRE_LIMITS)
def test_wires_stay(report, model):
    lost = {method: figures["thin_lost_share"] for method, figures in report["wires"].items()}
    assert lost[model] <= WIRE_LIMITS[model]
    assert set(lost) > PEERS and lost["raw"] == 0 and lost["bilateral, then snap"] > 0.5


@pytest.fixture(scope="module")
def ratios_at(data):
    """A model's flying, MAE and RMSE ratios at a registered pose."""
    fields = [load_scene(data / "scenes" / scene) for scene in RAW_PAPER]
    raws = [score(protocol.expose(field, None).depth_mm, field.truth_mm) for field in fields]

    @functools.lru_cache(maxsize=None)
    def measure(name, pose, mask_name="default"):
        model, mask = load_model(name), load_mask(mask_name)
        frames = (protocol.expose(field, mask, pose) for field in fields)
        scores = [
            score(protocol.refine(frame, model, pose, mask).depth_mm, field.truth_mm)
            for frame, field in zip(frames, fields)
        ]
        summary = protocol.summarise(list(zip(scores, raws)))
        return pick(summary, "flying_ratio mae_ratio rmse_ratio")

    return measure


def test_a_registered_mask_that_is_off_keeps_its_figures(ratios_at):
    assert np.less_equal(ratios_at("fast", SLIGHTLY_OFF)[:2], (0.042, 0.64)).all()
    by_hand = Pose((3.15, -5.1), 0.05, blur_px=0.1)
    assert np.less_equal(ratios_at("quality", by_hand), (0.1, 0.74, 0.97)).all()


def test_the_mixed_mask_beats_both_single_apertures(ratios_at):
    mixed, *singles = (ratios_at("quality", Pose(), m) for m in ("mixed", "disc:5", "square:3"))
    assert np.less_equal(mixed, (0.022, 0.245, 0.38)).all()
    assert all(mixed[0] < 1.1 * single[0] and mixed[1] < 0.97 * single[1] for single in singles)
