"""Scores every method on scenes and captures, as a report that can be stored as JSON."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Callable, Iterator, Mapping, Sequence

import cv2
import numpy as np

from masktof_cam.evaluation import protocol, real_lens_protocol, thin_things
from masktof_cam.evaluation.capture_metrics import score_capture
from masktof_cam.evaluation.metrics import score
from masktof_cam.evaluation.real_lens_metrics import miss_mm, score_real_lens
from masktof_cam.evaluation.scenes import load_scene
from masktof_cam.evaluation.smoothing_peers import SIMPLE_FILTERS, Filter, smoothed
from masktof_cam.evaluation.surface_protocol import Method, score_surfaces
from masktof_cam.formats import pictures
from masktof_cam.formats.model_files import Model
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.optics.mask import Mask
from masktof_cam.refine.refiner import Refiner
from masktof_cam.refine.repeats import repeat_factor
from masktof_cam.simulation.lightfield import LightField
from masktof_cam.simulation.sim_scenes import draw_scene

_PICTURE_RANGE_MM = 50


def _error_panel(outcome: protocol.Outcome, error_mm: np.ndarray) -> tuple[str, np.ndarray]:
    panel = pictures.heat_map(error_mm, 0, _PICTURE_RANGE_MM, cv2.COLORMAP_INFERNO)
    panel[outcome.depth_mm == 0] = (70, 130, 255)
    return f"{outcome.method}: 0-{_PICTURE_RANGE_MM} mm, deleted in blue", panel


def _filtered(peer: Filter, frame: Frame) -> Frame:
    return Frame(peer(frame.depth_mm[None])[0])


def _light_fields(folders: Sequence[tuple[str, Path]]) -> Iterator[tuple[str, LightField]]:
    for name, folder in folders:
        yield name, load_scene(folder)
    for name in () if folders else ("objects", "target"):
        yield f"sim-{name}", draw_scene(name).light_field()


@dataclass(frozen=True)
class Evaluation:
    models: Sequence[Model]
    refining: dict[str, Any]  # a refiner's arguments
    seed: int = 0
    min_confidence: float | None = None
    peers: bool = True
    #: Gets a name and a picture of each scene's errors.
    draw: Callable[[str, np.ndarray], None] | None = None
    masks: Mapping[str, Mask] = dataclasses.field(default_factory=dict)  # to compare, by name
    light: float = 1.0  # under the paper's protocol, as a share of the paper's

    def _outcomes(self, raw: Frame, masked: Callable[[Mask], Frame]) -> Iterator[protocol.Outcome]:
        settings = self.refining, self.min_confidence, self.peers, self.masks
        return protocol.outcomes(raw, masked, self.models, *settings)

    def _draw(self, name: str, panels: list[tuple[str, np.ndarray]]) -> None:
        if self.draw is not None:
            self.draw(name, pictures.sheet(panels, 3))

    def paper(self, folders: Sequence[tuple[str, Path]]) -> dict[str, Any]:
        scenes: dict[str, Any] = {}
        pairs: dict[str, list[Any]] = {}
        for name, field in _light_fields(folders):
            expose = functools.partial(protocol.expose, field, seed=self.seed, light=self.light)
            raw, truth_mm, panels = expose(None), field.truth_mm, []
            raw_scores = score(raw.depth_mm, truth_mm)
            for outcome in self._outcomes(raw, expose):
                scores = score(outcome.depth_mm, truth_mm)
                pairs.setdefault(outcome.method, []).append((scores, raw_scores))
                entry = {**dataclasses.asdict(scores), "min_confidence": outcome.min_confidence}
                scenes.setdefault(name, {})[outcome.method] = entry
                panels.append(_error_panel(outcome, np.abs(outcome.depth_mm - truth_mm)))
            self._draw(name, panels)
        summary = {method: protocol.summarise(scored) for method, scored in pairs.items()}
        return {"scenes": scenes, "summary": summary}

    def real_lens(self, folders: Sequence[tuple[str, Path]]) -> dict[str, Any]:
        scenes: dict[str, Any] = {}
        pairs: dict[str, list[Any]] = {}
        for scene, surfaces in real_lens_protocol.scenes(folders):
            samples_mm = surfaces.by_pixel()
            for blur_px in real_lens_protocol.BLURS_PX:
                name, panels = f"{scene}, blur {blur_px:g}", []
                raw = real_lens_protocol.expose(surfaces, blur_px, self.seed)
                raw_scores = score_real_lens(raw.depth_mm, raw.depth_mm, samples_mm)
                masked = functools.partial(real_lens_protocol.dimmed, raw)
                for outcome in self._outcomes(raw, masked):
                    scores = score_real_lens(
                        outcome.depth_mm, raw.depth_mm, samples_mm, outcome.confidence
                    )
                    if scene not in real_lens_protocol.PLATES:
                        pairs.setdefault(outcome.method, []).append((scores, raw_scores))
                    scenes.setdefault(name, {})[outcome.method] = dataclasses.asdict(scores)
                    panels.append(_error_panel(outcome, miss_mm(outcome.depth_mm, samples_mm)))
                self._draw(name, panels)
        summary = {method: real_lens_protocol.summarise(scored) for method, scored in pairs.items()}
        return {"scenes": scenes, "summary": summary}

    def surfaces(self) -> dict[str, Any]:
        methods: dict[str, Method] = {protocol.RAW: lambda frame: frame}
        for name, peer in SIMPLE_FILTERS.items() if self.peers else ():
            methods[name] = functools.partial(_filtered, peer)
        for name, model, mask in protocol.with_masks(self.models, self.masks):
            methods[name] = functools.partial(self._refined, model, mask)
        return {
            name: score_surfaces(method, self.seed)._asdict() for name, method in methods.items()
        }

    def wires(self) -> dict[str, Any]:
        pairs: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
        for raw in thin_things.wire_frames(self.seed):
            masked = functools.partial(real_lens_protocol.dimmed, raw)
            for outcome in self._outcomes(raw, masked):
                pairs.setdefault(outcome.method, []).append((outcome.depth_mm, raw.depth_mm))
        return {
            method: {"thin_lost_share": thin_things.wires_lost_share(depths_mm)}
            for method, depths_mm in pairs.items()
        }

    def _refined(self, model: Model, mask: Mask | None, frame: Frame) -> Frame:
        seen = real_lens_protocol.dimmed(frame, mask) if mask else frame
        return protocol.refine(seen, model, mask=mask, **self.refining)

    def capture(self, name: str, stream: StreamInfo, frames: list[Frame]) -> dict[str, Any]:
        """With the models that suit its camera, and at its true size."""
        factor = repeat_factor(frames[0].depth_mm)
        each = np.s_[:, ::factor, ::factor]
        raw_mm = np.stack([frame.depth_mm for frame in frames])[each].copy()
        rays = stream.rays and dataclasses.replace(stream.rays, slopes=stream.rays.slopes[each])
        results = {protocol.RAW: raw_mm, **dict(smoothed(raw_mm) if self.peers else ())}
        for number, frame in enumerate(frames if self.peers else ()):
            light = (
                None if frame.amplitude is None else frame.amplitude[each[1:]].astype(np.float32)
            )
            for peer, kept in protocol.peer_keeps(Frame(raw_mm[number], light), rays):
                results.setdefault(peer, raw_mm.copy())[number] *= kept
        for model in self.models:
            suits = (model.info.mask is None) == (stream.registration is None)
            for temporal in (False, True)[: len(frames)] if suits else ():
                refiner = Refiner(stream, model, temporal=temporal, **self.refining)
                refined = [refiner.refine(frame) for frame in frames]
                method = f"{model.name}, temporal" if temporal else model.name
                results[method] = np.stack([frame.depth_mm for frame in refined])[each].copy()
                if self.min_confidence and refined[0].confidence is not None:
                    confidence = np.array([frame.confidence for frame in refined])[each]
                    results[f"{method}, confidence {self.min_confidence:g}"] = results[method] * (
                        confidence >= self.min_confidence
                    )
        near_mm, far_mm = np.percentile(raw_mm[raw_mm > 0], [0.5, 99.5]) if raw_mm.any() else (0, 1)
        limits = 0, raw_mm.shape[2], 0.9 * near_mm, 1.1 * far_mm
        panels = []
        for method, depths_mm in results.items():
            seen = depths_mm[-1] > 0
            columns = np.nonzero(seen)[1]
            view = pictures.side_view(columns, depths_mm[-1][seen], columns < 0, limits)
            panels.append((f"{method}, from above", view))
        self._draw(name, panels)
        return {
            method: dataclasses.asdict(score_capture(depths_mm, raw_mm, rays))
            for method, depths_mm in results.items()
        }
