"""The simulator's scenes: moving objects, a flat wall, and a flat target before a wall."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from masktof_cam.optics.lens import Intrinsics
from masktof_cam.simulation.lightfield import LightField, warp_light_field

WIDTH, HEIGHT = 640, 480
#: The Helios Flex's 59 degree field of view.
LENS = Intrinsics(565.0, 565.0, 319.5, 239.5)
SCENES = ("objects", "wall", "target")
#: Everything that moves stays well inside this window, so only it is rendered again.
MOVING_WINDOW = np.s_[56:216, 216:440]
POSITIONS = 12
_FOCUS_MM = 720.0
_DISPARITY_PX_MM = 2200.0  # pixels per view, times millimetres


@dataclass(frozen=True)
class Scene:
    depth_mm: np.ndarray  # along the optical axis
    albedo: np.ndarray

    def light_field(self, window: tuple[slice, slice] = np.s_[:, :]) -> LightField:
        """As the phase sees it: distances along the rays, with light falling off."""
        depth_mm, lengths = self.depth_mm[window], ray_lengths()[window]
        distance_mm = depth_mm * lengths
        light = self.albedo[window] * np.square(_FOCUS_MM / distance_mm) / lengths
        return warp_light_field(
            distance_mm, light, _DISPARITY_PX_MM * (1 / depth_mm - 1 / _FOCUS_MM)
        )


def _pixel_grid() -> tuple[np.ndarray, np.ndarray]:
    return np.arange(WIDTH, dtype=np.float32)[None, :], np.arange(HEIGHT, dtype=np.float32)[:, None]


def ray_lengths() -> np.ndarray:
    """Distance along each pixel's ray per unit of depth."""
    x, y = _pixel_grid()
    return np.sqrt(1 + np.square((x - LENS.cx) / LENS.fx) + np.square((y - LENS.cy) / LENS.fy))


def _place(
    scene: Scene, outline: np.ndarray, depth_mm: np.ndarray | float, albedo: np.ndarray | float
) -> None:
    visible = outline & (depth_mm < scene.depth_mm)
    np.copyto(scene.depth_mm, depth_mm, where=visible)
    np.copyto(scene.albedo, albedo, where=visible)


def _bulge(squared_radius: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(1 - squared_radius, 0))


def draw_scene(name: str, position: int = 0) -> Scene:
    """One of `SCENES`. Only `objects` depends on `position`, 0 to POSITIONS - 1."""
    x, y = _pixel_grid()
    scene = Scene(
        np.full((HEIGHT, WIDTH), 1050, np.float32), 0.8 + 0.05 * np.sin(x / 37) * np.cos(y / 53)
    )
    if name == "target":
        across, down = (x - 320) + 0.1 * (y - 240), (y - 240) - 0.1 * (x - 320)
        # A plain edge is too easy to rank methods by, so one side is a comb that grows finer.
        is_slot = (down > 40) & (np.sin(np.exp((across + 130) / 130) * 13) > 0)
        _place(scene, (np.abs(across) < 130) & (np.abs(down) < 100) & ~is_slot, 620.0, 0.45)
    if name != "objects":
        return scene
    _place(scene, np.hypot(x - 90, y - 70) < 26, 1049.0, 0.001)  # too dark to measure
    _place(scene, y > 380, 1050 * 140 / np.maximum(y - 240, 1), 0.5)  # the floor
    box = (np.abs(x - 130) < 75) & (np.abs(y - 320 - 0.1 * (x - 130)) < 95)
    _place(scene, box, 1 / (1 / 680 - (x - 130) * 1.8e-6), 0.45 + 0.15 * (np.sin(x / 6) > 0))
    across_can = np.square((x - 540) / 48)
    _place(
        scene,
        (across_can < 1) & (np.abs(y - 310) < 130),
        690 - 55 * _bulge(across_can),
        0.2 + 0.4 * _bulge(across_can),
    )
    fence = (np.abs(x - 345) < 95) & (np.abs(y - 345) < 85)
    _place(scene, fence & (((x + 0.05 * y) % 30 < 6) | (y % 60 < 5)), 780.0, 0.6)
    _place(scene, np.abs(y - 18 - 0.00025 * np.square(x - 320)) < 2, 820.0, 0.7)  # a cable
    swing = -np.cos(np.pi * position / (POSITIONS - 1))
    ball = (np.square(x - 328 - 44 * swing) + np.square(y - 140 + 8 * swing * swing)) / 46**2
    _place(scene, ball < 1, 600 - 48 * _bulge(ball), 0.15 + 0.35 * _bulge(ball))
    return scene
