"""Runs a graph of our own formulas on the CPU: compiled and checked, or else in ONNX Runtime."""

from __future__ import annotations

import functools
from typing import Callable

import numpy as np
import onnx

from masktof_cam.compiler.limits import NotCompiledError
from masktof_cam.compiler.plan.layout import Layout, padded_shape
from masktof_cam.compiler.program import Program, compile
from masktof_cam.compiler.runtime.images import Images
from masktof_cam.compiler.runtime.parallel import core_count
from masktof_cam.errors import warn
from masktof_cam.refine.images import pad_to
from masktof_cam.refine.runtime import Session
from masktof_cam.refine.self_check import require_agreement

#: Gives the graph's outputs, stacked, in a new array.
RunFormulas = Callable[[Images], np.ndarray]


def _in_onnxruntime(name: str, graph: bytes, shape: tuple[int, int]) -> RunFormulas:
    session = Session(name, "cpu", {}, core_count(), half_precision=False, graph=graph)

    def whole(image: np.ndarray | None) -> np.ndarray:
        image = np.zeros(shape, np.float32) if image is None else image
        return pad_to(image, padded_shape(shape))[None, None]

    def run(images: Images) -> np.ndarray:
        outputs = session.run({key: whole(image) for key, image in images.items()})
        return np.stack([output[0, 0, : shape[0], : shape[1]] for output in outputs])

    return run


@functools.lru_cache(maxsize=4)
def _checked_program(
    name: str, graph: bytes, layout: Layout, example: Callable[[], Images]
) -> Program:
    images = example()
    program = compile(onnx.load_from_string(graph), dict.fromkeys(images, (1, 1)), layout)
    shape = next(image.shape for image in images.values() if image is not None)
    outputs = program.runner(shape, {}).run(images).outputs
    require_agreement(np.isclose(outputs, _in_onnxruntime(name, graph, shape)(images), 1e-4).all(0))
    return program


def formula_runner(
    name: str,
    graph: bytes,
    shape: tuple[int, int],
    example: Callable[[], Images],
    may_compile: bool,
) -> RunFormulas:
    """`example` gives small inputs, on which compiled code is first held to ONNX Runtime.

    Unlike a model's, these results are not checked: the formulas must keep finite inputs finite.
    """
    if may_compile:
        try:
            program = _checked_program(name, graph, Layout.for_width(shape[1]), example)
        except NotCompiledError as error:
            warn(
                f"{name.capitalize()} cannot run compiled: {error}. "
                "It runs in ONNX Runtime, which is slower."
            )
        else:
            runner = program.runner(shape, {})
            return lambda images: runner.run(images).outputs
    return _in_onnxruntime(name, graph, shape)
