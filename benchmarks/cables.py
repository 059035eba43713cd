"""The thinnest dark cable that stays, by its distance: python -m benchmarks.cables [PICTURE.png]"""

from __future__ import annotations

import sys
from pathlib import Path

import cv2
import numpy as np

from masktof_cam import Frame, Refiner, StreamInfo
from masktof_cam.evaluation.smoothing_peers import bilateral_then_snap
from masktof_cam.formats.images import write_png
from masktof_cam.formats.pictures import heat_map, sheet
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.simulation import real_lens
from masktof_cam.simulation.solid_scenes import sample_slopes
from masktof_cam.simulation.solids import Canvas

#: The middle of a Helios's image.
_SIDE_PX, _SAMPLES, _LENS = 96, 8, Intrinsics(526.0, 526.0, 47.5, 47.5)
_DISTANCES_MM, _DIAMETERS_MM = (1000, 2000, 4000), (1, 2, 3, 5, 8, 12, 20, 30, 50)
_GAP_MM, _CABLE_ALBEDO, _WALL_ALBEDO = 500, 0.15, 0.5
#: A row holds the cable if a point stands this far before the wall. Nine rows in ten must.
_CLEAR_MM, _LEAST_SHARE = 100, 0.9
_FRAMES = 12


def _results_mm(distance_mm: float, diameter_mm: float) -> dict[str, np.ndarray]:
    canvas = Canvas(sample_slopes(_LENS, _SIDE_PX, _SIDE_PX, _SAMPLES), _SAMPLES)
    canvas.plane((0, 0, distance_mm + _GAP_MM), (0, 0, -1), _WALL_ALBEDO)
    half_mm = diameter_mm / 2, diameter_mm / 2, distance_mm
    canvas.solid("pipe", (0, 0, distance_mm), half_mm, _CABLE_ALBEDO, (np.pi / 2, 0.15, 0.15))
    rng, camera, surfaces = np.random.default_rng(0), real_lens.Camera(), canvas.surfaces()
    mixture = real_lens.mix(surfaces, camera)
    noises = rng.standard_normal((_FRAMES, 2, _SIDE_PX, _SIDE_PX), np.float32)
    frames = [Frame(*real_lens.measure(mixture, camera, each), n) for n, each in enumerate(noises)]
    stream, raw_mm = StreamInfo("cable", _SIDE_PX, _SIDE_PX), frames[-1].depth_mm
    large, small = (Refiner(stream, name).refine(frames[-1]) for name in ("open", "open-fast"))
    *_, steady = map(Refiner(stream, "open-fast", temporal=True).refine, frames)
    return {
        "raw": raw_mm,
        "open": large.depth_mm,
        "open-fast": small.depth_mm,
        "open-fast --temporal": steady.depth_mm,
        "open-fast --min-confidence 0.5": small.depth_mm * (small.confidence >= 0.5),
        "bilateral, then snap": bilateral_then_snap(raw_mm[None])[0],
    }


def main(picture: Path | None) -> None:
    lost: dict[tuple[str, float], float] = {}  # the thickest that does not stay
    for distance_mm in _DISTANCES_MM:
        for diameter_mm in _DIAMETERS_MM:
            for name, depth_mm in _results_mm(distance_mm, diameter_mm).items():
                is_clear = (depth_mm > 0) & (depth_mm < distance_mm + _GAP_MM - _CLEAR_MM)
                lost.setdefault((name, distance_mm), 0)
                if is_clear.any(1).mean() < _LEAST_SHARE:
                    lost[name, distance_mm] = diameter_mm
    print("| Method | " + " | ".join(f"At {mm / 1000:g} m" for mm in _DISTANCES_MM) + " |")
    for name in dict.fromkeys(name for name, _ in lost):
        stay = [
            next((d for d in _DIAMETERS_MM if d > lost[name, mm]), None) for mm in _DISTANCES_MM
        ]
        print(f"| {name} | " + " | ".join(f"{mm} mm" if mm else "none" for mm in stay) + " |")
    if picture:
        panels = []
        for name, depth_mm in _results_mm(2000, 8).items():
            panel = heat_map(depth_mm, 1900, 2600, cv2.COLORMAP_TURBO) * (depth_mm > 0)[..., None]
            panels.append((name, panel.repeat(3, 0).repeat(3, 1)))
        write_png(picture, sheet(panels, 3), overwrite=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
