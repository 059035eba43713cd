"""Shares one pass over a frame's pixels among the cores."""

from __future__ import annotations

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Callable, Sequence, TypeVar

T = TypeVar("T")

#: A shorter part takes less time than waking a thread does.
_LEAST_PIXELS = 65_536
#: More threads would only wait for memory.
MOST_PARTS = 4


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def pixel_parts(pixels: int) -> list[range]:
    count = max(1, min(MOST_PARTS, core_count(), pixels // _LEAST_PIXELS))
    return [range(pixels * n // count, pixels * (n + 1) // count) for n in range(count)]


@functools.lru_cache(maxsize=None)
def _helpers(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(MOST_PARTS - 1, "pixel-part")


def in_parallel(calls: Sequence[Callable[[], T]]) -> list[T]:
    """Their results. The caller makes the first call, and any that no helper has begun by then.

    Each call must hold the arrays that it works on, as it can outlast an interrupted caller.
    """
    first, *others = calls
    futures = []
    try:
        for call in others:
            futures.append(_helpers(os.getpid()).submit(call))
    except RuntimeError:  # Python starts no threads once it has begun to exit
        pass
    return [
        first(),
        *(call() if future.cancel() else future.result() for call, future in zip(others, futures)),
        *(call() for call in others[len(futures) :]),
    ]
