"""A plan as CUDA kernels: each of one or more stages, with one thread for each position.

Every stored node is a whole image, with as many rows of its border value around it as are read.
"""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Iterator, NamedTuple

import numpy as np

from masktof_cam.compiler.codegen.ir import FLOAT, HALF, INDEX, Function, Module, Value, constant
from masktof_cam.compiler.codegen.threads import Block
from masktof_cam.compiler.graph.nodes import Constant, Node, Product
from masktof_cam.compiler.plan.kernels import Kernel, plan_kernels
from masktof_cam.compiler.plan.layout import MARGIN, Layout, Weights
from masktof_cam.compiler.plan.stages import Plan, border_of
from masktof_cam.compiler.targets import CUDA, Target

#: Threads across and down. A warp lies along one row, so that its loads are adjacent.
BLOCK = 32, 4
#: A module has 64 kB of constant memory. An instruction takes an operand from there with no load,
#: if the address is fixed, so products that use it are written out with no loop.
_CONSTANT_FLOATS = 16384
_CONSTANT_TYPE = f"[{4 * _CONSTANT_FLOATS} x i8]"
_WITH_CONSTANT_WEIGHTS = dataclasses.replace(CUDA, weights_at_once=1, unrolls_products=True)

#: Turns an image of uint16 into floats. It takes rows, columns, and each side's pitch and address.
WIDENING_KERNEL = "widen"


def kernel_name(number: int) -> str:
    """Its arguments are its rows and columns, the frame's own, the weights, a flag that it sets if
    an output is not finite, and then each of its nodes.
    """
    return f"kernel{number}"


class CudaCode(NamedTuple):
    text: str
    weights: np.ndarray  # those that are not in constant memory
    plan: Plan
    layout: Layout
    kernels: list[Kernel]
    margin_rows: dict[Node, int]  # of each node that is in memory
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


def _flag_if_not_finite(block: Block, outputs: list[Node], frame: list[Value], flag: Value) -> None:
    function = block.function
    for ((node, _), at), value in block.made.items():
        if node in outputs:
            y, x = (function.binary("add", *each) for each in zip(block.first_pixel(1), at))
            is_in_frame = _is_within(function, x, y, *frame)
            is_bad = function.binary("and", function.is_not_finite(value), is_in_frame)
            with function.only_if(is_bad):
                function.store(constant(1, FLOAT), flag)


def _emit_kernel(
    module: Module, kernel: Kernel, code: CudaCode, weights: Weights, target: Target
) -> None:
    loaded = {node for node, _ in kernel.loads}
    pointers = [
        (HALF if node in code.halves else FLOAT)
        + ("* noalias readonly" if node in loaded else "* noalias")
        for node in kernel.nodes
    ]
    parameters = [*[INDEX] * 4, "float* noalias readonly", "float*", *pointers]
    function = Function(module, kernel_name(len(module.functions)), parameters, "ptx_kernel")
    table, flag, *addresses = function.arguments[4:]
    if target is _WITH_CONSTANT_WEIGHTS:
        start = Value(f"{_CONSTANT_TYPE} addrspace(4)*", 1, "@weights")
        table = function.cast("addrspacecast", start, FLOAT + "*")
    with _each_position(function) as (x, y):
        images = {
            node: function.offset(address, code.margin_rows[node] * code.layout.row(node) + MARGIN)
            for node, address in zip(kernel.nodes, addresses)
        }
        block = Block(function, kernel, (y, x), images, code.layout)
        block.emit(table, weights, target)
        _flag_if_not_finite(block, [*code.plan.outputs.values()], function.arguments[2:4], flag)


def cuda_code(plan: Plan, layout: Layout, halves_activations: bool = False) -> CudaCode:
    """A net that is too large for constant memory is there for accuracy, and keeps 32 bits."""
    module, weights, is_small = Module(), Weights(), _fits_constant_memory(plan)
    target = _WITH_CONSTANT_WEIGHTS if is_small else CUDA
    kernels = plan_kernels(plan, target)
    margin_rows = {
        node: max(
            (abs(down) for stage in plan.stages for down in stage.reads.get(node, ())), default=0
        )
        for node in [*plan.inputs, *(node for kernel in kernels for node in kernel.nodes)]
    }
    # Outputs of one size can be downloaded as one array.
    outputs = plan.outputs.values()
    margin_rows.update(dict.fromkeys(outputs, max(margin_rows[node] for node in outputs)))
    halves = _activations(plan) - _read_in_windows(plan)
    halves &= set(margin_rows if halves_activations and is_small else ())
    code = CudaCode("", weights.table(), plan, layout, kernels, margin_rows, halves)
    for kernel in kernels:
        _emit_kernel(module, kernel, code, weights, target)
    _emit_widening(module)
    if not is_small:
        return code._replace(text=str(module), weights=weights.table())
    data = "\\" + weights.table().tobytes().ljust(4 * _CONSTANT_FLOATS, b"\0").hex("\\")
    # Not `constant`, or LLVM would copy each weight into the instructions.
    kind = f"addrspace(4) externally_initialized global {_CONSTANT_TYPE}"
    module.declarations["weights"] = f'@weights = {kind} c"{data}", align 16'
    return code._replace(text=str(module))
