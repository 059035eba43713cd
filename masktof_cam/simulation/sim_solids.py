"""The simulator's scenes of true solids, seen through a lens like a Helios's."""

from __future__ import annotations

import copy
from typing import Iterator

import numpy as np

from masktof_cam.optics.lens import Intrinsics
from masktof_cam.simulation import real_lens
from masktof_cam.simulation.sim_scenes import HEIGHT, POSITIONS, WIDTH
from masktof_cam.simulation.solid_scenes import draw_solids, sample_slopes

SCENES = ("warehouse", "bin")
LENS = Intrinsics(526.0, 526.0, 319.5, 239.5, (-0.225, 0.122, 0.0, 0.0, -0.063))
CAMERA = real_lens.Camera(blur_px=0.6)
_SAMPLES = 2
#: A ball swings through each scene: its depth, radius and reach to either side.
_BALLS_MM = {"warehouse": (1500, 130, 250), "bin": (700, 35, 110)}


def render_positions(name: str) -> Iterator[tuple[real_lens.Mixture, np.ndarray]]:
    """Each pixel's light and a true depth within it, as a ball moves."""
    still = draw_solids(name, sample_slopes(LENS, WIDTH, HEIGHT, _SAMPLES), _SAMPLES)
    depth_mm, radius_mm, reach_mm = _BALLS_MM[name]
    for position in range(POSITIONS):
        canvas, swing = copy.copy(still), -np.cos(np.pi * position / (POSITIONS - 1))
        canvas.solid("ball", (reach_mm * swing, -radius_mm, depth_mm), [radius_mm] * 3, 0.5)
        surfaces = canvas.surfaces()
        yield real_lens.mix(surfaces, CAMERA), surfaces.depth_mm[::_SAMPLES, ::_SAMPLES].copy()
