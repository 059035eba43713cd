"""Whole scenes of exact solids, for the simulator and for evaluation. No model trains on them."""

from __future__ import annotations

import numpy as np

from masktof_cam.optics.lens import Intrinsics
from masktof_cam.simulation.solids import Canvas, Surfaces

_ALONG_X, _ALONG_Y = (0, np.pi / 2, 0), (np.pi / 2, 0, 0)


def sample_slopes(lens: Intrinsics, width: int, height: int, samples: int) -> np.ndarray:
    """The rays of several samples to each pixel's side."""
    cx, cy = ((value + 0.5) * samples - 0.5 for value in (lens.cx, lens.cy))
    fine = Intrinsics(lens.fx * samples, lens.fy * samples, cx, cy, lens.distortion)
    return fine.rays(width * samples, height * samples).slopes


def _bin(canvas: Canvas, rng: np.random.Generator) -> None:
    canvas.plane((0, 0, 1150), (0.05, 0.1, -1), 0.35)
    canvas.solid("box", (0, 0, 960), (300, 220, 5), 0.4)
    for sign in (-1, 1):
        canvas.solid("box", (sign * 300, 0, 860), (5, 225, 100), 0.4)
        canvas.solid("box", (0, sign * 220, 860), (300, 5, 100), 0.4)
    for _ in range(45):
        kind = str(rng.choice(["box", "pipe", "ball"]))
        radius_mm = rng.uniform(8, 26)
        half_mm = {
            "box": rng.uniform(10, 45, 3).tolist(),
            "pipe": [radius_mm * 0.7, radius_mm * 0.7, rng.uniform(40, 90)],
            "ball": [radius_mm * 1.3] * 3,
        }[kind]
        centre_mm = rng.uniform((-245, -165, 830), (245, 165, 930)).tolist()
        canvas.solid(kind, centre_mm, half_mm, rng.uniform(0.2, 0.9), rng.normal(0, 1, 3).tolist())


def _warehouse(canvas: Canvas, rng: np.random.Generator) -> None:
    canvas.plane((0, 0, 6000), (0.05, 0, -1), 0.6)
    canvas.plane((0, 900, 0), (0, -1, -0.02), 0.45)
    for depth_mm, left_mm in ((2600, -1500), (4200, 300)):
        for x_mm in (left_mm, left_mm + 1200):
            for back_mm in (0, 600):
                canvas.solid("box", (x_mm, -400, depth_mm + back_mm), (25, 1300, 25), 0.5)
        for y_mm in (-900, -200, 500):
            canvas.solid("box", (left_mm + 600, y_mm, depth_mm + 300), (600, 20, 320), 0.4)
            for x_mm in left_mm + np.array([220, 600, 980]):
                half_mm = rng.uniform(90, 170, 3).tolist()
                centre_mm = x_mm, y_mm - 20 - half_mm[1], depth_mm + rng.uniform(150, 400)
                turn_rad = 0, rng.normal(0, 0.3), 0
                canvas.solid("box", centre_mm, half_mm, rng.uniform(0.3, 0.8), turn_rad)
    canvas.solid("pipe", (700, 500, 2300), (220, 220, 380), 0.5, _ALONG_Y)
    canvas.solid("pipe", (0, -1050, 3600), (45, 45, 3000), 0.7, _ALONG_X)
    canvas.solid("pipe", (80, 0, 1700), (12, 12, 900), 0.6, (np.pi / 2, 0.05, 0.05))
    canvas.solid("box", (-250, 700, 1900), (200, 160, 150), 0.6, (0, 0.6, 0))


def _carton(canvas: Canvas, rng: np.random.Generator) -> None:
    """A pale box, held before a dark wall."""
    wall_mm = rng.uniform(1300, 1700)
    canvas.plane((0, 0, wall_mm), (*rng.uniform(-0.25, 0.25, 2), -1), 0.2)
    centre_mm = *rng.uniform(-90, 90, 2), wall_mm * rng.uniform(0.6, 0.7)
    canvas.solid("box", centre_mm, (170, 120, 50), 0.8, rng.normal(0, (0.1, 0.1, 0.5)).tolist())


def _plate(canvas: Canvas, is_ribbed: bool) -> None:
    """Relief that grows from 4 to 25 mm high downwards, and from 12 to 28 px apart rightwards."""
    mm_per_px = 900 * float(np.diff(canvas.slopes[0, 0]).mean()) * canvas.samples_per_side
    height_px, width_px = (np.array(canvas.depth_mm.shape) / canvas.samples_per_side).tolist()

    def height_mm(x_mm: np.ndarray, y_mm: np.ndarray) -> np.ndarray:
        across = np.maximum(x_mm / mm_per_px / width_px + 0.5, -0.5)
        wave = np.sin(2 * np.pi * width_px / 16 * np.log1p(across * 16 / 12))
        if not is_ribbed:
            wave = wave * np.sin(2 * np.pi * y_mm / mm_per_px / 18)
        return (4 + 21 * np.clip(y_mm / mm_per_px / height_px + 0.5, 0, 1)) * wave / 2

    canvas.plane((0, 0, 900), (0.1, 0.15, -1), 0.5, height_mm)


def draw_solids(name: str, slopes: np.ndarray, samples: int, seed: int = 0) -> Canvas:
    """`bin`, `warehouse`, `carton`, `ribs` or `bumps`."""
    canvas = Canvas(slopes, samples)
    if name in ("ribs", "bumps"):
        _plate(canvas, name == "ribs")
    else:
        draw = {"bin": _bin, "warehouse": _warehouse, "carton": _carton}[name]
        draw(canvas, np.random.default_rng(seed))
    return canvas


def evaluation_scene(name: str, seed: int = 0) -> Surfaces:
    """At 320 x 240, with 3 x 3 samples a pixel."""
    slopes = sample_slopes(Intrinsics(380.0, 380.0, 159.5, 119.5), 320, 240, 3)
    return draw_solids(name, slopes, 3, seed).surfaces()
