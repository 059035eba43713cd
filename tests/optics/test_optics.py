import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam import MaskTofError
from masktof_cam.formats.mask_patterns import pattern_mask
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.pose import Pose
from masktof_cam.simulation import layers as procedural
from masktof_cam.simulation import tof
from tests import scenes

MASK = pattern_mask("bernoulli:0.4", 4, np.random.default_rng(0))


def test_phasors_equal_the_literal_four_sample_model():
    field = scenes.disc_field((16, 16))
    apertures = np.tile(MASK.cells.reshape(81, 4, 4), (1, 4, 4))
    phase = 4 * np.pi * 100e6 * field.depth_mm[field.seen].astype(float) / 299_792_458e3
    c0, c1, c2, c3 = (
        (apertures * field.light[field.seen] * 20000 * (0.5 + np.cos(phase + psi) / np.pi)).mean(
            axis=0
        )
        for psi in np.arange(4) * np.pi / 2
    )
    expected_mm = np.arctan2(c3 - c1, c0 - c2) % (2 * np.pi) * 299_792_458e3 / (4 * np.pi * 100e6)
    depth_mm, _ = tof.measure(
        tof.mix_phasors(field, apertures), np.random.default_rng(0), noise_counts=0
    )
    assert np.allclose(depth_mm, expected_mm, atol=0.01)


@given(st.integers(-40, 40), st.integers(-40, 40), st.booleans(), st.booleans())
def test_registered_apertures_are_the_glass_moved_by_the_pose(cells_x, cells_y, mirrored, turned):
    pose = Pose((cells_x / 9, cells_y / 9), 180 * turned, mirrored=mirrored)
    expected = np.tile(MASK.glass, (2, 3))[:, :: -1 if mirrored else 1]
    expected = np.roll(expected[::-1, ::-1] if turned else expected, (cells_y, cells_x), (0, 1))
    found = np.stack(list(pose.apertures(MASK.glass, (8, 12)))).reshape(9, 9, 8, 12)
    assert np.allclose(found.transpose(2, 0, 3, 1).reshape(72, 108), expected, atol=0.02)


@pytest.mark.parametrize("spec, views", [("open", 81), ("disc:1", 1), ("disc:5", 13)])
def test_discs_open_the_papers_views(spec, views):
    assert (pattern_mask(spec, 2, np.random.default_rng(0)).cells.sum(axis=(0, 1)) == views).all()


@pytest.mark.parametrize("spec", ["gaussian", "barcode", "bernoulli"])
def test_random_patterns_vary_and_survive_json(spec):
    mask = pattern_mask(spec, 8, np.random.default_rng(0))
    assert mask.cells.sum(axis=(0, 1)).std() > 1
    assert np.array_equal(Mask.from_json(mask.to_json()).cells, mask.cells)


@pytest.mark.parametrize(
    "cells",
    [
        np.ones((9, 9, 4, 5)),
        np.ones((81, 4, 4)),
        np.full((9, 9, 2, 2), 0.5),
        np.zeros((9, 9, 2, 2)),
    ],
)
def test_a_malformed_mask_is_refused(cells):
    with pytest.raises(MaskTofError, match="A mask"):
        Mask(cells)


def test_procedural_scenes_span_the_conditions_that_cameras_meet():
    rng = np.random.default_rng(0)
    patches = [procedural.random_patch(rng) for _ in range(20)]
    shots = [procedural.stage(patch, rng) for patch in patches * 30]
    truths = [shot.field.truth_mm for shot in shots]
    assert (
        min(truth.min() for truth in truths) < 250 and max(truth.max() for truth in truths) > 7000
    )
    assert any(np.ptp(t) > tof.phase_range_mm(s.frequency_hz) / 2 for t, s in zip(truths, shots))
    assert min(s.noise_counts for s in shots) < 1.5 and max(s.noise_counts for s in shots) > 20
    assert len({shot.frequency_hz for shot in shots}) > 4 and any(
        p.has_subpixel_edges for p in patches
    )
