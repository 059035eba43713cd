"""A time-of-flight camera's raw measurement: one phasor for each pixel and modulation frequency."""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np

SPEED_OF_LIGHT_MM_PER_S = 299_792_458e3
#: Frequencies count as wrapping together once each is within this share of a whole turn.
_TOGETHER_TURNS, _MOST_TURNS = 0.02, 64
#: Frequencies disagree beyond this share of the shortest range, and this many sigmas of noise.
_DISAGREEING_SHARE, _DISAGREEING_SIGMAS = 0.02, 4.0


def phase_range_mm(frequency_hz: float) -> float:
    """The distance at which the phase wraps."""
    return SPEED_OF_LIGHT_MM_PER_S / (2 * frequency_hz)


def radians_per_mm(frequency_hz: float) -> float:
    return 2 * np.pi / phase_range_mm(frequency_hz)


def _turns_until_all_wrap(frequencies_hz: Sequence[float]) -> int:
    """Of the highest frequency."""
    counts = np.arange(1, _MOST_TURNS + 1)
    turns = np.outer(counts, frequencies_hz) / max(frequencies_hz)
    apart = np.abs(turns - np.rint(turns)).max(1)
    return int(counts[np.maximum(apart, _TOGETHER_TURNS).argmin()])


def common_range_mm(frequencies_hz: Sequence[float]) -> float:
    return _turns_until_all_wrap(frequencies_hz) * phase_range_mm(max(frequencies_hz))


class Phases(NamedTuple):
    phasors: np.ndarray  # F x H x W complex64; 0 where nothing was measured
    frequencies_hz: tuple[float, ...]
    depth_per_distance: np.ndarray  # the phase measures along the ray, and this makes it z

    def correlations(self) -> np.ndarray:
        """F x 4 x H x W: sample k is an offset plus amplitude x cos(phase + k pi / 2)."""
        real, imaginary = self.phasors.real, self.phasors.imag
        offset = np.abs(self.phasors) * np.float32(np.pi / 2)
        return np.stack([real, -imaginary, -real, imaginary], 1) + offset[:, None]

    def unwrapped(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distance on which the frequencies agree best, their spread, and amplitude."""
        ranges_mm = np.array([[[phase_range_mm(hz)]] for hz in self.frequencies_hz], np.float32)
        wrapped_mm = np.angle(self.phasors) / np.float32(2 * np.pi) % 1 * ranges_mm
        weights = ranges_mm**-2 / (ranges_mm**-2).sum()  # equal noise in each phase
        finest = int(ranges_mm.argmin())
        best_mm, least_mm2 = np.zeros_like(wrapped_mm[0]), np.full_like(wrapped_mm[0], np.inf)
        for turns in range(_turns_until_all_wrap(self.frequencies_hz)):
            trial_mm = wrapped_mm[finest] + turns * ranges_mm[finest]
            offs_mm = wrapped_mm - trial_mm
            offs_mm -= np.rint(offs_mm / ranges_mm) * ranges_mm
            mean_mm = (offs_mm * weights).sum(0)
            spread_mm2 = (np.square(offs_mm - mean_mm) * weights).sum(0)
            np.copyto(best_mm, trial_mm + mean_mm, where=spread_mm2 < least_mm2)
            np.minimum(least_mm2, spread_mm2, out=least_mm2)
        return best_mm, np.sqrt(least_mm2), np.abs(self.phasors).mean(0)

    def depth_and_amplitude(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the frequencies disagree beyond noise, the pixel is mixed, and becomes a hole."""
        distance_mm, spread_mm, amplitude = self.unwrapped()
        is_seen = (self.phasors != 0).all(0) & (distance_mm > 0)
        if is_seen.any():
            root = np.sqrt(amplitude)  # shot noise falls with it
            sigma_mm = np.median((spread_mm * root)[is_seen]) / 0.6745 / np.maximum(root, 1e-20)
            least_mm = _DISAGREEING_SHARE * phase_range_mm(max(self.frequencies_hz))
            is_seen &= spread_mm <= np.maximum(least_mm, _DISAGREEING_SIGMAS * sigma_mm)
        return distance_mm * is_seen * self.depth_per_distance, amplitude
