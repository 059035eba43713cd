"""Feeds each kind of net: the project's choosing nets, and the paper's."""

from __future__ import annotations

import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from masktof_cam.formats.model_files import Model
from masktof_cam.optics.apertures import MIN_THROUGHPUT, aperture_moments, describe_apertures
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.features import SIZE_MULTIPLE_PX, Features, merge_blocks, pad, split_blocks
from masktof_cam.refine.runtime import Session
from masktof_cam.refine.snapping import WIDE_SPAN_MM, snap_to_measured

#: Rows of context beyond a band's own. A test bounds what the seam changes.
_HALO_PX = 16
_MIN_BAND_PX = 64
_PAPER_MULTIPLE_PX = 16
#: A refined point stays in front of the camera, so that no point is lost.
_NEAREST_MM = 0.25


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _as_planes(images: np.ndarray) -> np.ndarray:
    """N x H x W to 4N x H/2 x W/2."""
    planes = np.empty((len(images), 4, images.shape[1] // 2, images.shape[2] // 2), np.float32)
    for image, into in zip(images, planes):
        split_blocks(image, into)
    return planes.reshape(-1, *planes.shape[2:])


class _Band:
    """Refines the rows `own` from the rows `seen`, with its own session and buffers."""

    def __init__(
        self,
        model: Model,
        provider: str,
        threads: int,
        rows: tuple[slice, slice],
        width: int,
        moments: np.ndarray | None,
    ) -> None:
        assert model.info.neighbourhood is not None
        self._own, self._seen = own, seen = rows
        self._kept = slice((own.start - seen.start) // 2, (own.stop - seen.start) // 2)
        height = seen.stop - seen.start
        self._features = features = Features((height, width), model.info.neighbourhood)
        self._gain, constants = None, {}
        if moments is not None:
            self._gain = _as_planes(1 / (moments[:1, seen] + MIN_THROUGHPUT))
            constants["apertures"] = _as_planes(np.stack(describe_apertures(*moments[:, seen])))[
                None
            ]
        sizes = {"rows": height // 2, "columns": width // 2}
        self._session = Session(model.path, provider, sizes, threads, half_precision=True)
        inputs = {"depths_mm": features.depths_mm[None], "contrast": features.contrast[None]}
        self._refined_mm, self._confidence = (
            out[0] for out in self._session.bind(inputs, constants)
        )

    def run(
        self, depth_mm: np.ndarray, amplitude: np.ndarray | None, out: np.ndarray
    ) -> tuple[float, float]:
        """Fill this band's rows of refined depth, correction and confidence; time the stages."""
        started = time.perf_counter()
        features, kept = self._features, self._kept
        features.fill(
            depth_mm[self._seen], None if amplitude is None else amplitude[self._seen], self._gain
        )
        prepared = time.perf_counter()
        self._session.run()
        inferred = time.perf_counter()
        refined, correction, confidence = out[:, self._own]
        planes, valid = self._refined_mm[:, kept], features.valid[:, kept]
        planes += features.block_mean_mm[kept]
        np.maximum(planes, _NEAREST_MM, out=planes)
        planes *= valid
        merge_blocks(planes, refined)
        if (is_wide := features.span_mm()[kept] > WIDE_SPAN_MM).any():
            snap_to_measured(refined, depth_mm, self._own.start, is_wide)
        np.subtract(refined, depth_mm[self._own], out=correction)
        merge_blocks(np.multiply(self._confidence[:, kept], valid, out=planes), confidence)
        return prepared - started, inferred - prepared


class ChoosingBackend:
    """On a CPU the two halves of a frame run side by side, preparation and all.

    That uses two cores far better than sharing out each of a small net's many short operators.
    """

    def __init__(
        self, model: Model, provider: str, shape: tuple[int, int], registration: Registration | None
    ) -> None:
        self._shape = height, width = pad(np.empty(shape, bool)).shape
        moments = None
        if registration is not None and model.info.mask is not None:
            moments = pad(aperture_moments(registration.apertures(model.info.mask.glass, shape)))
        rows = [(slice(0, height), slice(0, height))]
        if provider == "cpu" and height >= 2 * _MIN_BAND_PX:
            middle = height // 2 // SIZE_MULTIPLE_PX * SIZE_MULTIPLE_PX
            rows = [
                (slice(0, middle), slice(0, middle + _HALO_PX)),
                (slice(middle, height), slice(middle - _HALO_PX, height)),
            ]
        threads = max(1, _core_count() // 2) if provider == "cpu" else 1
        self._bands = [_Band(model, provider, threads, band, width, moments) for band in rows]
        self._helper = ThreadPoolExecutor(1, "refine-band")
        #: Seconds that the last frame spent in preparation and in the net.
        self.stage_seconds = (0.0, 0.0)

    def run(self, depth_mm: np.ndarray, amplitude: np.ndarray | None) -> np.ndarray:
        """Refined depth, correction and confidence, stacked."""
        out = np.empty((3, *self._shape), np.float32)
        arguments = pad(depth_mm), None if amplitude is None else pad(amplitude), out
        others = [self._helper.submit(band.run, *arguments) for band in self._bands[1:]]
        self.stage_seconds = self._bands[0].run(*arguments)
        for other in others:
            other.result()
        return out[:, : depth_mm.shape[0], : depth_mm.shape[1]]


class PaperBackend:
    """The paper's net reads absolute depth, so it never runs in half precision."""

    def __init__(
        self, model: Model, provider: str, shape: tuple[int, int], registration: Registration | None
    ) -> None:
        self._depth_mm = pad(np.zeros(shape, np.float32), _PAPER_MULTIPLE_PX)
        height, width = self._depth_mm.shape
        mosaic = np.ones((height, 9, width, 9), np.float32)
        if registration is not None and model.info.mask is not None:
            logits = model.info.glass_logits
            glass = model.info.mask.glass if logits is None else logits
            for view, image in enumerate(registration.apertures(glass, (height, width))):
                mosaic[:, view // 9, :, view % 9] = image
        sizes = {
            "rows": height,
            "columns": width,
            "cell_rows": 9 * height,
            "cell_columns": 9 * width,
        }
        self._session = Session(model.path, provider, sizes, _core_count(), half_precision=False)
        (self._refined_mm,) = self._session.bind(
            {"depth_mm": self._depth_mm[None, None]},
            {"mosaic": mosaic.reshape(1, 1, 9 * height, -1)},
        )
        self.stage_seconds = (0.0, 0.0)

    def run(self, depth_mm: np.ndarray, amplitude: np.ndarray | None) -> np.ndarray:
        """Refined depth and correction, stacked. This net gives no confidence."""
        height, width = depth_mm.shape
        self._depth_mm[:height, :width] = depth_mm
        started = time.perf_counter()
        self._session.run()
        self.stage_seconds = (0.0, time.perf_counter() - started)
        refined = np.maximum(self._refined_mm[0, 0, :height, :width], _NEAREST_MM) * (depth_mm > 0)
        return np.stack([refined, refined - depth_mm])
