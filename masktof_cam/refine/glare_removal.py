"""Subtracts a lens's glare from each pixel's phasor, before the model sees the frame."""

from __future__ import annotations

import dataclasses
import functools
from pathlib import Path
from typing import Callable

import cv2
import numpy as np

from masktof_cam.compiler.graph.formulas import Plane, formula_graph
from masktof_cam.compiler.runtime.images import Images
from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.text import read_json
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.optics.glare import Glare
from masktof_cam.optics.phases import Phases, radians_per_mm
from masktof_cam.refine.formula_runner import formula_runner
from masktof_cam.refine.images import cleaned

#: Of a pixel's light, the share that is glare. What is left of a pixel that is mostly glare is
#: mostly noise, so its move fades out over the first range, and its confidence over the second.
_FADING_SHARES, _DOUBTED_SHARES, _LEAST_CONFIDENCE = (0.6, 0.8), (0.35, 0.8), 0.1
#: The move also fades as it nears a quarter of a turn: from this cosine down to 0.
_FADING_COSINE = 0.3
_OTHER_LENS_SHARE = 0.03
#: Light is squared twice on the way, which must not overflow.
_MOST_AMPLITUDE, _TINY = 1e9, 1e-18
_INPUTS = ("real", "imaginary", "glare_real", "glare_imaginary")


def _falling(value: Plane, ends: tuple[float, float]) -> Plane:
    """From 1 to 0 between these ends."""
    return ((value - ends[1]) * (1 / (ends[0] - ends[1]))).maximum(0).minimum(1)


def _length(x: Plane, y: Plane) -> Plane:
    return Plane("Sqrt", x * x + y * y)


@functools.lru_cache(maxsize=None)
def _subtraction_graph() -> bytes:
    """It gives each phasor's turn in radians, its new amplitude, and a factor on its confidence."""
    x, y, glare_x, glare_y = map(Plane.named, _INPUTS)
    left_x, left_y = x - glare_x, y - glare_y
    own, left, glare = _length(x, y), _length(left_x, left_y), _length(glare_x, glare_y)
    lengths = own * left + _TINY
    cosine, sine = (x * left_x + y * left_y) / lengths, (x * left_y - y * left_x) / lengths
    half = sine / (cosine.maximum(0) + 1)  # the tangent of half the turn
    turn = half * (half * half * 8 + 30) / (half * half * 9 + 15)  # within 1 % of twice its arctan
    share, is_in_reach = glare / (glare + left + _TINY), _falling(cosine, (_FADING_COSINE, 0))
    taken = _falling(share, _FADING_SHARES) * is_in_reach
    confidence = (_falling(share, _DOUBTED_SHARES) * is_in_reach).maximum(_LEAST_CONFIDENCE)
    outputs = {"turn": turn * taken, "amplitude": own + (left - own) * taken, "factor": confidence}
    return formula_graph(outputs).SerializeToString()


def _example() -> Images:
    rng = np.random.default_rng(0)
    means = 90, 40, 40, -10
    return {key: rng.normal(mean, 9, (48, 80)).astype("f4") for key, mean in zip(_INPUTS, means)}


def load_glare(path: str | Path, stream: StreamInfo) -> Glare:
    """Refuses a file for another image size, and warns of one from another camera."""
    glare = Glare.from_json(read_json(Path(path)), path)
    if glare.image_size != (stream.width, stream.height):
        raise MaskTofError(
            f"{path} is for a camera of {glare.image_size[0]} x {glare.image_size[1]} pixels, but "
            f"{stream.source} has {stream.width} x {stream.height}. Run `calibrate-glare` for it."
        )
    ours, theirs = stream.intrinsics and stream.intrinsics.fx, glare.fx_px
    if stream.serial and glare.camera_serial not in ("", stream.serial):
        warn(f"{path} was measured with camera {glare.camera_serial}, not {stream.serial}.")
    elif ours and theirs and abs(ours / theirs - 1) > _OTHER_LENS_SHARE:
        warn(
            f"{path} was measured with another camera, whose fx is {theirs:.0f} px, not {ours:.0f}."
        )
    return glare


class GlareRemover:
    """For the frames of one stream. With no model, it stands in for a `Refiner`."""

    model_name = "glare removal alone"

    def __init__(self, glare: Glare, stream: StreamInfo, may_compile: bool = True) -> None:
        self._glare, self._stream = glare, stream
        self._subtract = formula_runner(
            "glare removal", _subtraction_graph(), stream.shape, _example, may_compile
        )

    def reset(self) -> None:
        """It remembers no frame."""

    def refine(self, frame: Frame, then: Callable[[Frame], Frame] | None = None) -> Frame:
        """`then` refines the frame that is free of glare."""
        if frame.depth_mm.shape != self._stream.shape:
            raise MaskTofError(
                f"{self._stream.source} changed its size, so --glare no longer fits."
            )
        measured_mm = cleaned(frame.depth_mm)
        if frame.phases is not None:
            cleared, factor = self._from_phases(frame, frame.phases)
        elif frame.amplitude is not None:
            cleared, factor = self._from_depth(frame, measured_mm, frame.amplitude)
        elif self._stream.is_live:  # one lost message must not end a robot's node
            warn("A frame came with no amplitude, so its glare stays.")
            cleared, factor = frame, (frame.depth_mm > 0).astype(np.float32)
        else:
            raise MaskTofError(f"--glare needs amplitude, and {self._stream.source} has none.")
        refined = then(cleared) if then else cleared
        factor *= refined.valid if refined.confidence is None else refined.confidence
        correction_mm = refined.depth_mm - measured_mm
        return dataclasses.replace(
            frame, depth_mm=refined.depth_mm, correction_mm=correction_mm, confidence=factor
        )

    def _without_glare(self, parts: list[np.ndarray], is_seen: np.ndarray) -> np.ndarray:
        return self._subtract(dict(zip(_INPUTS, parts + self._glare.scattered(parts, is_seen))))

    def _from_depth(
        self, frame: Frame, depth_mm: np.ndarray, amplitude: np.ndarray
    ) -> tuple[Frame, np.ndarray]:
        """A point only turns a little, so it keeps the whole turns that its camera gave it."""
        is_seen, per_mm = depth_mm > 0, np.float32(radians_per_mm(self._glare.frequency_hz))
        light = cleaned(amplitude, _MOST_AMPLITUDE) * is_seen
        parts = list(cv2.polarToCart(light, depth_mm * per_mm))
        moved_mm, light, factor = self._without_glare(parts, is_seen)
        cv2.scaleAdd(moved_mm, 1 / float(per_mm), depth_mm, moved_mm)
        np.maximum(moved_mm, depth_mm * np.float32(0.5), out=moved_mm)  # never through the camera
        return dataclasses.replace(frame, depth_mm=moved_mm, amplitude=light), factor

    def _from_phases(self, frame: Frame, phases: Phases) -> tuple[Frame, np.ndarray]:
        """Before unwrapping, as glare turns each frequency by another angle, and so makes holes."""
        parts = ([each.real.copy(), each.imag.copy()] for each in phases.phasors)
        results = [self._without_glare(own, (own[0] != 0) | (own[1] != 0)) for own in parts]
        turns, lengths, factors = np.stack(results, 1)
        angles = np.angle(phases.phasors) + turns
        phasors = (lengths * np.exp(1j * angles)).astype(np.complex64)
        depth_mm, amplitude = phases._replace(phasors=phasors).depth_and_amplitude()
        cleared = dataclasses.replace(frame, depth_mm=depth_mm, amplitude=amplitude)
        return cleared, factors.min(0)
