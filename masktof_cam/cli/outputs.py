"""Keeps every command's outputs apart from its inputs, and from other runs."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from masktof_cam.formats.inputs import protected, whole_run
from masktof_cam.formats.output import reserved

_WRITTEN = ("output", "json_path", "record", "picture_folder", "snapshots", "weights_output")


def protect_inputs(ctx: click.Context) -> None:
    """Any other argument that names a file is taken to be read."""
    values: list[Any] = []
    for name, value in ctx.params.items():
        if name not in _WRITTEN:
            values += value if isinstance(value, tuple) else [value]
    ctx.with_resource(whole_run())
    ctx.with_resource(protected(each for each in values if isinstance(each, (str, Path))))


def reserve(overwrite: bool, *paths: Path | None) -> None:
    """Claims files until the command ends, so that it fails now rather than after its work."""
    for path in filter(None, paths):
        click.get_current_context().with_resource(reserved(path, overwrite))
