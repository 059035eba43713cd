"""masktof-cam fp-ratio"""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from masktof_cam.cli import options
from masktof_cam.cli.outputs import reserve
from masktof_cam.cli.tables import echo_table
from masktof_cam.errors import MaskTofError, UsageError

if TYPE_CHECKING:
    import numpy as np


def _rows(captures: tuple[str, ...], models: tuple[str, ...]) -> list[tuple[str, str | None]]:
    if not models:
        return [(capture, model) for capture in captures for model in ("none", None)]
    if len(captures) == len(models):
        return list(zip(captures, models))
    if 1 not in (len(captures), len(models)):
        raise UsageError("Give one --model, one capture, or as many models as captures.")
    return list(itertools.product(captures, models))


@options.command(
    "fp-ratio open.mcap masked.mcap -o side-view.png",
    options.CAMERAS,
    options.FILES,
    options.ROS,
    options.REPAIRS,
)
@click.argument("captures", metavar="CAPTURE...", nargs=-1, required=True)
@click.option(
    "--model",
    "models",
    multiple=True,
    help="One per capture, or several for one.  [default: none, then each capture's own]",
)
@click.option(
    "--calibration", help="For the rows whose model needs a mask, if the capture stores none."
)
@click.option(
    "--margin-mm",
    type=options.POSITIVE,
    default=15.0,
    help="A point this close to the target or the wall is on it.",
)
@click.option("--frames", type=click.IntRange(min=1), default=10, help="Frames to average over.")
@options.refining("glare")
@options.output_file("A side-view picture, FILE.png.", required=False)
@options.json_file
@options.overwrite
@options.source_options
def command(
    captures: tuple[str, ...],
    models: tuple[str, ...],
    calibration: str | None,
    margin_mm: float,
    frames: int,
    refining: dict[str, Any],
    output: Path | None,
    json_path: Path | None,
    overwrite: bool,
    source_options: dict[str, Any],
) -> None:
    """Count flying pixels between a flat target and the wall or room behind it.

    Each count is also given as a ratio to that of the first capture, unrefined.
    """
    from masktof_cam.formats import pictures
    from masktof_cam.formats.images import write_png
    from masktof_cam.formats.output import write_json

    if calibration and not models:
        raise UsageError(
            "With --calibration, say which capture has the mask: --model none --model fast."
        )
    reserve(overwrite, output, json_path)
    results, panels = [], []
    for capture, model in _rows(captures, models):
        result, panel = _count(
            capture, model, calibration, refining, frames, margin_mm, source_options
        )
        results.append(result)
        reference = results[0]["points_between"]
        result["ratio"] = result["points_between"] / reference if reference else None
        panels.append(
            (
                f"{Path(capture).name[-24:]}, {Path(result['model']).name}: "
                f"{result['points_between']:.0f} between",
                panel,
            )
        )
    echo_table(
        [("capture", "model", "target mm", "gap mm", "points between", "ratio", "mean miss mm")]
        + [
            (
                row["capture"],
                row["model"],
                *(f"{row[key]:.1f}" for key in ("target_mm", "gap_mm", "points_between")),
                "-" if row["ratio"] is None else f"{row['ratio']:.4f}",
                f"{row['mean_miss_mm']:.3f}",
            )
            for row in results
        ],
        text_columns=2,
    )
    if output:
        write_png(output, pictures.sheet(panels, 2), overwrite)
    if json_path:
        write_json(json_path, results, overwrite)


def _count(
    capture: str,
    model: str | None,
    calibration: str | None,
    refining: dict[str, Any],
    frames: int,
    margin_mm: float,
    source_options: dict[str, Any],
) -> tuple[dict[str, Any], np.ndarray]:
    import numpy as np

    from masktof_cam.cli.report import Report
    from masktof_cam.evaluation.flat_target import find_target
    from masktof_cam.formats import pictures
    from masktof_cam.jobs.model_choice import ModelChoice
    from masktof_cam.sinks.cloud import frame_xy_mm

    choice, counts, misses_mm = ModelChoice(model, refining, supervisor=Report()), [], []
    with choice.open(
        capture, source_options, calibration if choice.mask else None, paced=False
    ) as source:
        refiner, raws = choice.refiner(source.info), list(itertools.islice(source, frames))
    if not raws:
        raise MaskTofError(f"{capture} holds no frames.")
    # The surfaces come from the raw frames, so that every model is held to the same ones.
    first_mm = np.dstack([*frame_xy_mm(raws[0], source.info), raws[0].depth_mm])
    planes = find_target(first_mm, np.stack([raw.depth_mm for raw in raws]), capture)
    for frame in map(refiner.refine, raws) if refiner else raws:
        points_mm = np.dstack([*frame_xy_mm(frame, source.info), frame.depth_mm])
        shown, miss_mm = planes.near_target & frame.valid, planes.misses_mm(points_mm)
        between = shown & (miss_mm > margin_mm)
        counts.append(int(between.sum()))
        misses_mm.append(miss_mm[shown].mean())
    if 2 * margin_mm >= planes.gap_mm:
        raise UsageError(
            f"--margin-mm {margin_mm:g} leaves nothing of the {planes.gap_mm:.0f} mm gap."
        )
    x_mm, _, z_mm = points_mm[shown].T
    target_mm = planes.target_mm
    limits = (
        x_mm.min() - 10,
        x_mm.max() + 10,
        target_mm - 0.2 * planes.gap_mm,
        target_mm + 1.2 * planes.gap_mm,
    )
    return {
        "capture": capture,
        "model": refiner.model_name if refiner else "none",
        "target_mm": target_mm,
        "gap_mm": planes.gap_mm,
        "points_between": float(np.mean(counts)),
        "mean_miss_mm": float(np.mean(misses_mm)),
        "inputs": [source.reading.to_json()] if source.reading else [],
    }, pictures.side_view(x_mm, z_mm, between[shown], limits)
