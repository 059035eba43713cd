"""masktof-cam info"""

from __future__ import annotations

import dataclasses
import datetime
import json
from pathlib import Path
from typing import Any

import click

from masktof_cam.cli import options
from masktof_cam.cli.tables import echo_table
from masktof_cam.errors import UsageError


def _describe_model(name: str) -> dict[str, Any]:
    from masktof_cam.formats.model_files import load_model

    model = load_model(name)
    mask = model.info.mask
    return {
        "model": str(model.path),
        "architecture": model.info.architecture,
        "parameters": model.info.parameters,
        "gflop_at_640x480": model.info.gflop_at_vga,
        "mask": mask
        and {
            "identity": mask.identity,
            "tile_px": mask.tile_px,
            "open": round(float(mask.cells.mean()), 3),
        },
        "takes_any_mask": model.info.takes_any_mask,
        "format_version": model.info.format_version,
        "made_by": model.info.made_by,
    }


def _describe_stream(path: Path, source_options: dict[str, Any], as_json: bool) -> dict[str, Any]:
    from masktof_cam.cli.report import Report
    from masktof_cam.ros.recording import lens_fields
    from masktof_cam.sources.opener import open_source

    count = missed = first_ns = last_ns = 0
    with open_source(path, **source_options) as source:
        stream = source.info
        if not as_json:
            Report().note_input(source.reading)
        for frame in source:
            count, missed = count + 1, missed + frame.missed_before
            first_ns, last_ns = first_ns if count > 1 else frame.logged_ns, frame.logged_ns
    described = {
        "source": stream.source,
        "size": f"{stream.width}x{stream.height}",
        "frames": count,
    }
    if path.suffix.lower() in (".mcap", ".bag", ".db3") or "topic" in stream.settings:
        started = datetime.datetime.fromtimestamp(first_ns / 1e9, datetime.timezone.utc)
        described.update(
            missed_frames=missed,
            started=started.isoformat(timespec="seconds") if count else None,
            duration_s=round((last_ns - first_ns) / 1e9, 3),
            finished=source.is_whole,
            serial=stream.serial,
            settings=stream.settings,
        )
    registration = stream.registration
    return {
        **described,
        "inputs": [source.reading.to_json()] if source.reading else [],
        "intrinsics": stream.intrinsics and lens_fields(stream.intrinsics),
        "registration": registration
        and {**dataclasses.asdict(registration.pose), "mask": registration.mask_identity},
    }


@options.command("info desk.mcap", options.REPAIRS, refused=[options.CAMERAS])
@click.argument("file")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@options.source_options
def command(file: str, as_json: bool, source_options: dict[str, Any]) -> None:
    """Describe a recording, a bag, a depth file or a model."""
    from masktof_cam.formats.model_files import SHIPPED_MODELS

    if file in SHIPPED_MODELS or file.lower().endswith(".onnx"):
        if any(source_options.values()):
            raise UsageError("Camera and file options do not apply to a model.")
        described = _describe_model(file)
    else:
        described = _describe_stream(Path(file), source_options, as_json)
    if as_json:
        click.echo(json.dumps(described, indent=2))
        return
    described.pop("inputs", None)
    rows: list[tuple[str, object]] = []
    for key, value in described.items():
        if isinstance(value, dict):
            rows += [(f"{key}.{inner}", item) for inner, item in value.items()]
        else:
            rows.append((key, "none" if value is None else value))
    echo_table(rows, text_columns=2)
