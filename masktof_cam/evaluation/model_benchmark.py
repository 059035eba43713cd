"""Times each model on every route that this machine has, side by side."""

from __future__ import annotations

import ctypes
import functools
import time
from typing import Any, Callable

import numpy as np

from masktof_cam.compiler.codegen.machine_code import LoadedCode, host_targets
from masktof_cam.errors import MaskTofError, warn
from masktof_cam.evaluation.smoothing_peers import bilateral_then_snap
from masktof_cam.formats.model_files import load_model
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.jobs.timing import time_action
from masktof_cam.refine.c_library import c_library
from masktof_cam.refine.refiner import StrictRefiner
from masktof_cam.refine.routes import ROUTES, Route

_MATRIX_SIDE = 2048
_PAPER_GFLOP = 200
_WARM_UP_RUNS = 2
#: A round times each contender for about this long, but for 3 to 20 frames.
_TURN_MS = 300
_REAL_TIME = "open-fast"
SIMPLE_FILTER = "bilateral, then snap"


def matrix_product_gflops() -> float:
    matrix = np.ones((_MATRIX_SIDE, _MATRIX_SIDE), np.float32)
    return round(2 * _MATRIX_SIDE**3 / time_action(lambda: matrix @ matrix, 5)["p50_ms"] / 1e6, 1)


def _c_library_call(name: str, frame: Frame, stream: StreamInfo) -> Callable[[], object]:
    """The object file of `model compile`, loaded as it is."""
    target = host_targets()[0]
    code = LoadedCode(c_library(load_model(name), stream, 1, target, "masktof").object_file, target)
    size = ctypes.CFUNCTYPE(ctypes.c_size_t)(code.address_of("masktof_workspace_bytes"))()
    kind = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 5)
    images = np.array([frame.depth_mm, frame.amplitude] * 2, np.float32)
    buffers = np.empty(size, np.uint8), *images
    return lambda: kind(code.address_of("masktof_refine"))(*(each.ctypes.data for each in buffers))


def _contenders(
    frames: dict[str, tuple[Frame, StreamInfo]],
) -> dict[tuple[str, str], Callable[[], object]]:
    actions: dict[tuple[str, str], Callable[[], object]] = {}
    for route in (route for route in ROUTES if route.is_installed):
        for name, (frame, stream) in frames.items():
            try:
                actions[name, str(route)] = functools.partial(
                    StrictRefiner(route, stream, name).refine, frame
                )
            except MaskTofError as error:
                warn(f"{name} is not timed on {route}. {error}")
    if (_REAL_TIME, str(Route("cpu", True))) in actions:
        actions[_REAL_TIME, "one core (C library)"] = _c_library_call(
            _REAL_TIME, *frames[_REAL_TIME]
        )
    for frame, _ in [pair for pair in frames.values() if pair[1].registration is None][:1]:
        actions[SIMPLE_FILTER, "cpu"] = functools.partial(bilateral_then_snap, frame.depth_mm[None])
    return actions


def compare_models(frames: dict[str, tuple[Frame, StreamInfo]], rounds: int) -> dict[str, Any]:
    """By name and route: the time, and how many times that fits in the yardstick.

    The yardstick is the least time that the paper's net could take on this CPU. The matrix product
    and the contenders take turns, and each keeps its best round, as a shared host is slower at some
    moments than at others.
    """
    actions = _contenders(frames)
    best_gflops, best_ms = 0.0, dict.fromkeys(actions, np.inf)
    for _ in range(rounds):
        best_gflops = max(best_gflops, matrix_product_gflops())
        time.sleep(0.2)  # the product's threads spin for a while after it
        for key, action in actions.items():
            runs = int(np.clip(_TURN_MS / best_ms[key], 3, 20))
            best_ms[key] = min(best_ms[key], time_action(action, runs, _WARM_UP_RUNS)["p50_ms"])
    yardstick_ms = _PAPER_GFLOP / best_gflops * 1000
    routes: dict[str, dict[str, Any]] = {}
    for (name, route), ms in best_ms.items():
        routes.setdefault(name, {})[route] = {"ms": ms, "times_paper": round(yardstick_ms / ms, 1)}
    return {"matrix_product_gflops": best_gflops, "routes": routes}
