"""A board before a far wall, where a band of the wall along the edge reads a whole turn short."""

import numpy as np
import pytest

from masktof_cam import Frame, Refiner, StreamInfo
from masktof_cam.optics.phases import phase_range_mm
from masktof_cam.simulation import real_lens
from masktof_cam.simulation.solids import Surfaces

MOST_LEFT = {"open": 0.022, "open-fast": 0.06}


def banded_edge(rng):
    """The frame, and the board's and the wall's depth."""
    near_mm = rng.uniform(600, 2000)
    far_mm = near_mm * rng.uniform(2.5, 10)
    range_mm = far_mm / rng.uniform(1.05, 2.9)
    rows, columns = np.mgrid[-96:96, -96:96]
    is_near = rows > columns * np.tan(rng.normal(0, 0.3))
    depth_mm = np.float32(np.where(is_near, near_mm, far_mm))
    light = np.where(is_near, np.exp(rng.uniform(0, 2.5)), 1)
    albedo = np.float32(0.5 * light * np.square(depth_mm / np.median(depth_mm)))
    camera = real_lens.Camera(
        rng.uniform(0.4, 0.9),
        phase_range_mm(1e6) / range_mm * 1e6,
        tails=((rng.uniform(0, 0.12), 2),),
    )
    mixture = real_lens.mix(Surfaces(depth_mm, albedo, 3), camera)
    near_share = (far_mm - mixture.mean_depth_mm) / (far_mm - near_mm)
    follows_near = near_share > 0.03 * 13 ** rng.random()
    guide_mm = np.where(follows_near, max(near_mm, range_mm / 2), far_mm)
    images = real_lens.measure(mixture, camera, rng.standard_normal((2, 64, 64)), guide_mm)
    return Frame(*map(np.float32, images)), near_mm, far_mm


@pytest.mark.slow
@pytest.mark.parametrize("name", MOST_LEFT)
def test_the_band_goes_back_to_a_surface(name):
    refiner, rng, counts = Refiner(StreamInfo("edge", 64, 64), name), np.random.default_rng(1), []
    for frame, *surfaces_mm in (banded_edge(rng) for _ in range(200)):
        depths_mm = np.stack([frame.depth_mm, refiner.refine(frame).depth_mm])
        is_off = np.all([np.abs(depths_mm / each - 1) > 0.055 for each in surfaces_mm], 0)
        counts.append((is_off & (depths_mm > 0)).sum((1, 2)))
    raw, left = np.sum(counts, 0)
    assert raw > 15_000 and left / raw <= MOST_LEFT[name]
