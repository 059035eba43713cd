"""A plan as CUDA kernels: one for each stage, with one thread for each position.

Every stored node is a whole image, with as many rows of its border value around it as are read.
"""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Iterator, NamedTuple

import numpy as np

from masktof_cam.compiler.codegen.ir import FLOAT, HALF, INDEX, Function, Module, Value, constant
from masktof_cam.compiler.codegen.stage import Place, StageCode, source_row
from masktof_cam.compiler.graph.nodes import Constant, Node, Product
from masktof_cam.compiler.plan.layout import MARGIN, Layout, Weights
from masktof_cam.compiler.plan.stages import Plan, Stage, border_of
from masktof_cam.compiler.targets import CUDA

#: Threads across and down. A warp lies along one row, so that its loads are adjacent.
BLOCK = 32, 4
#: A module has 64 kB of constant memory. An instruction takes an operand from there with no load,
#: if the address is fixed, so products that use it are written out with no loop.
_CONSTANT_FLOATS = 16384
_CONSTANT_TYPE = f"[{4 * _CONSTANT_FLOATS} x i8]"
_WITH_CONSTANT_WEIGHTS = dataclasses.replace(CUDA, weights_at_once=1, unrolls_products=True)

#: Turns an image of uint16 into floats. It takes rows, columns, and each side's pitch and address.
WIDENING_KERNEL = "widen"


class Kernel(NamedTuple):
    """Its arguments are its rows and columns, the frame's own, the weights, a flag that it sets if
    an output is not finite, and then each of `nodes`.
    """

    name: str
    scale: int
    nodes: list[Node]


class CudaCode(NamedTuple):
    text: str
    weights: np.ndarray  # those that are not in constant memory
    plan: Plan
    layout: Layout
    kernels: list[Kernel]
    margin_rows: dict[Node, int]
    halves: set[Node]  # stored in 16 bits

    def bytes_of(self, node: Node) -> int:
        return 2 if node in self.halves else 4


def _thread_position(function: Function, axis: str, block_side: int) -> Value:
    block, thread = (
        function.intrinsic(f"llvm.nvvm.read.ptx.sreg.{register}.{axis}", "i32", 1)
        for register in ("ctaid", "tid")
    )
    position = function.binary("add", function.binary("mul", block, block_side), thread)
    return function.cast("zext", position, INDEX)


def _is_within(function: Function, x: Value, y: Value, height: Value, width: Value) -> Value:
    return function.binary(
        "and", function.compare("ult", x, width), function.compare("ult", y, height)
    )


@contextlib.contextmanager
def _each_position(function: Function) -> Iterator[tuple[Value, Value]]:
    """A thread's x and y, if they lie within the kernel's first two arguments."""
    x, y = (_thread_position(function, *each) for each in zip("xy", BLOCK))
    with function.only_if(_is_within(function, x, y, *function.arguments[:2])):
        yield x, y


def _emit_widening(module: Module) -> None:
    parameters = [INDEX, INDEX, INDEX, "i16* noalias readonly", INDEX, "float* noalias"]
    function = Function(module, WIDENING_KERNEL, parameters, "ptx_kernel")
    with _each_position(function) as (x, y):
        source, target = (
            function.offset(image, function.binary("mul", y, pitch), x)
            for pitch, image in (function.arguments[2:4], function.arguments[4:])
        )
        function.store(function.cast("uitofp", function.load(source, 1, 2), FLOAT), target)


def _activations(plan: Plan) -> set[Node]:
    """Nodes of several channels that only a net's layers read. Depth is a single plane."""
    layers = [stage for stage in plan.stages if stage.channels > 1 and stage.has_product]
    others = {node for stage in plan.stages if stage not in layers for node in stage.reads}
    written = (node for stage in plan.stages for node in stage.writes)
    return {node for node in written if node.channels > 1 and not border_of(node)} - others


def _read_in_windows(plan: Plan) -> set[Node]:
    """Each of their values is loaded many times, so converting it costs more than 16 bits save."""
    return {node for stage in plan.stages for node, rows in stage.reads.items() if len(rows) > 2}


def _fits_constant_memory(plan: Plan) -> bool:
    nodes = {node for stage in plan.stages for node in stage.computes}
    count = sum(node.weights.size for node in nodes if isinstance(node, Product))
    tables = [node for node in nodes if isinstance(node, (Product, Constant)) and node.channels > 1]
    return count + sum(node.channels + 8 for node in tables) + len(nodes) < _CONSTANT_FLOATS


def _emit_kernel(
    module: Module, stage: Stage, code: CudaCode, weights: Weights, is_constant: bool
) -> Kernel:
    kernel = Kernel(f"stage{len(module.functions)}", stage.scale, [*stage.reads, *stage.writes])
    pointers = [
        (HALF if node in code.halves else FLOAT)
        + ("* noalias readonly" if node in stage.reads else "* noalias")
        for node in kernel.nodes
    ]
    parameters = [*[INDEX] * 4, "float* noalias readonly", "float*", *pointers]
    function = Function(module, kernel.name, parameters, "ptx_kernel")
    frame_height, frame_width, table, flag, *images = function.arguments[2:]
    if is_constant:
        start = Value(f"{_CONSTANT_TYPE} addrspace(4)*", 1, "@weights")
        table = function.cast("addrspacecast", start, FLOAT + "*")
    with _each_position(function) as (x, y):
        rows = {}
        for node, image in zip(kernel.nodes, images):
            pitch = code.layout.row(node)
            own = function.binary("mul", source_row(function, y, stage, node, 0), pitch)
            for down in sorted(stage.reads.get(node, {0})):
                below = (code.margin_rows[node] + down) * pitch + MARGIN
                rows[node, down] = function.offset(image, own, below)
        place = Place(y, table, rows, lambda _lanes: contextlib.nullcontext(x))
        target = _WITH_CONSTANT_WEIGHTS if is_constant else CUDA
        StageCode(function, stage, place, code.layout, weights, target).emit()
        for node in (node for node in stage.writes if node in code.plan.outputs.values()):
            size = function.math("fabs", function.load(function.offset(rows[node, 0], x)))
            is_bad = function.compare("uge", size, float("inf"))
            is_in_frame = _is_within(function, x, y, frame_height, frame_width)
            with function.only_if(function.binary("and", is_bad, is_in_frame)):
                function.store(constant(1, FLOAT), flag)
    return kernel


def cuda_code(plan: Plan, layout: Layout, halves_activations: bool = False) -> CudaCode:
    """A net that is too large for constant memory is there for accuracy, and keeps 32 bits."""
    module, weights, is_small = Module(), Weights(), _fits_constant_memory(plan)
    margin_rows = {
        node: max(
            (abs(down) for stage in plan.stages for down in stage.reads.get(node, ())), default=0
        )
        for node in plan.stored
    }
    # Outputs of one size can be downloaded as one array.
    outputs = plan.outputs.values()
    margin_rows.update(dict.fromkeys(outputs, max(margin_rows[node] for node in outputs)))
    halves = (
        _activations(plan) - _read_in_windows(plan) if halves_activations and is_small else set()
    )
    code = CudaCode("", weights.table(), plan, layout, [], margin_rows, halves)
    code.kernels.extend(_emit_kernel(module, each, code, weights, is_small) for each in plan.stages)
    _emit_widening(module)
    if not is_small:
        return code._replace(text=str(module), weights=weights.table())
    data = "\\" + weights.table().tobytes().ljust(4 * _CONSTANT_FLOATS, b"\0").hex("\\")
    # Not `constant`, or LLVM would copy each weight into the instructions.
    kind = f"addrspace(4) externally_initialized global {_CONSTANT_TYPE}"
    module.declarations["weights"] = f'@weights = {kind} c"{data}", align 16'
    return code._replace(text=str(module))
