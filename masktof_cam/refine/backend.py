"""What a `Refiner` needs of each way to run a model."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np


class Refined(NamedTuple):
    """New H x W images."""

    depth_mm: np.ndarray
    correction_mm: np.ndarray
    confidence: np.ndarray | None = None  # the paper's nets give none


class Backend(Protocol):
    """For frames of one size, from one thread at a time."""

    #: Seconds that the last frame spent on the host and in the net.
    stage_seconds: tuple[float, float]

    def run(self, depth_mm: np.ndarray, amplitude: np.ndarray | None) -> Refined: ...
