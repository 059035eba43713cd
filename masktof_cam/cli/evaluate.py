"""masktof-cam evaluate"""

from __future__ import annotations

import itertools
import re
from pathlib import Path
from typing import Any

import click

from masktof_cam.cli import options
from masktof_cam.cli.outputs import reserve
from masktof_cam.cli.tables import echo_table
from masktof_cam.errors import MaskTofError, UsageError, warn

_CAPTURE_FRAMES = 30
_HEADINGS = {
    "rmse_mm": "RMSE mm",
    "mae_mm": "MAE mm",
    "over_3mm_percent": ">3 mm %",
    "over_15mm_percent": ">15 mm %",
    "flying_percent": "flying %",
    "wrong_percent": "wrong %",
    "harmed_percent": "harmed %",
    "kept_percent": "kept %",
    "flying_ratio": "flying",
    "wrong_ratio": "wrong",
    "mae_ratio": "MAE",
    "rmse_ratio": "RMSE",
    "calibration_error": "calibration",
    "flatness_mm": "flatness mm",
    "noise_mm": "noise mm",
    "flicker_percent": "flicker %",
    "settled_moved": "settled moved",
    "thrown": "thrown",
    "strays": "strays",
    "thin_lost_share": "thin lost",
    "plane_deg": "plane deg",
    "normals_deg": "normals deg",
    "normals_ratio": "normals",
    "groove_share": "groove",
    "rim_ratio": "rim",
    "wild_spoilt": "wild: spoilt",
    "wild_left_share": "wild: left",
}


def _echo_figures(title: str, by_method: dict[str, dict[str, Any]]) -> None:
    def cell(value: object) -> object:
        return "-" if value is None else f"{value:.3f}" if isinstance(value, float) else value

    keys = [key for key in next(iter(by_method.values())) if key in _HEADINGS]
    rows = [
        (method, *(cell(figures[key]) for key in keys)) for method, figures in by_method.items()
    ]
    echo_table([(title, *(_HEADINGS[key] for key in keys)), *rows])
    click.echo()


def _echo_protocol(title: str, results: dict[str, Any]) -> None:
    for scene, by_method in results["scenes"].items():
        _echo_figures(scene, by_method)
    _echo_figures(f"{title}: ratios to raw", results["summary"])


def _named_folders(paths: tuple[Path, ...]) -> list[tuple[str, Path]]:
    from masktof_cam.evaluation.scenes import find_scene_folders

    folders = list(dict.fromkeys(folder for path in paths for folder in find_scene_folders(path)))
    names = [folder.resolve().name for folder in folders]
    return [
        (name if names.count(name) == 1 else str(folder), folder)
        for name, folder in zip(names, folders)
    ]


@options.command(
    "evaluate --model open --pictures errors",
    options.CAMERAS,
    options.FILES,
    options.ROS,
    options.REPAIRS,
)
@click.argument("scenes", nargs=-1, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--capture",
    "captures",
    multiple=True,
    help="A real sequence, to score by flatness, normals, flicker and thin things. Repeatable.",
)
@click.option("--protocol", type=click.Choice(["both", "paper", "real-lens"]), default="both")
@click.option(
    "--model", "names", multiple=True, help="Repeat for several.  [default: all that are shipped]"
)
@options.mask("Repeat to compare masks, each raw and with the rig's models: {}.", multiple=True)
@click.option("--light", type=options.POSITIVE, default=1.0, help="Times the paper's light.")
@click.option(
    "--min-confidence", type=options.Number(0, 1), help="Also score each model at this threshold."
)
@click.option("--peers/--no-peers", default=True, help="Also score the usual filters.")
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, help="The seed of the simulated noise."
)
@options.refining("smoothing")
@options.json_file
@click.option(
    "--pictures", "picture_folder", type=options.FOLDER, help="Write error pictures here."
)
@options.overwrite
@options.source_options
def command(
    scenes: tuple[Path, ...],
    captures: tuple[str, ...],
    protocol: str,
    names: tuple[str, ...],
    mask: tuple[str, ...],
    light: float,
    min_confidence: float | None,
    peers: bool,
    seed: int,
    refining: dict[str, Any],
    json_path: Path | None,
    picture_folder: Path | None,
    overwrite: bool,
    source_options: dict[str, Any],
) -> None:
    """Measure the accuracy of models and of common filters.

    SCENES are folders with ground truth. Without them, the simulator's scenes are used.
    """
    from masktof_cam.cli.report import Report
    from masktof_cam.evaluation.report import Evaluation
    from masktof_cam.formats.images import write_png
    from masktof_cam.formats.model_files import SHIPPED_MODELS, load_mask, load_model
    from masktof_cam.formats.output import write_json
    from masktof_cam.sources.opener import open_source

    def draw(name: str, picture: Any) -> None:
        if picture_folder:
            write_png(
                picture_folder / (re.sub(r"[^\w-]+", "_", name)[-60:] + ".png"), picture, overwrite
            )

    if any(source_options.values()) and not captures:
        raise UsageError("Camera and file options apply only to a --capture.")
    reserve(overwrite, json_path)
    models = [load_model(name) for name in dict.fromkeys(names or SHIPPED_MODELS)]
    masks = {name: load_mask(name) for name in mask}
    if masks and captures and not scenes:
        raise UsageError("--mask applies to simulated scenes. A capture has its own mask, or none.")
    for model in models:
        refused = [name for name, each in masks.items() if not model.info.takes(each)]
        if model.info.mask and refused:
            said = f"The model {model.name} was trained for another mask than {', '.join(refused)}."
            if len(refused) == len(masks):
                raise MaskTofError(f"{said} Use --model fast or quality, which take any mask.")
            warn(f"{said} Those rows are left out.")
    drawing = draw if picture_folder else None
    evaluation = Evaluation(models, refining, seed, min_confidence, peers, drawing, masks, light)
    folders, report = _named_folders(scenes), {}
    if (scenes or not captures) and protocol != "real-lens":
        report.update(evaluation.paper(folders))
        _echo_protocol("The paper's protocol", report)
    if (scenes or not captures) and protocol != "paper":
        report["real_lens"] = evaluation.real_lens(folders)
        _echo_protocol("The real-lens protocol", report["real_lens"])
        report["surfaces"] = evaluation.surfaces()
        _echo_figures("Drawn surfaces", report["surfaces"])
        report["wires"] = evaluation.wires()
        _echo_figures("Wires", report["wires"])
    for capture in captures:
        with open_source(capture, **source_options) as source:
            Report().note_input(source.reading)
            frames = list(itertools.islice(source, _CAPTURE_FRAMES))
        if not frames:
            raise MaskTofError(f"{capture} holds no frames.")
        figures = evaluation.capture(capture, source.info, frames)
        report.setdefault("captures", {})[capture] = figures
        report.setdefault("inputs", []).append(source.reading and source.reading.to_json())
        _echo_figures(capture, figures)
    if json_path:
        write_json(json_path, report, overwrite)
