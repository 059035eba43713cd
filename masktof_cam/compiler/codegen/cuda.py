"""A plan as CUDA kernels: one for each stage, with one thread for each position.

Every stored node is a whole image, with as many rows of its border value around it as are read.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from masktof_cam.compiler.codegen.ir import INDEX, Function, Module, Value
from masktof_cam.compiler.codegen.stage import Place, StageCode, source_row
from masktof_cam.compiler.graph.nodes import Node
from masktof_cam.compiler.plan.layout import MARGIN, Layout, Weights
from masktof_cam.compiler.plan.stages import Plan, Stage
from masktof_cam.compiler.targets import CUDA

#: Threads across and down. A warp lies along one row, so that its loads are adjacent.
BLOCK = 32, 4


class Kernel(NamedTuple):
    """Its arguments are its rows, its columns, the weights, and then each of `nodes`."""

    name: str
    scale: int
    nodes: list[Node]


class CudaCode(NamedTuple):
    text: str
    weights: np.ndarray
    plan: Plan
    layout: Layout
    kernels: list[Kernel]
    margin_rows: dict[Node, int]


def _thread_position(function: Function, axis: str, block_side: int) -> Value:
    block, thread = (
        function.intrinsic(f"llvm.nvvm.read.ptx.sreg.{register}.{axis}", "i32", 1)
        for register in ("ctaid", "tid")
    )
    position = function.binary("add", function.binary("mul", block, block_side), thread)
    return function.cast("zext", position, INDEX)


def _emit_kernel(
    module: Module, stage: Stage, layout: Layout, weights: Weights, margin_rows: dict[Node, int]
) -> Kernel:
    kernel = Kernel(f"stage{len(module.functions)}", stage.scale, [*stage.reads, *stage.writes])
    pointers = ["float* noalias readonly"] * (1 + len(stage.reads)) + ["float* noalias"] * len(
        stage.writes
    )
    function = Function(module, kernel.name, [INDEX, INDEX, *pointers], "ptx_kernel")
    height, width, table, *images = function.arguments
    x, y = (_thread_position(function, *each) for each in zip("xy", BLOCK))
    is_inside = function.binary(
        "and", function.compare("ult", x, width), function.compare("ult", y, height)
    )
    with function.only_if(is_inside):
        rows = {}
        for node, image in zip(kernel.nodes, images):
            own = function.binary("mul", source_row(function, y, stage, node, 0), layout.row(node))
            for down in sorted(stage.reads.get(node, {0})):
                rows[node, down] = function.offset(
                    image, own, (margin_rows[node] + down) * layout.row(node) + MARGIN
                )
        place = Place(y, table, rows, lambda _lanes: contextlib.nullcontext(x))
        StageCode(function, stage, place, layout, weights, CUDA).emit()
    return kernel


def cuda_code(plan: Plan, layout: Layout) -> CudaCode:
    module, weights = Module(), Weights()
    margin_rows = {
        node: max(
            (abs(down) for stage in plan.stages for down in stage.reads.get(node, ())), default=0
        )
        for node in plan.stored
    }
    kernels = [_emit_kernel(module, stage, layout, weights, margin_rows) for stage in plan.stages]
    return CudaCode(str(module), weights.table(), plan, layout, kernels, margin_rows)
