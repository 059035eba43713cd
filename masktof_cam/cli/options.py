"""Options that several commands share."""

from __future__ import annotations

import dataclasses
import functools
import math
from pathlib import Path
from typing import Any, Callable

import click

from masktof_cam.sources.options import SourceOptions

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

FILE = click.Path(dir_okay=False, path_type=Path)
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


class Number(click.FloatRange):
    """A float range that also refuses NaN and infinity."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


class Size(click.ParamType):
    name = "WIDTHxHEIGHT"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            width, height = map(int, str(value).lower().split("x"))
        except ValueError:
            self.fail(f"{value!r} is not a size such as 640x480.", param, ctx)
        return width, height


POSITIVE = Number(min=0, min_open=True)

overwrite = click.option("--overwrite", is_flag=True, help="Replace output that already exists.")
source = click.option(
    "--source",
    help="flex, arena[:SERIAL], sim[:OPTIONS] or a path.  [default: the attached camera]",
)
model = click.option(
    "--model",
    help="fast or quality (with the mask), open (without), none, or an ONNX file.  "
    "[default: fast if a mask is registered, else open]",
)
calibration = click.option(
    "--calibration", help="A registration file, aligned, or none to ignore a recording's own."
)
provider = click.option(
    "--provider", type=click.Choice(["auto", "tensorrt", "cuda", "cpu"]), default="auto"
)
frames = click.option("--frames", type=click.IntRange(min=1), help="Stop after this many frames.")
seconds = click.option("--seconds", type=POSITIVE, help="Stop after this much of the stream.")
mask = click.option(
    "--mask", help="A mask .npy, or a model that holds one.  [default: the shipped mask]"
)
pixel_pitch = click.option(
    "--pixel-pitch-um", type=Number(0.1, 1000), default=10.0, help="The sensor's."
)
json_file = click.option(
    "--json", "json_path", type=FILE, help="Also write the figures to this file."
)


def output_file(help_text: str, required: bool = True) -> Decorator:
    return click.option("-o", "--output", type=FILE, required=required, help=help_text)


def _grouped(
    name: str, build: Callable[..., Any], fields: list[str], flags: list[Decorator]
) -> Decorator:
    """Adds `flags` to a command, which receives them as one argument, `name`."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def collected(**arguments: Any) -> Any:
            group = build(**{field: arguments.pop(field) for field in fields})
            return command(**arguments, **{name: group})

        wrapped: Callable[..., Any] = collected
        for flag in reversed(flags):
            wrapped = flag(wrapped)
        return wrapped

    return decorate


source_options = _grouped(
    "source_options",
    dict,
    [field.name for field in dataclasses.fields(SourceOptions)],
    [
        click.option(
            "--range-mode", help="Camera: a range in mm such as 1500, or a mode's full name."
        ),
        click.option("--exposure-us", type=POSITIVE, help="Camera: exposure time."),
        click.option("--gain", type=click.Choice(["low", "high"]), help="Camera: conversion gain."),
        click.option(
            "--accumulation", type=int, help="Camera: frames that it averages.  [default: 1]"
        ),
        click.option("--confidence-threshold", type=int, help="Camera: 0 turns the threshold off."),
        click.option(
            "--camera-filters", is_flag=True, help="Camera: turn its own depth filters on."
        ),
        click.option(
            "--timeout-s", type=POSITIVE, help="Camera: the wait for a frame before a retry."
        ),
        click.option(
            "--intrinsics", help="Files: a YAML or JSON file, or fx,fy,cx,cy[,k1,k2,p1,p2,k3]."
        ),
        click.option("--depth-units", help="Files: m, mm, or the millimetres in one count."),
        click.option(
            "--amplitude", type=click.Path(exists=True), help="Files: the amplitude image."
        ),
        click.option("--size", type=Size(), help="Raw buffers: the image size."),
        click.option(
            "--raw-format",
            type=click.Choice(["abcy16", "abcy16s", "uint16"]),
            help="Raw buffers: the layout.",
        ),
    ],
)


def _cloud_options(**values: Any) -> Any:
    from masktof_cam.sinks.cloud import CloudOptions

    return CloudOptions(**values)


cloud_options = _grouped(
    "cloud_options",
    _cloud_options,
    [
        "units",
        "organized",
        "min_depth_mm",
        "max_depth_mm",
        "min_confidence",
        "color",
        "normals",
        "voxel_mm",
    ],
    [
        click.option(
            "--units", type=click.Choice(["m", "mm"]), default="m", help="Of the PLY files."
        ),
        click.option(
            "--organized", is_flag=True, help="Keep all H x W points; invalid ones are NaN."
        ),
        click.option("--min-depth-mm", type=Number(min=0), help="Leave out nearer points."),
        click.option("--max-depth-mm", type=POSITIVE, help="Leave out farther points."),
        click.option(
            "--min-confidence", type=Number(0, 1), help="Leave out points that the net doubts."
        ),
        click.option(
            "--color",
            type=click.Choice(["depth", "amplitude", "correction", "confidence"]),
            default="depth",
        ),
        click.option("--normals", is_flag=True, help="Estimate normals (open3d extra)."),
        click.option("--voxel-mm", type=POSITIVE, help="Keep one point per cube (open3d extra)."),
    ],
)
