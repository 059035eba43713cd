"""From an ONNX graph to a program for this machine."""

from __future__ import annotations

from typing import Container, Mapping, Protocol

import onnx

from masktof_cam.compiler.codegen.machine_code import host_targets
from masktof_cam.compiler.graph.lowering import lower
from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.runtime.cpu import CpuProgram
from masktof_cam.compiler.runtime.cuda import CudaProgram
from masktof_cam.compiler.runtime.images import Images, Result


class Runner(Protocol):
    def run(self, images: Images) -> Result: ...


class Program(Protocol):
    def runner(self, shape: tuple[int, int], constants: Images) -> Runner:
        """For frames of one size. `constants` are the inputs that are the same in every frame."""


def compile(
    model: onnx.ModelProto,
    input_layouts: Mapping[str, tuple[int, int]],
    layout: Layout,
    provider: str = "cpu",
    fixed: Container[str] = (),
) -> Program:
    """For `cpu` or `cuda`, or else raises `NotCompiledError`. `lower` explains the inputs."""
    graph = lower(model, input_layouts, fixed)
    if provider == "cuda":
        return CudaProgram(graph, layout, halves_activations=True)
    return CpuProgram(graph, layout, host_targets()[0])
