"""The paper's ablations, as short runs: python -m benchmarks.paper_study SCENES FOLDER

Stop and rerun at will: finished runs are kept in FOLDER.
"""

from __future__ import annotations

import functools
import json
import re
import subprocess
import sys
from pathlib import Path

import click
import numpy as np

from masktof_cam.evaluation import protocol
from masktof_cam.evaluation.metrics import score
from masktof_cam.evaluation.scenes import find_scene_folders, load_scene
from masktof_cam.formats.model_files import load_model
from masktof_cam.formats.output import write_json
from masktof_cam.simulation.lightfield import LightField

_SHARED = "--defocused-share 1 --aligned-share 1 --scenes 200"
#: Thirteen of the 81 views: the light of diameter 5.
_LEARNED = "--learn-mask --light-share 0.16"
_OURS, _THEIRS = "--arch quality --steps 600", "--mask mixed --loss paper --steps 50 --batch 2"
RUNS = {
    "starts": [
        f"{_OURS} --mask disc:5",
        *(
            f"{_OURS} --mask {start} {_LEARNED}"
            for start in ("disc:5", "gaussian", "bernoulli:0.16", "barcode")
        ),
    ],
    "losses": [
        f"{_OURS} --mask mixed --loss {loss}" for loss in ("surface", "paper", "l1", "chamfer")
    ],
    "baselines": [
        f"{_OURS} --mask mixed --no-mask-input",
        "--arch tofnet --steps 300 --mask mixed",
    ],
    "architectures": [
        f"--arch paper{variant} {_THEIRS}" for variant in ("", "-half", "-big", "-global")
    ],
}
_FIGURES = ("rmse_mm", "mae_mm", "over_3mm_percent", "over_15mm_percent", "flying_percent")


@functools.lru_cache(maxsize=None)
def _fields(scenes: Path) -> list[LightField]:
    return [load_scene(folder) for folder in find_scene_folders(scenes)]


def _train(model: Path, flags: str) -> None:
    resume = ["--resume"] if model.with_suffix(".checkpoint.pt").exists() else []
    command = [sys.executable, "-m", "masktof_cam", "train", *flags.split(), *resume]
    subprocess.run([*command, "-o", str(model)], check=True, stdout=subprocess.DEVNULL)


def _figures(path: Path, scenes: Path) -> list[float]:
    """Means over the scenes, as in the paper's tables."""
    model, scores = load_model(path), []
    for field in _fields(scenes):
        refined = protocol.refine(protocol.expose(field, model.info.mask), model)
        scores.append(score(refined.depth_mm, field.truth_mm))
    return [float(np.mean([getattr(each, name) for each in scores])) for name in _FIGURES]


@click.command(help=__doc__)
@click.argument("scenes", type=click.Path(exists=True, path_type=Path))
@click.argument("folder", type=click.Path(path_type=Path))
@click.option("--table", "tables", type=click.Choice(list(RUNS)), multiple=True)
@click.option("--flags", "more", default="", help="More of train's flags, such as --steps 20000.")
def main(scenes: Path, folder: Path, tables: tuple[str, ...], more: str) -> None:
    click.echo("| Flags | RMSE | MAE | >3 mm | >15 mm | Flying |\n" + "|---" * 6 + "|")
    for flags in (flags for table in tables or RUNS for flags in RUNS[table]):
        model = folder / (re.sub(r"\W+", "-", f"{flags} {more}").strip("-") + ".onnx")
        if not model.exists():
            _train(model, f"{_SHARED} {flags} {more}")
        if not (stored := model.with_suffix(".json")).exists():
            write_json(stored, _figures(model, scenes), overwrite=False)
        cells = " | ".join(f"{figure:.2f}" for figure in json.loads(stored.read_text()))
        click.echo(f"| `{flags}` | {cells} |")


if __name__ == "__main__":
    main()
