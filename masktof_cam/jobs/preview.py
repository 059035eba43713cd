"""Draws some frames of each input, raw and refined, in one picture."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Any, Iterator

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.formats.images import write_png
from masktof_cam.jobs.model_choice import ModelChoice
from masktof_cam.jobs.supervisor import Supervisor
from masktof_cam.sinks.preview import before_and_after
from masktof_cam.sources.base import Source

_MOST_FRAMES = 16
_MOST_NAME_CHARACTERS = 70


def _pictures(
    spec: str, source: Source, choice: ModelChoice, frames: range
) -> Iterator[np.ndarray]:
    refiner, is_drawn = choice.refiner(source.info), False
    if refiner is None:
        raise UsageError("preview needs a model to compare with.")
    name = spec if len(spec) <= _MOST_NAME_CHARACTERS else "..." + spec[-_MOST_NAME_CHARACTERS:]
    for number, raw in zip(
        frames, itertools.islice(source, frames.start, frames.stop, frames.step)
    ):
        if not raw.valid.any():
            warn(f"Frame {number} of {spec} has no points, and is not drawn.")
            continue
        title = f"{name}, frame {number}, refined with {Path(refiner.model_name).name}"
        yield before_and_after(raw, refiner.refine(raw), raw.stream_or(source.info), title)
        is_drawn = True
    if not is_drawn:
        raise MaskTofError(f"{spec} has no points in the frames that --frames selects.")


def run_preview(
    supervisor: Supervisor,
    *,
    inputs: tuple[str, ...],
    output: Path,
    frames: range,
    model: str | None,
    calibration: str | None,
    refining: dict[str, Any],
    overwrite: bool,
    source_options: dict[str, Any],
) -> None:
    choice, pictures = ModelChoice(model, refining, supervisor=supervisor), []
    for spec in inputs:
        with choice.open(spec, source_options, calibration, paced=False) as source:
            for picture in _pictures(spec, source, choice, frames):
                pictures.append(picture)
                if len(pictures) > _MOST_FRAMES:
                    raise UsageError(
                        f"A preview holds up to {_MOST_FRAMES} frames. Name fewer inputs, "
                        "or give --frames a step, such as 0:300:30."
                    )
    write_png(output, np.vstack(pictures), overwrite)
    supervisor.say(f"Wrote {output}")
