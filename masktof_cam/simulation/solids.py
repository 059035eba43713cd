"""A ray caster for planes, boxes, pipes and balls, in millimetres in the optical frame."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable, Sequence

import cv2
import numpy as np

#: A height towards the camera, from the x and y of points on a surface.
Relief = Callable[[np.ndarray, np.ndarray], np.ndarray]
_MISS_MM = np.float32(1e6)
_UPRIGHT = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Surfaces:
    """What several rays through each pixel meet; the images are that many times the sensor's."""

    depth_mm: np.ndarray
    albedo: np.ndarray  # shading included
    samples_per_side: int

    def by_pixel(self) -> np.ndarray:
        """The true depths, samples x H x W."""
        n = self.samples_per_side
        return np.stack([self.depth_mm[row::n, column::n] for row, column in np.ndindex(n, n)])


def _through_slab(origin: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where rays enter and leave -1 < coordinate < 1."""
    per_unit = 1 / np.where(np.abs(step) < 1e-12, np.float32(1e-12), step)
    return -origin * per_unit - np.abs(per_unit), -origin * per_unit + np.abs(per_unit)


def _through_ball(origin: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Likewise for the unit ball in however many coordinates are given."""
    speed = np.square(step).sum(0) + 1e-20
    closest = -(origin * step).sum(0) / speed
    inside = 1 - np.square(origin + closest * step).sum(0)
    half = np.where(inside > 0, np.sqrt(np.abs(inside) / speed), -_MISS_MM)
    return closest - half, closest + half


def _intersect(kind: str, origin: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distance to the unit solid, or a miss, and the unscaled normal there."""
    round_axes = {"box": 0, "pipe": 2, "ball": 3}[kind]
    parts = [_through_slab(origin[axis], step[axis]) for axis in range(round_axes, 3)]
    parts += [_through_ball(origin[:round_axes], step[:round_axes])] if round_axes else []
    enters = np.stack([part[0] for part in parts])
    enter, leave = enters.max(0), np.minimum.reduce([part[1] for part in parts])
    is_face = enters == enter
    normal = origin + np.where(enter < leave, enter, 0) * step
    normal[:round_axes] *= is_face[-1]
    normal[round_axes:] *= is_face[: 3 - round_axes]
    return np.where(enter < leave, enter, _MISS_MM), normal


class Canvas:
    """Solids are drawn in any order; the nearest wins."""

    def __init__(self, slopes: np.ndarray, samples_per_side: int, shading: float = 1.0) -> None:
        """`slopes` is x / z and y / z of every sample. `shading` is the power of the cosine."""
        self.slopes, self.samples_per_side, self._shading = slopes, samples_per_side, shading
        self._rays = np.concatenate([slopes, np.ones_like(slopes[:1])])
        self._inverse_lengths = 1 / np.sqrt(np.square(self._rays).sum(0))
        self._ranges = [
            (slopes[axis].min(axis), slopes[axis].max(axis)) for axis in (1, 0)
        ]  # of each row, and of each column
        self.depth_mm = np.full(slopes.shape[1:], _MISS_MM)
        self._albedo = np.zeros_like(self.depth_mm)

    def paint(
        self,
        depth_mm: np.ndarray,
        albedo: np.ndarray | float,
        cosine: np.ndarray | float = 1.0,
        window: tuple[slice, ...] = np.s_[:, :],
        relief: Relief | None = None,
    ) -> None:
        """Add a surface given by its depth in a window of the samples. `albedo` is of them all."""
        if relief is not None:
            x_mm, y_mm = self.slopes[(slice(None), *window)] * depth_mm
            height_mm = relief(x_mm, y_mm)
            slope_x = relief(x_mm + 0.5, y_mm) - height_mm
            slope_y = relief(x_mm, y_mm + 0.5) - height_mm
            cosine = cosine / np.sqrt(1 + 4 * (slope_x * slope_x + slope_y * slope_y))
            depth_mm = depth_mm - height_mm
        visible = (depth_mm < self.depth_mm[window]) & (depth_mm > 1)
        shade = np.maximum(cosine, np.float32(0.03)) ** np.float32(self._shading)
        albedo = albedo[window] if isinstance(albedo, np.ndarray) else albedo
        np.copyto(self.depth_mm[window], depth_mm, where=visible)
        np.copyto(self._albedo[window], albedo * shade, where=visible)

    def plane(
        self,
        point_mm: Sequence[float],
        normal: Sequence[float],
        albedo: np.ndarray | float,
        relief: Relief | None = None,
    ) -> None:
        unit = (np.array(normal) / np.linalg.norm(normal)).astype(np.float32)
        facing = np.tensordot(unit, self._rays, 1)
        depth_mm = np.float32(unit @ point_mm) / np.where(facing == 0, np.float32(1e-9), facing)
        depth_mm = np.clip(depth_mm, -_MISS_MM, 2 * _MISS_MM)
        self.paint(depth_mm, albedo, np.abs(facing) * self._inverse_lengths, relief=relief)

    def solid(
        self,
        kind: str,
        centre_mm: Sequence[float],
        half_size_mm: Sequence[float],
        albedo: np.ndarray | float,
        turn_rad: Sequence[float] = _UPRIGHT,
        relief: Relief | None = None,
    ) -> None:
        """A box, a ball, or a pipe along its third axis. `turn_rad` is a rotation vector."""
        centre, half = np.array(centre_mm, float), np.array(half_size_mm, float)
        turn = cv2.Rodrigues(np.array(turn_rad, float))[0]
        window = self._window(centre, np.abs(turn) @ half)
        rays = self._rays[(slice(None), *window)]
        if not rays.size:
            return
        to_unit = (turn.T / half[:, None]).astype(np.float32)
        step = np.tensordot(to_unit, rays, 1)
        # Rays start at the solid's own depth, or single precision would lose a thin one.
        origin = step * np.float32(centre[2]) - (to_unit @ centre).astype(np.float32)[:, None, None]
        distance_mm, normal = _intersect(kind, origin, step)
        length = np.sqrt(np.square(normal / half.astype(np.float32)[:, None, None]).sum(0)) + 1e-20
        cosine = np.abs((normal * step).sum(0)) / length * self._inverse_lengths[window]
        self.paint(distance_mm + np.float32(centre[2]), albedo, cosine, window, relief)

    def _window(self, centre_mm: np.ndarray, reach_mm: np.ndarray) -> tuple[slice, ...]:
        depths_mm = np.maximum(centre_mm[2] + np.array([-1, 1]) * reach_mm[2], 1)
        window = []
        for axis, (lowest, highest) in zip((1, 0), self._ranges):
            corners = (centre_mm[axis] + np.array([[-1], [1]]) * reach_mm[axis]) / depths_mm
            inside = np.flatnonzero((highest >= corners.min()) & (lowest <= corners.max()))
            window.append(slice(inside[0], inside[-1] + 1) if len(inside) else slice(0, 0))
        return tuple(window)

    def __copy__(self) -> Canvas:
        """Shares the rays, but not what is drawn."""
        twin = object.__new__(Canvas)
        vars(twin).update(vars(self), depth_mm=self.depth_mm.copy(), _albedo=self._albedo.copy())
        return twin

    def surfaces(self) -> Surfaces:
        return Surfaces(self.depth_mm.copy(), self._albedo.copy(), self.samples_per_side)
