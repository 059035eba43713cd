"""Measures a camera's glare from captures of a box, and draws the halo before and after."""

from __future__ import annotations

import itertools
from typing import Any, Iterator, Sequence

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.pictures import heat_map, sheet
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.jobs.model_choice import ModelChoice
from masktof_cam.jobs.supervisor import Supervisor
from masktof_cam.optics.glare import WIDTHS_PX, Glare
from masktof_cam.refine.glare_removal import GlareRemover
from masktof_cam.refine.images import cleaned, cleaned_amplitude
from masktof_cam.registration.glare_fit import GlareFit, fit_glare
from masktof_cam.registration.glare_view import GlareView, heights_mm
from masktof_cam.sources.base import Source
from masktof_cam.sources.data_checks import RawPhasesError

_USUAL_MHZ = 75.0
_FRAMES_LOOKED_AT, _VIEWS_AN_INPUT = 30, 6
#: A frame is a new view if this share of its points has moved by this share of its depth.
_NEW_VIEW_POINTS, _NEW_VIEW_DEPTH = 0.05, 0.05


def _distinct_frames(source: Source) -> Iterator[Frame]:
    last_mm = None
    for frame in itertools.islice(source, _FRAMES_LOOKED_AT):
        now_mm = cv2.medianBlur(cleaned(frame.depth_mm), 5)
        if last_mm is not None and last_mm.shape == now_mm.shape:
            has_moved = (np.abs(now_mm - last_mm) > _NEW_VIEW_DEPTH * now_mm) & (
                now_mm * last_mm > 0
            )
            if has_moved.mean() < _NEW_VIEW_POINTS:
                continue
        last_mm = now_mm
        yield frame


def _open(
    choice: ModelChoice, spec: str, options: dict[str, Any], calibration: str | None
) -> Source:
    """The frequency is the source's option only for a bare array of raw phases."""
    try:
        return choice.open(spec, {**options, "frequency_mhz": None}, calibration, paced=False)
    except RawPhasesError:
        return choice.open(spec, options, calibration, paced=False)


def _views(
    choice: ModelChoice, spec: str, source: Source
) -> Iterator[tuple[GlareView | str, Frame]]:
    """Each view, or else why it will not do."""
    refiner = choice.refiner(source.info)
    assert refiner is not None
    for frame in itertools.islice(_distinct_frames(source), _VIEWS_AN_INPUT):
        name = f"{spec}, frame {frame.index}" if frame.index else spec
        if frame.amplitude is None:
            raise MaskTofError(f"{name} has no amplitude, which glare needs. Pass --amplitude.")
        images = cleaned(frame.depth_mm), refiner.refine(frame).depth_mm
        try:
            light = cleaned_amplitude(frame.amplitude)
            yield GlareView.find(name, *images, light, source.info.rays), frame
        except MaskTofError as error:
            yield f"{name} cannot show glare: {error}.", frame


def _picture(views: Sequence[GlareView], fit: GlareFit, stream: StreamInfo) -> np.ndarray:
    remover, panels = GlareRemover(fit.glare, stream), []
    most_mm = max(np.ceil(2 * max(halo.before_mm for halo in fit.halos)), 5)
    for number, view in enumerate(views, 1):
        after_mm = remover.refine(Frame(view.depth_mm, view.amplitude)).depth_mm
        for title, depth_mm in (("before", view.depth_mm), ("after", after_mm)):
            heights = heights_mm(view, depth_mm)
            panel = heat_map(heights, -most_mm, most_mm, cv2.COLORMAP_TURBO)
            panel[view.box], panel[depth_mm <= 0] = 160, 0
            panels.append((f"View {number} {title}: red is {most_mm:.0f} mm high, blue low", panel))
    return sheet(panels, 2)


def calibrate_glare(
    supervisor: Supervisor,
    inputs: Sequence[str],
    calibration: str | None,
    refining: dict[str, Any],
    source_options: dict[str, Any],
) -> tuple[GlareFit, list[GlareView], np.ndarray]:
    """The fit, the views that it went by, and a picture."""
    choice = ModelChoice(None, refining, supervisor=supervisor)
    found: list[tuple[GlareView | str, Frame]] = []
    streams = []
    for spec in inputs:
        with _open(choice, spec, source_options, calibration) as source:
            streams.append(source.info)
            if (source.info.shape, source.info.serial) != (streams[0].shape, streams[0].serial):
                raise MaskTofError(f"{spec} is from another camera than {inputs[0]}.")
            found += _views(choice, spec, source)
    views = [each for each, _ in found if isinstance(each, GlareView)]
    refusals = [each for each, _ in found if isinstance(each, str)]
    if not views:
        raise MaskTofError(" ".join(refusals[: len(inputs)]) or "The inputs hold no frames.")
    for reason in refusals:
        warn(f"{reason} It is left out.")
    phases, stream = found[0][1].phases, streams[0]
    stated_mhz = source_options.get("frequency_mhz") or ()
    frequencies_hz = phases.frequencies_hz if phases else [mhz * 1e6 for mhz in stated_mhz]
    if not frequencies_hz:
        supervisor.note(f"The modulation is taken to be {_USUAL_MHZ:g} MHz: see --frequency-mhz.")
    blank = Glare(
        (0.0,) * len(WIDTHS_PX),
        float(np.mean(frequencies_hz or _USUAL_MHZ * 1e6)),
        (stream.width, stream.height),
        stream.source,
        stream.serial,
        stream.intrinsics.fx if stream.intrinsics else None,
    )
    fit = fit_glare(views, blank)
    return fit, views, _picture(views, fit, stream)
