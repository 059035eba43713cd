"""Keeps frame-sized arrays from being paged in anew for every frame."""

from __future__ import annotations

import numpy as np

_JUST_UNDER_GLIBC_LIMIT_BYTES = 30 << 20


def reuse_freed_memory() -> None:
    """glibc hands big freed blocks back to the kernel, and faulting them in doubles a frame's time.

    It learns what "big" is from the largest block freed so far, so free a large, untouched one.
    """
    np.empty(_JUST_UNDER_GLIBC_LIMIT_BYTES, np.uint8)
