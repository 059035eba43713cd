"""The paper's protocol, and the methods that either protocol compares."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from typing import Any, Callable, Iterator, Mapping, Sequence

import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.evaluation import peer_filters
from masktof_cam.evaluation.metrics import Scores
from masktof_cam.evaluation.smoothing_peers import smoothed
from masktof_cam.formats.model_files import Model
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.optics.lens import Intrinsics, Rays
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.pose import Pose
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.refiner import Refiner
from masktof_cam.simulation import sim_scenes, tof
from masktof_cam.simulation.lightfield import LightField

RAW = "raw"
_ALIGNED = Pose()


def expose(
    field: LightField, mask: Mask | None, pose: Pose = _ALIGNED, seed: int = 0, light: float = 1.0
) -> Frame:
    """One frame at the paper's frequency and noise, with this share of its light."""
    apertures = pose.apertures(mask.glass, field.shape) if mask else None
    return Frame(
        *tof.measure(tof.mix_phasors(field, apertures) * light, np.random.default_rng(seed))
    )


def refine(
    frame: Frame,
    model: Model,
    registered: Pose = _ALIGNED,
    mask: Mask | None = None,
    **refining: Any,
) -> Frame:
    height, width = frame.depth_mm.shape
    registration = Registration(registered, mask) if model.info.mask else None
    stream = StreamInfo("scene", width, height, registration=registration)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The mask is outside")  # that is what is being measured
        return Refiner(stream, model, **{"provider": "cpu", **refining}).refine(frame)


def peer_keeps(raw: Frame, rays: Rays | None) -> Iterator[tuple[str, np.ndarray]]:
    """The points that each deleting filter keeps, if the frame has what that filter needs."""
    yield "jump filter", peer_filters.jump_filter(raw.depth_mm)
    if raw.amplitude is not None:
        yield "libfreenect2", peer_filters.freenect2_filter(raw.depth_mm, raw.amplitude)
    if rays is None:
        return
    yield "ray angle", peer_filters.ray_angle_filter(raw.depth_mm, rays)
    try:
        yield "Open3D", peer_filters.statistical_filter(raw.depth_mm, rays)
    except MaskTofError as error:
        warn(f"Open3D's filter is left out. {error}")


def _simulated_rays(height: int, width: int) -> Rays:
    lens = Intrinsics(sim_scenes.LENS.fx, sim_scenes.LENS.fy, (width - 1) / 2, (height - 1) / 2)
    return lens.rays(width, height)


@dataclasses.dataclass(frozen=True)
class Outcome:
    method: str
    depth_mm: np.ndarray  # 0 where the method deleted the point
    min_confidence: float | None = None
    confidence: np.ndarray | None = None


def with_masks(
    models: Sequence[Model], masks: Mapping[str, Mask]
) -> Iterator[tuple[str, Model, Mask | None]]:
    """The name of each row. A model for the rig gets each named mask that it takes, or its own."""
    for model in models:
        if model.info.mask is None or not masks:
            yield model.name, model, model.info.mask
        for name, mask in masks.items():
            if model.info.takes(mask):
                yield f"{model.name}, mask {name}", model, mask


def outcomes(
    raw: Frame,
    masked: Callable[[Mask], Frame],
    models: Sequence[Model],
    refining: dict[str, Any],
    min_confidence: float | None,
    peers: bool,
    masks: Mapping[str, Mask],
) -> Iterator[Outcome]:
    """Raw first. A model for the plain camera is also cut to as many points as two peers keep."""
    yield Outcome(RAW, raw.depth_mm)
    masked = functools.lru_cache(maxsize=None)(masked)
    for name, each in masks.items():
        yield Outcome(f"{RAW}, mask {name}", masked(each).depth_mm)
    keeps = dict(peer_keeps(raw, _simulated_rays(*raw.depth_mm.shape))) if peers else {}
    for name, kept in keeps.items():
        yield Outcome(name, raw.depth_mm * kept)
    for name, depths_mm in smoothed(raw.depth_mm[None]) if peers else ():
        yield Outcome(name, depths_mm[0])
    for method, model, mask in with_masks(models, masks):
        refined = refine(masked(mask) if mask else raw, model, mask=mask, **refining)
        yield Outcome(method, refined.depth_mm, confidence=refined.confidence)
        if refined.confidence is None:
            continue
        thresholds = (
            {f"{method}, confidence {min_confidence:g}": min_confidence} if min_confidence else {}
        )
        for peer in ("jump filter", "Open3D"):
            if mask is None and peer in keeps and keeps[peer].any():
                thresholds[f"{method}, kept as {peer}"] = float(
                    np.sort(refined.confidence, axis=None)[-keeps[peer].sum()]
                )
        for name, threshold in thresholds.items():
            yield Outcome(name, refined.depth_mm * (refined.confidence >= threshold), threshold)


def summarise(by_scene: Sequence[tuple[Scores, Scores]]) -> dict[str, float]:
    """Geometric means of the ratios in (method, raw) pairs, and the mean share kept."""

    def mean_ratio(figure: str) -> float:
        ratios = []
        for scores, raw in by_scene:
            # A scene with no flying pixel counts as having one, or it would zero the mean.
            floor = 100 / raw.point_count if figure == "flying_percent" else 1e-6
            ratios.append(max(getattr(scores, figure), floor) / max(getattr(raw, figure), floor))
        return float(np.exp(np.mean(np.log(ratios))))

    return {
        "flying_ratio": mean_ratio("flying_percent"),
        "mae_ratio": mean_ratio("mae_mm"),
        "rmse_ratio": mean_ratio("rmse_mm"),
        "kept_percent": float(np.mean([scores.kept_percent for scores, _ in by_scene])),
    }
