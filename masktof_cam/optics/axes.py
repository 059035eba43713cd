"""Between the optical frame and a cloud's own axes.

Axes such as ("z", "-x", "-y") say what the cloud's x, y and z are in the optical frame.
"""

from __future__ import annotations

from typing import Sequence

import numpy as np


def from_optical(optical: Sequence[np.ndarray], axes: Sequence[str]) -> list[np.ndarray]:
    planes = [optical["xyz".index(axis[-1])] for axis in axes]
    return [-plane if axis[0] == "-" else plane for axis, plane in zip(axes, planes)]


def to_optical(own: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """From 3 x ... coordinates."""
    places = [[axis[-1] for axis in axes].index(name) for name in "xyz"]
    return np.stack([-own[place] if axes[place][0] == "-" else own[place] for place in places])


def plausible_axes(points: np.ndarray) -> list[tuple[str, ...]]:
    """Those in which 3 x N points lie within a lens's view, likeliest first."""
    found: list[tuple[str, ...]] = []
    for axes in (
        ("x", "y", "z"),
        ("x", "-y", "-z"),  # OpenGL's
        ("z", "-x", "-y"),  # a ROS body frame
        ("x", "z", "-y"),
        ("-z", "x", "-y"),
        ("x", "-z", "y"),
    ):
        x, y, z = to_optical(points, axes)
        if z.size and np.mean((z > 0) & (np.maximum(np.abs(x), np.abs(y)) < 4 * z)) > 0.7:
            found.append(axes)
    return found
