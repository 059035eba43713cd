"""The real-lens protocol: scenes at their true size, blurred by about a pixel."""

from __future__ import annotations

from pathlib import Path
from typing import Iterator, Sequence

import numpy as np

from masktof_cam.evaluation.real_lens_metrics import RealLensScores
from masktof_cam.evaluation.scenes import load_room
from masktof_cam.frame import Frame
from masktof_cam.optics.mask import Mask
from masktof_cam.simulation import real_lens
from masktof_cam.simulation.solid_scenes import evaluation_scene
from masktof_cam.simulation.solids import Surfaces

BLURS_PX = (0.45, 1.0)
#: These have no edges, so they count for harm alone and stay out of the summary.
PLATES = ("ribs", "bumps")


def scenes(folders: Sequence[tuple[str, Path]]) -> Iterator[tuple[str, Surfaces]]:
    """The Middlebury rooms among the folders, and the project's own solids."""
    for name, folder in folders:
        if (room := load_room(folder)) is not None:
            yield name, room
    for name in ("bin", "warehouse", *PLATES):
        yield name, evaluation_scene(name)


def expose(surfaces: Surfaces, blur_px: float, seed: int = 0) -> Frame:
    return Frame(
        *real_lens.expose(surfaces, real_lens.Camera(blur_px), np.random.default_rng(seed))
    )


def dimmed(frame: Frame, mask: Mask) -> Frame:
    """In focus, an aligned mask changes each pixel's light but not its mixture."""
    assert frame.amplitude is not None
    rows, columns = np.indices(frame.depth_mm.shape) % mask.tile_px
    throughput = mask.transmission.mean(axis=(0, 1), dtype=np.float32)[rows, columns]
    return Frame(frame.depth_mm, frame.amplitude * throughput)


def summarise(by_scene: Sequence[tuple[RealLensScores, RealLensScores]]) -> dict[str, float | None]:
    """From (method, raw) pairs: geometric means of the ratios, and plain means of the rest."""

    def mean_ratio(figure: str) -> float:
        ratios = []
        for scores, raw in by_scene:
            floor = 1e-6 if figure == "mae_mm" else 100 / raw.point_count  # one point
            ratios.append(max(getattr(scores, figure), floor) / max(getattr(raw, figure), floor))
        return float(np.exp(np.mean(np.log(ratios))))

    def mean(figure: str) -> float | None:
        values = [getattr(scores, figure) for scores, _ in by_scene]
        known = [value for value in values if value is not None]
        return float(np.mean(known)) if known else None

    return {
        "flying_ratio": mean_ratio("flying_percent"),
        "wrong_ratio": mean_ratio("wrong_percent"),
        "mae_ratio": mean_ratio("mae_mm"),
        **{
            figure: mean(figure)
            for figure in (
                "harmed_percent",
                "kept_percent",
                "calibration_error",
                "harmed_doubted_percent",
            )
        },
    }
