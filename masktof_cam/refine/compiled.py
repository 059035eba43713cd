"""Runs models of format 2 as machine code, once that has been seen to agree with ONNX Runtime."""

from __future__ import annotations

import functools
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper

from masktof_cam.compiler.graph.lowering import lower
from masktof_cam.compiler.graph.nodes import Graph
from masktof_cam.compiler.limits import NotCompiledError
from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.program import Program, compile
from masktof_cam.errors import MaskTofError
from masktof_cam.formats.model_files import Model
from masktof_cam.formats.model_graphs import read_graph
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.backend import Refined
from masktof_cam.refine.images import MAX_AMPLITUDE, MAX_INPUT_MM
from masktof_cam.refine.mask_inputs import mask_input_channels, whole_mask_inputs
from masktof_cam.refine.runtime import not_finite_error
from masktof_cam.refine.self_check import check_against_onnxruntime

#: The graph's own inputs, and the most that each may hold.
_LIMITS = {"depth_mm": MAX_INPUT_MM, "amplitude": MAX_AMPLITUDE}
_KEPT_PROGRAMS = 16


def _with_host_work(serialised: bytes) -> onnx.ModelProto:
    """Adds the cleaning of the inputs, and the correction, so that those are fused in too."""
    model = onnx.load_from_string(serialised)
    graph, first = model.graph, []
    constants = {"our zero": 0.0, **{f"most {name}": most for name, most in _LIMITS.items()}}
    graph.initializer.extend(
        numpy_helper.from_array(np.array(value, np.float32), name)
        for name, value in constants.items()
    )
    for name in _LIMITS:
        first += [
            helper.make_node("Relu", [f"given {name}"], [f"positive {name}"]),
            helper.make_node("LessOrEqual", [f"given {name}", f"most {name}"], [f"finite {name}"]),
            helper.make_node("Where", [f"finite {name}", f"positive {name}", "our zero"], [name]),
        ]
    nodes = [
        *first,
        *graph.node,
        helper.make_node("Sub", ["refined_mm", "depth_mm"], ["our correction"]),
    ]
    outputs = [
        helper.make_empty_tensor_value_info(name)
        for name in ("refined_mm", "our correction", "confidence")
    ]
    return helper.make_model(
        helper.make_graph(nodes, "", [], outputs, graph.initializer),
        opset_imports=model.opset_import,
    )


def given(
    depth_mm: np.ndarray | None, amplitude: np.ndarray | None
) -> dict[str, np.ndarray | None]:
    return {"given depth_mm": depth_mm, "given amplitude": amplitude}


def _input_layouts(mask_channels: dict[str, int]) -> dict[str, tuple[int, int]]:
    of_mask = {name: (channels, 2) for name, channels in mask_channels.items()}
    return {**dict.fromkeys(given(None, None), (1, 1)), **of_mask}


def lowered(graph: bytes, mask_channels: dict[str, int]) -> Graph:
    """For code that is to run elsewhere."""
    return lower(_with_host_work(graph), _input_layouts(mask_channels), mask_channels)


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _checked_program(
    graph: bytes,
    path: Path,
    mask_channels: tuple[tuple[str, int], ...],
    layout: Layout,
    provider: str,
) -> Program:
    channels = dict(mask_channels)

    @functools.lru_cache(maxsize=None)
    def program() -> Program:
        return compile(_with_host_work(graph), _input_layouts(channels), layout, provider, channels)

    def run(
        depth_mm: np.ndarray, amplitude: np.ndarray, of_mask: dict[str, np.ndarray]
    ) -> np.ndarray:
        runner = program().runner(depth_mm.shape, of_mask)
        return runner.run(given(depth_mm, amplitude)).outputs[::2]

    check_against_onnxruntime(run, graph, path, channels, provider)
    return program()


class CompiledBackend:
    """Raises `NotCompiledError` if it cannot start."""

    def __init__(
        self,
        model: Model,
        provider: str,
        shape: tuple[int, int],
        registration: Registration | None,
        smoothing: float = 1.0,
    ) -> None:
        with ThreadPoolExecutor(1, "mask-inputs") as helper:  # LLVM uses only one core
            describing = helper.submit(whole_mask_inputs, model, registration, shape)
            program = _checked_program(
                read_graph(model, smoothing).SerializeToString(),
                model.path,
                tuple(mask_input_channels(model).items()),
                Layout.for_width(shape[1]),
                provider,
            )
        self._path, self._provider = model.path, provider
        self._runner = program.runner(shape, describing.result())
        self.stage_seconds = (0.0, 0.0)

    def run(self, depth_mm: np.ndarray, amplitude: np.ndarray | None) -> Refined:
        started_s = time.perf_counter()
        try:
            images, is_finite = self._runner.run(given(depth_mm, amplitude))
        except NotCompiledError as error:
            raise MaskTofError(
                f"The {self._provider} provider failed: {error}. Run `masktof-cam doctor`."
            ) from error
        if not is_finite:
            raise not_finite_error(self._path)
        self.stage_seconds = 0.0, time.perf_counter() - started_s
        return Refined(*images)
