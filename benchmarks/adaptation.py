"""Scores models on one camera of your choice, to show what adapting a model to it has gained.

python -m benchmarks.adaptation open-fast mine.onnx --noise-percent 1.5 --depth-mm 600
"""

from __future__ import annotations

import dataclasses

import click
import numpy as np

from masktof_cam.cli.tables import echo_table
from masktof_cam.evaluation import protocol, real_lens_protocol
from masktof_cam.evaluation.real_lens_metrics import score_real_lens
from masktof_cam.formats.model_files import load_model
from masktof_cam.frame import Frame
from masktof_cam.simulation import real_lens
from masktof_cam.simulation.solid_scenes import evaluation_scene

_FIGURES = {"flying": "flying_ratio", "wrong": "wrong_ratio", "MAE": "mae_ratio"}
_SEEDS = range(3)


@click.command()
@click.argument("names", nargs=-1, required=True)
@click.option("--blur-px", default=0.7)
@click.option("--noise-percent", default=0.12)
@click.option("--depth-mm", default=2000.0, help="Of the farthest surface.")
@click.option("--frequency-mhz", default=75.0)
def main(
    names: tuple[str, ...],
    blur_px: float,
    noise_percent: float,
    depth_mm: float,
    frequency_mhz: float,
) -> None:
    """On three bins of parts and three warehouses, each scaled to the depth."""
    camera = real_lens.Camera(blur_px, frequency_mhz * 1e6, noise_percent / 100)
    pairs: dict[str, list] = {name: [] for name in names}
    for scene in (evaluation_scene(kind, seed) for kind in ("bin", "warehouse") for seed in _SEEDS):
        scaled_mm = scene.depth_mm * (depth_mm / scene.depth_mm.max())
        surfaces = dataclasses.replace(scene, depth_mm=scaled_mm)
        raw, truth_mm = (
            Frame(*real_lens.expose(surfaces, camera, np.random.default_rng(0))),
            surfaces.by_pixel(),
        )
        before = score_real_lens(raw.depth_mm, raw.depth_mm, truth_mm)
        for name in names:
            refined_mm = protocol.refine(raw, load_model(name)).depth_mm
            pairs[name].append((score_real_lens(refined_mm, raw.depth_mm, truth_mm), before))
    rows = [("model", *_FIGURES, "harmed %")]
    for name, scored in pairs.items():
        summary = real_lens_protocol.summarise(scored)
        rows.append(
            (name, *(f"{summary[key]:.3f}" for key in (*_FIGURES.values(), "harmed_percent")))
        )
    echo_table(rows)


if __name__ == "__main__":
    main()
