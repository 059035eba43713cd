"""Holds compiled code to ONNX Runtime, on one small frame that has something of everything."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Callable, Dict

import numpy as np

from masktof_cam.compiler.limits import require
from masktof_cam.refine.runtime import Session

#: Takes depth, amplitude and a mask's inputs, and gives refined depth and confidence.
RefineSmallFrame = Callable[[np.ndarray, np.ndarray, Dict[str, np.ndarray]], np.ndarray]

_SHAPE = 48, 80
#: A share of the depth, and a gap in confidence. A GPU keeps the net's activations in 16 bits.
_TOLERANCES = {"cpu": (2e-5, 2e-3), "cuda": (2e-4, 2e-2)}
#: Where two choices all but tie, rounding decides, and either is right.
_LEAST_AGREEING = 0.995


def edges_frame(shape: tuple[int, int], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Blurred edges between two slopes, with noise, strays and holes."""
    rows, columns = np.indices(shape)
    cover = np.clip(0.5 + 2 * np.sin(rows / 4.1) * np.cos(columns / 5.3), 0, 1)
    depth_mm = rng.normal(2000 + 3 * rows - cover * (900 - 160 * columns / shape[1]), 2)
    depth_mm *= rng.choice([1, 0, 0.4, 2.5], shape, p=[0.94, 0.03, 0.015, 0.015])
    return depth_mm.astype(np.float32), rng.normal(400 + 900 * cover, 10).astype(np.float32)


def require_agreement(agrees: np.ndarray) -> float:
    share = float(agrees.mean())
    require(
        share >= _LEAST_AGREEING, f"it differs from ONNX Runtime at {1 - share:.1%} of a test frame"
    )
    return share


def check_against_onnxruntime(
    run: RefineSmallFrame,
    graph: bytes,
    path: Path,
    mask_channels: dict[str, int],
    provider: str = "cpu",
) -> float:
    """Returns the share of the pixels that agree, or raises if that is too low.

    ONNX Runtime works meanwhile on another thread, so it saves time to compile within `run`.
    """
    rng = np.random.default_rng(0)
    depth_mm, amplitude = edges_frame(_SHAPE, rng)
    of_mask = {
        name: rng.uniform(0.1, 0.2, (1, channels, _SHAPE[0] // 2, _SHAPE[1] // 2)).astype(
            np.float32
        )
        for name, channels in mask_channels.items()
    }
    inputs = {"depth_mm": depth_mm[None, None], "amplitude": amplitude[None, None]}
    with ThreadPoolExecutor(1, "self-check") as helper:
        expected = helper.submit(
            lambda: Session(path, "cpu", {}, 1, False, graph).run({**inputs, **of_mask})
        )
        refined_mm, confidence = run(depth_mm, amplitude, of_mask)
    expected_mm, expected_confidence = expected.result()
    depth_share, confidence_gap = _TOLERANCES[provider]
    return require_agreement(
        np.isclose(refined_mm, expected_mm, depth_share, 0)
        & np.isclose(confidence, expected_confidence, 0, confidence_gap)
    )
