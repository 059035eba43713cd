"""Masks against the best single aperture, at equal light, net and steps. Stop and rerun at will.

python -m benchmarks.mask_study SCENES FOLDER [--losses]
"""

from __future__ import annotations

import functools
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click
import numpy as np

from masktof_cam.evaluation import protocol
from masktof_cam.evaluation.metrics import Scores, score
from masktof_cam.evaluation.scenes import find_scene_folders, load_scene
from masktof_cam.formats.model_files import load_model, models_folder
from masktof_cam.formats.output import write_json
from masktof_cam.optics.pose import Pose
from masktof_cam.simulation.lightfield import LightField

#: Nine of the 81 views: the light of a 3 x 3 aperture.
_LEARNED = "--learn-mask --light-share 0.1111"
MASKS = {
    "single 3 x 3": "--mask square:3",
    "single, diameter 5": "--mask disc:5",
    "scattered": "--mask scattered",
    "shipped": f"--mask {models_folder() / 'mask.npy'}",
    "learned from a disc": f"--mask disc:5 {_LEARNED}",
    "learned from Gaussian": f"--mask gaussian {_LEARNED}",
    "learned from Bernoulli": f"--mask bernoulli:0.11 {_LEARNED}",
    "learned from a barcode": f"--mask barcode {_LEARNED}",
}
POSES = {"aligned": Pose(), "off": Pose((3.15, -5.1), 0.05, blur_px=0.1)}
_FIGURES = ("flying_ratio", "mae_ratio", "rmse_ratio")


def _train(model: Path, flags: str) -> None:
    if not model.exists():
        resume = ["--resume"] if model.with_suffix(".checkpoint.pt").exists() else []
        command = [sys.executable, "-m", "masktof_cam", "train", *flags.split(), *resume]
        subprocess.run([*command, "-o", str(model)], check=True, stdout=subprocess.DEVNULL)


@functools.lru_cache(maxsize=None)
def _fields(scenes: Path) -> list[tuple[LightField, Scores]]:
    fields = [load_scene(folder) for folder in find_scene_folders(scenes)]
    return [(each, score(protocol.expose(each, None).depth_mm, each.truth_mm)) for each in fields]


def _figures(path: Path, scenes: Path) -> dict[str, float]:
    stored = path.with_suffix(".json")
    if not stored.exists():
        model = load_model(path)
        assert model.info.mask is not None
        figures = {"light_percent": 100 * float(model.info.mask.cells.mean())}
        for name, pose in POSES.items():
            pairs = []
            for field, raw in _fields(scenes):
                refined = protocol.refine(
                    protocol.expose(field, model.info.mask, pose), model, pose
                )
                pairs.append((score(refined.depth_mm, field.truth_mm), raw))
            figures.update(
                {f"{name} {key}": value for key, value in protocol.summarise(pairs).items()}
            )
        write_json(stored, figures, overwrite=False)
    return json.loads(stored.read_text())


def _cell(runs: list[dict[str, float]], pose: str) -> str:
    values = np.array([[run[f"{pose} {key}"] for key in _FIGURES] for run in runs])
    flying, mae, rmse = values.mean(0)
    return f"{flying:.3f} / {mae:.3f} / {rmse:.2f}"


@click.command()
@click.argument("scenes", type=click.Path(exists=True, path_type=Path))
@click.argument("folder", type=click.Path(path_type=Path))
@click.option("--arch", default="fast")
@click.option("--steps", default=1500)
@click.option("--seeds", default=1)
@click.option("--jobs", default=2, help="Runs at a time, on one core each.")
@click.option("--losses", is_flag=True, help="Compare the losses, on the shipped mask, instead.")
def main(
    scenes: Path, folder: Path, arch: str, steps: int, seeds: int, jobs: int, losses: bool
) -> None:
    shared = f"--arch {arch} --steps {steps} --scenes 500 --defocused-share 1 --threads 1"
    rows = {(name, True): flags for name, flags in MASKS.items()}
    rows["shipped", False] = f"{MASKS['shipped']} --no-mask-input"
    if losses:
        names = ("surface", "paper", "l1", "chamfer")
        rows = {(f"{name} loss", True): f"{MASKS['shipped']} --loss {name}" for name in names}

    def run(row: tuple[str, bool], seed: int) -> dict[str, float]:
        words = "-".join(row[0].replace(",", "").split())
        model = folder / f"{arch}-{steps}-{words}-{'told' if row[1] else 'untold'}-{seed}.onnx"
        _train(model, f"{shared} {rows[row]} --seed {seed}")
        return _figures(model, scenes)

    _fields(scenes)
    with ThreadPoolExecutor(jobs) as pool:
        results = {
            (row, seed): pool.submit(run, row, seed) for seed in range(seeds) for row in rows
        }
    print("| | Mask input | Light % | Aligned | MAE, by seed | Off |\n|---|---|---|---|---|---|")
    for row in rows:
        runs = [results[row, seed].result() for seed in range(seeds)]
        by_seed = ", ".join(f"{each['aligned mae_ratio']:.3f}" for each in runs)
        cells = [
            f"{runs[0]['light_percent']:.1f}",
            _cell(runs, "aligned"),
            by_seed,
            _cell(runs, "off"),
        ]
        print(f"| {row[0]} | {'yes' if row[1] else 'no'} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
