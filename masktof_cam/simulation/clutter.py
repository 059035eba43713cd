"""Procedural training patches of true solids, rough and grazing surfaces, and thin clutter."""

from __future__ import annotations

import cv2
import numpy as np

from masktof_cam.simulation import shapes
from masktof_cam.simulation.shapes import Rng, log_uniform
from masktof_cam.simulation.solids import Canvas, Relief, Surfaces

_BACK_MM = 1000.0  # patches are given their size later
_STYLES = {"mixed": 0.3, "pile": 0.2, "rack": 0.21, "plate": 0.12, "board": 0.17}
_ENGRAVED_SHARE = 0.15  # of the walls that would be flat
_WIRED_SHARE = 0.3  # of the patches


class _Studio:
    """A patch of a camera's view, and random things to put in it."""

    def __init__(self, rng: Rng, side_px: int) -> None:
        self._rng, self._side_px = rng, side_px
        samples = 3 if rng.random() < 0.6 else 2
        self._size, self._focal_px = side_px * samples, log_uniform(rng, 220, 800)
        steps = (np.arange(self._size) - self._size / 2) / (samples * self._focal_px)
        self._centre = rng.uniform(-0.45, 0.45, 2)
        slopes = np.stack(np.meshgrid(steps + self._centre[0], steps + self._centre[1]))
        shading = rng.choice([0.0, 0.4, 1.0], p=[0.3, 0.15, 0.55])
        self.canvas = Canvas(slopes.astype(np.float32), samples, shading)
        self._is_plain = rng.random() < 0.35
        self._is_one_material = rng.random() < 0.12
        self._texture = shapes.random_texture(rng, self._size)

    def _albedo(self) -> np.ndarray | float:
        rng = self._rng
        if self._is_one_material:
            return 0.5
        if self._is_plain:
            return float(rng.uniform(0.15, 0.9))
        if rng.random() < 0.3:
            self._texture = shapes.random_texture(rng, self._size)
        texture = np.roll(self._texture, 1, 0) + np.float32(rng.normal(0, 0.25))
        return np.clip(texture, 0, 1) * 0.75 + np.float32(rng.choice([0.04, 0.15, 0.2]))

    def _point_mm(self, depth_mm: float, spread: float = 0.6) -> list[float]:
        slopes = (
            self._centre + self._rng.uniform(-1, 1, 2) * spread * self._side_px / self._focal_px
        )
        return [*(slopes * depth_mm), depth_mm]

    def _relief(self, depth_mm: float) -> Relief:
        """Ribs or bumps, up to as high as they are wide."""
        rng = self._rng
        period_mm = log_uniform(rng, 7, 45) * depth_mm / self._focal_px
        height_mm = period_mm * (
            rng.uniform(0.1, 1.3) if rng.random() < 0.7 else rng.uniform(0, 0.2)
        )
        angle = rng.uniform(0, np.pi) if rng.random() < 0.6 else rng.integers(2) * np.pi / 2
        cos, sin = (float(2 * np.pi / period_mm * part(angle)) for part in (np.cos, np.sin))
        kind, stretch = rng.choice(5, p=[0.35, 0.25, 0.1, 0.1, 0.2]), log_uniform(rng, 0.6, 1.6)

        if rng.random() < 0.25:
            return self._ridges(depth_mm, angle, rng.uniform(0.006, 0.022), (1, 2.8))
        if rng.random() < 0.25:
            return self._ridges(depth_mm, angle, rng.uniform(0.015, 0.04), (0.4, 1))

        def height(x_mm: np.ndarray, y_mm: np.ndarray) -> np.ndarray:
            along, across = x_mm * cos + y_mm * sin, (y_mm * cos - x_mm * sin) * stretch
            wave = np.sin(along)
            if kind == 1:
                wave *= np.sin(across)
            elif kind == 2:
                wave = 2 * np.abs(np.sin(along / 2)) - 1
            elif kind == 3:
                wave = np.arcsin(wave) * (2 / np.pi)
            elif kind == 4:
                wave = (wave + np.sin(across + np.sin(along * 0.61)) * np.cos(along * 0.37)) * 0.7
            return wave * np.float32(height_mm / 2)

        return height

    def _ridges(
        self, depth_mm: float, angle: float, height_share: float, sigmas_px: tuple[float, float]
    ) -> Relief:
        """Welds, seams and grooves, straight or in rings, which look like blurred wires."""
        rng, mm_per_px = self._rng, depth_mm / self._focal_px
        apart_mm = log_uniform(rng, 10, 45) * mm_per_px
        width_mm = log_uniform(rng, *sigmas_px) * mm_per_px
        height_mm = depth_mm * height_share * float(rng.choice([1, -1]))
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        middle_mm = self._point_mm(depth_mm, 1.5) if rng.random() < 0.35 else None

        def height(x_mm: np.ndarray, y_mm: np.ndarray) -> np.ndarray:
            if middle_mm is None:
                along_mm = x_mm * cos + y_mm * sin
            else:
                along_mm = np.hypot(x_mm - float(middle_mm[0]), y_mm - float(middle_mm[1]))
            across_mm = along_mm % apart_mm - apart_mm / 2
            return height_mm * np.exp(-0.5 * np.minimum(np.square(across_mm / width_mm), 50))

        return height

    def _engraving(self, depth_mm: float) -> Relief:
        """Lines only a few times as deep as a camera's noise."""
        rng = self._rng
        angle = rng.uniform(0, np.pi) if rng.random() < 0.6 else rng.integers(2) * np.pi / 2
        return self._ridges(depth_mm, angle, log_uniform(rng, 0.002, 0.007), (1, 2.8))

    def wall(self, is_rough: bool) -> None:
        rng, point_mm = self._rng, self._point_mm(_BACK_MM, 0)
        normal = np.array([*rng.normal(0, rng.choice([0.1, 0.35, 0.6]), 2).clip(-0.8, 0.8), -1])
        relief = self._relief(_BACK_MM) if is_rough else None
        if rng.random() < (0.25 if is_rough else _ENGRAVED_SHARE):
            relief = self._engraving(_BACK_MM)
        self.canvas.plane(point_mm, normal.tolist(), self._albedo(), relief)
        if self.canvas.depth_mm.max() > 2.5 * _BACK_MM:
            self.canvas.plane((0, 0, 2.5 * _BACK_MM), (0, 0, -1), self._albedo())

    def floor(self, depth_mm: float) -> None:
        """A plane at 3 to 35 degrees to the line of sight."""
        rng, point_mm = self._rng, self._point_mm(depth_mm, 0.3)
        ray = np.array(point_mm) / np.linalg.norm(point_mm)
        angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.4 else rng.normal(0, 0.1)
        across = np.cross(ray, [np.cos(angle), np.sin(angle), 0])
        normal = across / np.linalg.norm(across) + ray * log_uniform(rng, 0.08, 0.7)
        self.canvas.plane(point_mm, normal.tolist(), self._albedo())

    def solid(self, depth_mm: float, size_px: float, is_upright: bool, thin_share: float) -> None:
        rng = self._rng
        kind = str(rng.choice(["box", "pipe", "ball"], p=[0.47, 0.35, 0.18]))
        half_px = size_px * np.exp(rng.normal(0, 0.45 if kind == "box" else 0.1, 3))
        if kind == "pipe":
            half_px *= 0.5, 0.5, log_uniform(rng, 0.7, 8)
        if kind != "ball" and rng.random() < thin_share:
            half_px[:2], half_px[2] = log_uniform(rng, 0.5, 5), log_uniform(rng, 15, 120)
        elif kind == "box" and rng.random() < 0.2:
            half_px[rng.integers(3)] = log_uniform(rng, 0.5, 4)
        turn_rad = rng.normal(0, 1.3, 3)
        if is_upright:
            turn_rad = np.roll([np.pi / 2, 0, 0], rng.integers(2)) + rng.normal(0, 0.12, 3) * (
                rng.random() < 0.75
            )
        half_mm = np.minimum(half_px / self._focal_px, 0.3) * depth_mm
        relief = self._relief(depth_mm) if size_px > 10 and rng.random() < 0.15 else None
        if size_px > 10 and rng.random() < 0.1:
            relief = self._engraving(depth_mm)
        centre_mm = self._point_mm(depth_mm)
        self.canvas.solid(
            kind, centre_mm, half_mm.tolist(), self._albedo(), turn_rad.tolist(), relief
        )

    def sheet(self, depth_mm: float, thin_share: float) -> None:
        """A bent cut-out: leaves, cloth, cables and meshes."""
        outline = shapes.random_outline(self._rng, self._size, thin_share)
        surface_mm = depth_mm * np.exp(
            -shapes.random_relief(self._rng, outline).clip(-0.4, 0.4) * 0.6
        )
        self.canvas.paint(np.where(outline, surface_mm, 1e6).astype(np.float32), self._albedo())

    def wires(self) -> None:
        """A cable, or a few side by side as legs and railings are. They may sag and lean."""
        rng, samples = self._rng, self.canvas.samples_per_side
        angle = rng.uniform(0, np.pi)
        if rng.random() < 0.4:
            angle = rng.integers(2) * np.pi / 2 + rng.normal(0, 0.08)
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        steps_px = np.arange(self._size, dtype=np.float32) / samples
        x_px, y_px = (steps_px - float(rng.uniform(4, self._side_px - 4)) for _ in range(2))
        along_px = x_px * cos + y_px[:, None] * sin
        across_px = y_px[:, None] * cos - x_px * sin - along_px**2 * float(rng.normal(0, 0.003))
        count, pitch_px = (1 if rng.random() < 0.75 else rng.integers(2, 5)), rng.uniform(3.5, 12)
        across_px -= np.rint(across_px / pitch_px).clip(0, count - 1) * pitch_px
        is_hit = np.abs(across_px) < log_uniform(rng, 0.25, 1.8)
        is_hit &= np.abs(along_px) < log_uniform(rng, 5, 90)
        if not is_hit.any():
            return
        behind_mm = float(np.median(self.canvas.depth_mm[is_hit]))
        depth_mm = behind_mm / (1 + log_uniform(rng, 0.04, 1.8))
        surface_mm = depth_mm * (1 + along_px * float(rng.normal(0, 0.001)))
        self.canvas.paint(
            np.where(is_hit, surface_mm, np.float32(1e6)), log_uniform(rng, 0.03, 0.9)
        )


def random_surfaces(rng: Rng, side_px: int) -> Surfaces:
    studio, style = _Studio(rng, side_px), rng.choice(list(_STYLES), p=list(_STYLES.values()))
    studio.wall(is_rough=rng.random() < (0.85 if style == "plate" else 0.12))
    depth_ratio = {
        "pile": log_uniform(rng, 0.04, 0.35),
        "rack": log_uniform(rng, 0.2, 3),
        "board": log_uniform(rng, 1.5, 9),
    }.get(style, log_uniform(rng, 0.05, 2))

    def depth_mm() -> float:
        return _BACK_MM / (1 + depth_ratio * rng.uniform(0.6 if style == "board" else 0, 1))

    while style in ("mixed", "rack", "pile") and rng.random() < 0.33:
        studio.floor(depth_mm())
    most = {"mixed": 10, "pile": 22, "rack": 12, "plate": 1.3, "board": 3}[style]
    thin_share, sheet_share = rng.choice([0, 0.15, 0.5]), rng.choice([0, 0.3, 0.7])
    for _ in range(int(log_uniform(rng, most / 5, most))):
        if style == "mixed" and rng.random() < sheet_share:
            studio.sheet(depth_mm(), thin_share)
        else:
            size_px = log_uniform(rng, *{"pile": (3, 18), "board": (12, 40)}.get(style, (4, 35)))
            is_upright = rng.random() < (0.85 if style in ("rack", "board") else 0.25)
            studio.solid(depth_mm(), size_px, is_upright, thin_share * (style != "board"))
    if style == "board" and studio.canvas.depth_mm.min() > _BACK_MM / 2:
        studio.solid(depth_mm(), 20, True, 0)
    for _ in range(rng.integers(1, 5) if rng.random() < _WIRED_SHARE and style != "board" else 0):
        studio.wires()
    surfaces = studio.canvas.surfaces()
    albedo = surfaces.albedo
    if rng.random() < 0.3:  # as in a photograph, whose edges are softer than the geometry's
        albedo = cv2.GaussianBlur(albedo, (0, 0), rng.uniform(0.5, 1.3))
    nearest_mm = _BACK_MM / 10
    return Surfaces(np.maximum(surfaces.depth_mm, nearest_mm), albedo, surfaces.samples_per_side)
