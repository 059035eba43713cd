"""Runs a graph of our own formulas on the CPU: compiled and checked, or else in ONNX Runtime."""

from __future__ import annotations

import functools
from typing import Callable

import numpy as np
import onnx

from masktof_cam.errors import warn
from masktof_cam.formats.model_files import import_onnxruntime
from masktof_cam.fusion.cpu import CpuProgram
from masktof_cam.fusion.images import Images
from masktof_cam.fusion.layout import Layout, padded_shape
from masktof_cam.fusion.limits import NotCompiledError
from masktof_cam.fusion.lowering import lower
from masktof_cam.fusion.machine_code import host_targets
from masktof_cam.refine.images import pad_to
from masktof_cam.refine.runtime import core_count, session_options
from masktof_cam.refine.self_check import require_agreement

#: Gives the graph's outputs, stacked, in a new array.
Run = Callable[[Images], np.ndarray]


def in_onnxruntime(graph: bytes, shape: tuple[int, int]) -> Run:
    session = import_onnxruntime().InferenceSession(
        graph, session_options(core_count()), providers=["CPUExecutionProvider"]
    )

    def whole(image: np.ndarray | None) -> np.ndarray:
        image = np.zeros(shape, np.float32) if image is None else image
        return pad_to(image, padded_shape(shape))[None, None]

    def run(images: Images) -> np.ndarray:
        outputs = session.run(None, {name: whole(image) for name, image in images.items()})
        return np.stack([output[0, 0, : shape[0], : shape[1]] for output in outputs])

    return run


@functools.lru_cache(maxsize=4)
def _checked_program(graph: bytes, layout: Layout, example: Callable[[], Images]) -> CpuProgram:
    images = example()
    nodes = lower(onnx.load_from_string(graph), dict.fromkeys(images, (1, 1)))
    program = CpuProgram(nodes, layout, host_targets()[0])
    shape = next(image.shape for image in images.values() if image is not None)
    outputs = program.runner(shape, {}).run(images).outputs
    require_agreement(np.isclose(outputs, in_onnxruntime(graph, shape)(images), 1e-4).all(0))
    return program


def formula_runner(
    name: str,
    graph: bytes,
    shape: tuple[int, int],
    example: Callable[[], Images],
    may_compile: bool,
) -> Run:
    """`example` gives small inputs, on which compiled code is first held to ONNX Runtime."""
    if may_compile:
        try:
            program = _checked_program(graph, Layout.for_width(shape[1]), example)
        except NotCompiledError as error:
            warn(f"{name} cannot run compiled: {error}. It runs in ONNX Runtime, which is slower.")
        else:
            runner = program.runner(shape, {}, core_count())
            return lambda images: runner.run(images).outputs
    return in_onnxruntime(graph, shape)
