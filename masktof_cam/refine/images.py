"""Images as the nets need them."""

from __future__ import annotations

import numpy as np

#: A kilometre: anything beyond is a marker for no return, and would overflow the net's sums.
MAX_INPUT_MM = 1e6
MAX_AMPLITUDE = 1e30


def cleaned(image: np.ndarray, limit: float = MAX_INPUT_MM) -> np.ndarray:
    """Contiguous float32, with 0 for NaN, infinity and what is below 0. Copies only if it must."""
    with np.errstate(over="ignore"):
        floats = np.ascontiguousarray(image, np.float32)
    if image.dtype == np.uint16:
        return floats
    # Read as integers, negative numbers and NaN are above every positive number.
    if floats.view(np.uint32).max() <= np.float32(limit).view(np.uint32):
        return floats
    return np.where((floats > 0) & (floats <= limit), floats, np.float32(0))


def cleaned_amplitude(amplitude: np.ndarray) -> np.ndarray:
    return cleaned(amplitude, MAX_AMPLITUDE)


def pad_to(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Extend the last two axes with zeros, which are holes."""
    extra = [(0, wanted - side) for wanted, side in zip(shape, image.shape[-2:])]
    return np.pad(image, [(0, 0)] * (image.ndim - 2) + extra) if any(map(any, extra)) else image


def pad(image: np.ndarray, multiple_px: int) -> np.ndarray:
    return pad_to(image, tuple(side + -side % multiple_px for side in image.shape[-2:]))
