"""The plain models on real cameras, where there is no truth but much that must hold."""

import functools

import cv2
import numpy as np
import pytest

from masktof_cam import Frame, Refiner, StreamInfo
from masktof_cam.evaluation.capture_metrics import isolated_strays, score_capture
from masktof_cam.formats.model_files import load_model
from masktof_cam.refine.runtime import Session
from tests.helpers import read_all

HELIOS = ["arenaview-grey", "arenaview-sparse", "sdk-writer-offset", "sunlight", "two-outliers"]
STILL = ["board-1m", "board-5m", "chair"]
#: Each board's top edge, where the wall behind it is plain.
RIMS = {"board-1m": np.s_[66:84, 55:170], "board-5m": np.s_[99:111, 100:140]}
RIM_LIMITS = {
    ("open", "board-1m"): 0.015,
    ("open", "board-5m"): 0.18,
    ("open-fast", "board-1m"): 0.02,
    ("open-fast", "board-5m"): 0.1,
}

#: The lip along the whole outline of `board-1m`, over the raw frames'.
LIP_LIMITS = {"open": 0.038, "open-fast": 0.059}
#: The lamp's two legs in `board-5m`. They read 6 m, and the wall behind them 6.5 m.
LAMP_LEGS = np.s_[:, 101:109, 283:291:7]
MOST_THROWN = 2


@functools.lru_cache(maxsize=None)
def frames_of(data, capture):
    if capture in HELIOS:
        return read_all(data / f"captures/helios/{capture}.ply")[1]
    if capture == "kinect2":
        paths = [sorted((data / "captures/kinect2").glob(f"*_{k}.png")) for k in ("depth", "ir")]
        return [Frame(*(np.float32(cv2.imread(str(p), -1)) for p in pair)) for pair in zip(*paths)]
    folder = data / "captures/oyla" / capture
    pairs = zip(*(sorted((folder / kind).glob("*.png")) for kind in ("zmap_png", "ampl_png")))
    return [
        Frame(*(cv2.imread(str(path), -1)[::2, ::2].astype(np.float32) for path in pair), index=n)
        for n, pair in enumerate(pairs)
    ]


@pytest.fixture(params=["open", "open-fast"])
def name(request):
    return request.param


@pytest.fixture
def depths(data, name):
    """A capture's depths, refined and raw."""

    def refine(capture, temporal=False):
        frames = frames_of(data, capture)
        stream = StreamInfo(capture, *frames[0].depth_mm.shape[::-1])
        refiner = Refiner(stream, name, temporal=temporal)
        refined_mm = np.stack([refiner.refine(frame).depth_mm for frame in frames])
        return refined_mm, np.stack([frame.depth_mm for frame in frames])

    return refine


def both_scores(refined_mm, raw_mm):
    return score_capture(refined_mm, raw_mm), score_capture(raw_mm, raw_mm)


@pytest.mark.slow
def test_surfaces_stay_and_strays_go_back(depths, name):
    pairs = [both_scores(*depths(capture)) for capture in [*HELIOS, *STILL, "pallet-moving"]]
    assert sum(after.thrown for after, _ in pairs) <= MOST_THROWN
    left, strays = (sum(scores.strays for scores in side) for side in zip(*pairs))
    assert strays > 1000
    assert left / strays <= {"open": 0.012, "open-fast": 0.029}[name]


def test_among_a_kinects_wild_pixels_good_points_stay_and_strays_are_doubted(data, name):
    left_shares = []
    for frame in frames_of(data, "kinect2"):
        refined = Refiner(StreamInfo("kinect2", *frame.depth_mm.shape[::-1]), name).refine(frame)
        after, before = both_scores(refined.depth_mm[None], frame.depth_mm[None])
        assert after.thrown <= MOST_THROWN
        assert (refined.confidence[isolated_strays(refined.depth_mm)] < 0.5).all()
        left_shares.append(after.strays / before.strays)
    assert max(left_shares) <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize("temporal", [False, True])
def test_the_thin_things_of_a_real_room_stay(depths, name, temporal):
    refined_mm, raw_mm = depths("board-5m", temporal)
    after, before = both_scores(refined_mm, raw_mm)
    assert (
        after.thin_lost_share - before.thin_lost_share <= {"open": 0.013, "open-fast": 0.028}[name]
    )
    assert np.mean(refined_mm[LAMP_LEGS] < 6150) > {"open": 0.8, "open-fast": 0.75}[name]


def test_a_flat_board_gets_flatter_and_loses_its_lip(depths, name):
    after, before = both_scores(*depths("board-1m"))
    assert after.flatness_mm <= 0.6 * before.flatness_mm
    assert after.rim_ratio <= LIP_LIMITS[name]


@pytest.mark.slow
@pytest.mark.parametrize("capture", RIMS)
def test_the_rim_of_a_board_is_cleaned(depths, name, capture):
    refined_mm, raw_mm = (each[(slice(None), *RIMS[capture])] for each in depths(capture))
    wall_mm, board_mm = raw_mm[:, :1], raw_mm[:, -1:]
    left, flying = (
        np.sum((each > 0) & (np.abs(each - wall_mm) > 200) & (np.abs(each - board_mm) > 200))
        for each in (refined_mm, raw_mm)
    )
    assert flying > 250
    assert left / flying <= RIM_LIMITS[name, capture]


@pytest.mark.slow
@pytest.mark.parametrize("capture", STILL)
def test_temporal_steadies_still_scenes(depths, name, capture):
    refined_mm, raw_mm = depths(capture, temporal=True)
    after, before = both_scores(refined_mm, raw_mm)
    assert after.noise_mm <= 0.12 * before.noise_mm
    if capture == "board-5m":  # someone moves at its right edge, and is rightly followed
        assert after.flicker_percent <= 0.8 * before.flicker_percent
        after, before = both_scores(*(each[..., :260].copy() for each in (refined_mm, raw_mm)))
    assert after.flicker_percent <= {"open": 0.08, "open-fast": 0.19}[name] * before.flicker_percent


def test_temporal_leaves_no_trail_behind_a_moving_camera(depths):
    """A trail is a point far from all that this frame measured around it."""

    def trail_points(refined_mm, raw_mm):
        count, window = 0, np.ones((7, 7), np.uint8)
        for after, before in zip(refined_mm, raw_mm):
            nearest = cv2.erode(np.where(before > 0, before, 1e6).astype(np.float32), window)
            is_outside = (after < nearest - 150) | (after > cv2.dilate(before, window) + 150)
            count += np.sum(is_outside & (after > 0))
        return count

    steady_mm, raw_mm = depths("pallet-moving", temporal=True)
    smeared_mm = [np.median(raw_mm[max(0, n - 4) : n + 1], axis=0) for n in range(len(raw_mm))]
    assert trail_points(smeared_mm, raw_mm) / 50 > 48
    assert trail_points(steady_mm, raw_mm) <= 21


@pytest.mark.parametrize("capture", ["basler", "kinect2", "sunlight", "board-5m"])
def test_either_route_gives_what_onnx_runtime_alone_gives(data, name, capture):
    if capture == "basler":
        light = cv2.imread(str(data / "captures/basler/handover0_intensity.png"), -1)
        frame = Frame(np.load(data / "captures/basler/handover0_depth.npy"), light)
    else:
        frame = frames_of(data, capture)[0]
    height, width = frame.depth_mm.shape
    light = frame.depth_mm * 0 if frame.amplitude is None else frame.amplitude
    inputs = {
        key: np.pad(image, ((0, -height % 16), (0, -width % 16))).astype("f4")[None, None]
        for key, image in (("depth_mm", frame.depth_mm), ("amplitude", light))
    }
    alone_mm = Session(load_model(name).path, "cpu", {}, 1, False).run(inputs)[0][0, 0]
    for compile in (True, False):
        ours = Refiner(StreamInfo(capture, width, height), name, compile=compile).refine(frame)
        assert np.mean(np.abs(ours.depth_mm - alone_mm[:height, :width]) < 0.5) >= 0.998
