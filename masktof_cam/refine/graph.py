"""Runs models of format 2 in ONNX Runtime. The host only cuts frames into bands.

On a CPU, bands run side by side, which uses the cores far better than sharing out each of a small
net's short operators. On any provider they bound the memory that a large frame takes.
"""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from masktof_cam.compiler.runtime.parallel import core_count
from masktof_cam.formats.model_files import Model
from masktof_cam.formats.model_graphs import read_graph
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.backend import Refined
from masktof_cam.refine.images import cleaned, cleaned_amplitude, pad_to
from masktof_cam.refine.mask_inputs import mask_inputs
from masktof_cam.refine.runtime import Session

_MULTIPLE_PX = 16
#: Rows of context beyond a band's own. A test bounds what a seam changes.
_HALO_PX = 32
_MIN_BAND_PX = 64
_MAX_BAND_PIXELS = 1 << 19
_MAX_LANES = 4


def _plan_bands(height: int, width: int, lanes: int) -> list[tuple[range, range]]:
    """Each band's own rows, and the rows that it sees: equally many, so that one size serves."""
    count = max(min(lanes, height // _MIN_BAND_PX), -(-height * width // _MAX_BAND_PIXELS))
    if count == 1:
        return [(range(height), range(height))]
    overlap = 2 * _HALO_PX
    seen = -(-(height + (count - 1) * overlap) // (count * _MULTIPLE_PX)) * _MULTIPLE_PX
    tops = [*range(0, height - seen, seen - overlap), height - seen]
    seams = [0, *((top + seen + below) // 2 for top, below in zip(tops, tops[1:])), height]
    return [
        (range(first, last), range(top, top + seen))
        for first, last, top in zip(seams, seams[1:], tops)
    ]


class _Lane:
    """One thread's session, and the bands that it runs in turn."""

    def __init__(
        self, session: Session, bands: list[tuple[range, range, dict[str, np.ndarray]]], width: int
    ) -> None:
        self._shape = len(bands[0][1]), width
        self._dark = np.zeros((1, 1, *self._shape), np.float32)
        inputs = {"depth_mm": self._dark, "amplitude": self._dark}
        first = session.bind(inputs, bands[0][2])
        self._bands = [
            (own, seen, session.bind(inputs, constants, first.outputs))
            for own, seen, constants in bands
        ]

    def run(self, depth_mm: np.ndarray, amplitude: np.ndarray | None, out: np.ndarray) -> float:
        """Fill these bands' rows of `out`. Returns the seconds spent in ONNX Runtime."""
        net_s, (height, width) = 0.0, depth_mm.shape
        for own, seen, binding in self._bands:
            rows = slice(seen.start, seen.stop)
            measured_mm = pad_to(cleaned(depth_mm[rows]), self._shape)
            inputs = {"depth_mm": measured_mm[None, None], "amplitude": self._dark}
            if amplitude is not None:
                light = pad_to(cleaned_amplitude(amplitude[rows]), self._shape)
                inputs["amplitude"] = light[None, None]
            binding.run(inputs)
            net_s += binding.seconds
            kept = np.s_[own.start - seen.start : min(own.stop, height) - seen.start, :width]
            refined_mm, correction_mm, confidence = out[:, own.start : own.stop]
            refined_mm[:], confidence[:] = (output[0, 0][kept] for output in binding.outputs)
            np.subtract(refined_mm, measured_mm[kept], out=correction_mm)
        return net_s


class GraphBackend:
    def __init__(
        self,
        model: Model,
        provider: str,
        shape: tuple[int, int],
        registration: Registration | None,
        lanes: int | None = None,
        smoothing: float = 1.0,
    ) -> None:
        height, width = (side + -side % _MULTIPLE_PX for side in shape)
        lanes = lanes or (min(core_count(), _MAX_LANES) if provider == "cpu" else 1)
        is_masked = registration is not None and model.info.mask is not None
        bands = [
            (
                own,
                seen,
                mask_inputs(model, registration, shape, seen, width)
                if is_masked and registration
                else {},
            )
            for own, seen in _plan_bands(height, width, lanes)
        ]
        lanes, rows = min(lanes, len(bands)), len(bands[0][1])
        sizes = {
            "rows": rows,
            "columns": width,
            "block_rows": rows // 2,
            "block_columns": width // 2,
        }
        threads = max(1, core_count() // _MAX_LANES) if provider == "cpu" else 1
        graph = None if smoothing == 1 else read_graph(model, smoothing).SerializeToString()
        self._lanes = [
            _Lane(
                Session(model.path, provider, sizes, threads, False, graph),
                bands[lane::lanes],
                width,
            )
            for lane in range(lanes)
        ]
        self._helpers = ThreadPoolExecutor(max(lanes - 1, 1), "refine-band")
        self.stage_seconds = (0.0, 0.0)

    def run(self, depth_mm: np.ndarray, amplitude: np.ndarray | None) -> Refined:
        started_s = time.perf_counter()
        arguments = depth_mm, amplitude, np.empty((3, *depth_mm.shape), np.float32)
        others = [self._helpers.submit(lane.run, *arguments) for lane in self._lanes[1:]]
        net_s = self._lanes[0].run(*arguments)
        self.stage_seconds = time.perf_counter() - started_s - net_s, net_s
        for other in others:
            other.result()
        return Refined(*arguments[2])
