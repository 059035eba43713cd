"""masktof-cam evaluate"""

from __future__ import annotations

import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, Iterator

import click

from masktof_cam.cli import options
from masktof_cam.cli.tables import echo_table

if TYPE_CHECKING:
    from masktof_cam.simulation.lightfield import LightField

_PICTURE_RANGE_MM = 50


def _scenes(paths: tuple[Path, ...]) -> Iterator[tuple[str, LightField]]:
    from masktof_cam.evaluation.scenes import find_scene_folders, load_scene
    from masktof_cam.simulation.sim_scenes import draw_scene

    folders = list(dict.fromkeys(folder for path in paths for folder in find_scene_folders(path)))
    names = [folder.resolve().name for folder in folders]
    for folder, name in zip(folders, names):
        yield name if names.count(name) == 1 else str(folder), load_scene(folder)
    for name in () if paths else ("objects", "target"):
        yield f"sim-{name}", draw_scene(name).light_field()


@options.command("evaluate --model open --pictures errors")
@click.argument("scenes", nargs=-1, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--model", "names", multiple=True, help="Repeat for several.  [default: the three shipped]"
)
@click.option(
    "--min-confidence", type=options.Number(0, 1), help="Also score each model at this threshold."
)
@click.option("--peers/--no-peers", default=True, help="Also score the filters that delete points.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Of the sensor noise.")
@options.provider
@options.json_file
@click.option(
    "--pictures", "picture_folder", type=options.FOLDER, help="Write error pictures here."
)
@options.overwrite
def command(
    scenes: tuple[Path, ...],
    names: tuple[str, ...],
    min_confidence: float | None,
    peers: bool,
    seed: int,
    provider: str,
    json_path: Path | None,
    picture_folder: Path | None,
    overwrite: bool,
) -> None:
    """Score models on SCENES folders, or on the simulator's scenes."""
    import cv2

    from masktof_cam.evaluation import protocol
    from masktof_cam.evaluation.metrics import score
    from masktof_cam.formats import pictures
    from masktof_cam.formats.images import write_png
    from masktof_cam.formats.model_files import SHIPPED_MODELS, load_model
    from masktof_cam.formats.output import check_writable, write_json

    if json_path:
        check_writable(json_path, overwrite)
    models = [load_model(name) for name in dict.fromkeys(names or SHIPPED_MODELS)]
    report: dict[str, Any] = {"scenes": {}, "summary": {}}
    pairs: dict[str, list[Any]] = {}
    for scene, field in _scenes(scenes):
        truth_mm, panels, figures = field.truth_mm, [], {}
        rows: list[tuple[object, ...]] = [
            (scene, "RMSE mm", "MAE mm", ">3 mm %", ">15 mm %", "flying %", "kept %")
        ]
        for outcome in protocol.outcomes(field, models, provider, seed, min_confidence, peers):
            scores = figures[outcome.method] = score(outcome.depth_mm, truth_mm)
            pairs.setdefault(outcome.method, []).append((scores, figures[protocol.RAW]))
            entry = {**dataclasses.asdict(scores), "min_confidence": outcome.min_confidence}
            report["scenes"].setdefault(scene, {})[outcome.method] = entry
            rows.append(
                (outcome.method, *(f"{value:.2f}" for value in dataclasses.astuple(scores)[:6]))
            )
            error = pictures.heat_map(
                abs(outcome.depth_mm - truth_mm), 0, _PICTURE_RANGE_MM, cv2.COLORMAP_INFERNO
            )
            error[outcome.depth_mm == 0] = (70, 130, 255)
            panels.append((f"{outcome.method}: 0-{_PICTURE_RANGE_MM} mm, deleted in blue", error))
        echo_table(rows)
        click.echo()
        if picture_folder:
            write_png(
                picture_folder / (re.sub(r"[^\w-]+", "_", scene) + ".png"),
                pictures.sheet(panels, 3),
                overwrite,
            )
    report["summary"] = {method: protocol.summarise(scored) for method, scored in pairs.items()}
    rows = [
        (method, *(f"{value:.3f}" for value in ratios.values()))
        for method, ratios in report["summary"].items()
    ]
    echo_table([("Ratio to raw, geometric mean", "flying", "MAE", "RMSE", "kept %"), *rows])
    if json_path:
        write_json(json_path, report, overwrite)
