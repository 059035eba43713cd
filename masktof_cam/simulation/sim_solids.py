"""The simulator's scenes of true solids, seen through a lens like a Helios's."""

from __future__ import annotations

import copy
import dataclasses
from typing import Iterator

import numpy as np

from masktof_cam.optics.lens import Intrinsics
from masktof_cam.simulation import real_lens
from masktof_cam.simulation.sim_scenes import HEIGHT, POSITIONS, WIDTH
from masktof_cam.simulation.solid_scenes import draw_solids, sample_slopes
from masktof_cam.simulation.solids import Surfaces

SCENES = ("warehouse", "bin", "carton")
LENS = Intrinsics(526.0, 526.0, 319.5, 239.5, (-0.225, 0.122, 0.0, 0.0, -0.063))
CAMERA = real_lens.Camera(blur_px=0.6)
_SAMPLES = 2
#: The parts of a lens's glare, and their sigmas in pixels. A fit has other sigmas on purpose.
_GLARE = ((0.3, 4.0), (0.45, 13.0), (0.25, 35.0))
#: A ball swings through each scene: its depth, radius and reach to either side.
_BALLS_MM = {"warehouse": (1500, 130, 250), "bin": (700, 35, 110)}


def camera_with(glare_share: float) -> real_lens.Camera:
    tails = tuple((glare_share * part, sigma_px) for part, sigma_px in _GLARE if glare_share)
    return dataclasses.replace(CAMERA, tails=tails)


def surfaces_by_position(name: str, seed: int) -> Iterator[Surfaces]:
    """As a ball moves. The carton is still, and the seed chooses the view of it."""
    slopes = sample_slopes(LENS, WIDTH, HEIGHT, _SAMPLES)
    if name == "carton":
        yield from [draw_solids(name, slopes, _SAMPLES, seed).surfaces()] * POSITIONS
        return
    still, (depth_mm, radius_mm, reach_mm) = draw_solids(name, slopes, _SAMPLES), _BALLS_MM[name]
    for position in range(POSITIONS):
        canvas, swing = copy.copy(still), -np.cos(np.pi * position / (POSITIONS - 1))
        canvas.solid("ball", (reach_mm * swing, -radius_mm, depth_mm), [radius_mm] * 3, 0.5)
        yield canvas.surfaces()


def along_the_rays(surfaces: Surfaces) -> Surfaces:
    """With distances in place of depths, as raw phases measure those."""
    lengths = np.sqrt(1 + np.square(sample_slopes(LENS, WIDTH, HEIGHT, _SAMPLES)).sum(0))
    return dataclasses.replace(surfaces, depth_mm=surfaces.depth_mm * lengths)
