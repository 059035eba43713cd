"""Raw phases: four correlation images for each modulation frequency, in a `.npz` or `.npy` file."""

from __future__ import annotations

from pathlib import Path
from typing import Iterator

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError
from masktof_cam.formats.arrays import StoredArray, npz_members
from masktof_cam.frame import check_image_size
from masktof_cam.sources.data_checks import OPPOSITES_TOGETHER, RawPhasesError, correlation_order
from masktof_cam.sources.options import MHZ_RANGE, MOST_FREQUENCIES, SourceOptions

CORRELATIONS, FREQUENCIES = "correlations", "frequencies_hz"
#: A phasor that is shorter than this many sigmas of its noise has no phase to speak of.
_LEAST_SIGMAS = 2.0


def _frequencies_hz(path: Path, options: SourceOptions) -> tuple[float, ...]:
    given = tuple(mhz * 1e6 for mhz in options.frequency_mhz or ())
    if path.suffix.lower() != ".npz" or FREQUENCIES not in npz_members(path):
        if not given:
            raise RawPhasesError(path)
        return given
    stored = tuple(StoredArray(path, FREQUENCIES).read(MOST_FREQUENCIES).astype(float).ravel())
    if not stored or not all(MHZ_RANGE[0] <= hz / 1e6 <= MHZ_RANGE[1] for hz in stored):
        listed = ", ".join(f"{hz:g}" for hz in stored)
        raise MaskTofError(f"The {FREQUENCIES} in {path} are [{listed}]. 100 MHz is 1e8.")
    if given and (len(given) != len(stored) or not np.allclose(given, stored)):
        raise UsageError(f"--frequency-mhz contradicts the {FREQUENCIES} in {path}.")
    return stored


def _phasors(samples: np.ndarray, path: Path) -> np.ndarray:
    """From F x 4 x H x W. 0 where a sample is missing or saturated, or there is only noise."""
    if any(correlation_order(each) == OPPOSITES_TOGETHER for each in samples):
        raise MaskTofError(
            f"The samples in {path} are in the order 0, 180, 90 and 270 degrees. "
            "Store them as 0, 90, 180 and 270."
        )
    is_bad = samples == np.iinfo(samples.dtype).max if samples.dtype.kind in "iu" else False
    with np.errstate(over="ignore", invalid="ignore"):
        floats = samples.astype(np.float32)
        is_bad = (is_bad | ~(np.abs(floats) < 1e9)).any(1, keepdims=True)
    c0, c90, c180, c270 = np.where(is_bad, np.float32(0), floats).swapaxes(0, 1)
    phasors = ((c0 - c180) / 2 + 0.5j * (c270 - c90)).astype(np.complex64)
    # Opposite samples have equal sums but for noise, which is 2.83 times that of a phasor's parts.
    sigma = np.median(np.abs(c0 + c180 - c90 - c270), (1, 2), keepdims=True) / (0.6745 * 2.83)
    return phasors * (np.abs(phasors) > _LEAST_SIGMAS * sigma)


class PhaseFile:
    def __init__(self, path: Path, options: SourceOptions) -> None:
        self._path, self.frequencies_hz = path, _frequencies_hz(path, options)
        self._array = StoredArray(path, CORRELATIONS if path.suffix.lower() == ".npz" else None)
        shape, count = self._array.shape, len(self.frequencies_hz)
        self._is_interleaved = len(shape) > 2 and shape[-1] == 4 and shape[-3] != 4
        if self._is_interleaved:
            shape = (*shape[:-3], 4, *shape[-3:-1])
        # One frequency needs no axis of its own.
        self._axes = 4 if shape[-4:-3] == (count,) else 3
        fits = shape[-3:-2] == (4,) and len(shape) <= self._axes + 1 and all(shape)
        if not fits or (self._axes == 3 and count > 1):
            raise MaskTofError(
                f"{path} has shape {self._array.shape}. Raw phases at {count} frequencies are "
                f"{count} x 4 x H x W, and a sequence has N in front."
            )
        self.size = shape[-1], shape[-2]
        check_image_size(*self.size, path)

    def __iter__(self) -> Iterator[np.ndarray]:
        """Each frame's F x H x W phasors."""
        for samples in self._array.images(self._axes):
            samples = np.moveaxis(samples, -1, -3) if self._is_interleaved else samples
            yield _phasors(samples.reshape(-1, *samples.shape[-3:]), self._path)
