"""Runs a compiled graph on an NVIDIA GPU, through its driver alone."""

from __future__ import annotations

import weakref

import numpy as np

from masktof_cam.compiler import limits
from masktof_cam.compiler.codegen.cuda import BLOCK, WIDENING_KERNEL, cuda_code, kernel_name
from masktof_cam.compiler.codegen.machine_code import machine_code
from masktof_cam.compiler.graph.nodes import Graph, Input, Node
from masktof_cam.compiler.plan.layout import MARGIN, Layout, padded_shape
from masktof_cam.compiler.plan.stages import border_of, make_plan
from masktof_cam.compiler.runtime.cuda_driver import Device, Launch
from masktof_cam.compiler.runtime.images import Images, Result, input_values
from masktof_cam.compiler.targets import CUDA


class CudaProgram:
    """A graph as PTX, for frames of any height and up to some width."""

    def __init__(self, graph: Graph, layout: Layout, halves_activations: bool = False) -> None:
        self.code = cuda_code(make_plan(graph, CUDA), layout, halves_activations)
        self.ptx = machine_code(self.code.text, CUDA)

    def runner(self, shape: tuple[int, int], constants: Images) -> CudaRunner:
        return CudaRunner(self, shape, constants)


class CudaRunner:
    """For frames of one size, from one thread at a time. `constants` go to the GPU once.

    Images go straight to their rows and back, as a pass over them is slow on a TX2's CPU.
    """

    def __init__(self, program: CudaProgram, shape: tuple[int, int], constants: Images) -> None:
        code = self._code = program.code
        code.layout.check_frame(shape)
        self._shape, (height, width) = shape, padded_shape(shape)
        self._floats = {
            node: (height // node.scale + 2 * rows) * self._pitch_bytes(node) // 4
            for node, rows in code.margin_rows.items()
        }
        total_bytes = 4 * sum(self._floats.values())
        limits.at_most(total_bytes, limits.MAX_GPU_BYTES, "bytes at this frame size")
        device = self._device = Device()
        weakref.finalize(self, device.close)
        self._varying = [node for node in code.plan.inputs if node.name not in constants]
        self._last_shapes: dict[Node, tuple[int, ...]] = {}
        self._outputs = list(dict.fromkeys(code.plan.outputs.values()))
        with device.current():
            names = [WIDENING_KERNEL, *map(kernel_name, range(len(code.kernels)))]
            self._widening, *functions = device.load_kernels(program.ptx, names)
            self._addresses = {
                node: device.allocate(count, border_of(node))
                for node, count in self._floats.items()
                if node not in self._outputs
            }
            self._flag = self._allocate_outputs()
            self._counts = device.allocate(height * width // 2, 0)  # a plane of uint16
            weights = device.allocate(len(code.weights), 0)
            device.upload(code.weights[None], weights, code.weights.nbytes)
            for node in code.plan.inputs:
                if node.name in constants:
                    self._upload(node, constants[node.name])
        self._launches = []
        for kernel, function in zip(code.kernels, functions):
            size = height // kernel.scale, width // kernel.scale
            images = (self._addresses[node] for node in kernel.nodes)
            arguments = [*size, *shape, weights, self._flag, *images]
            self._launches.append(Launch(function, size, BLOCK, arguments))

    def _pitch_bytes(self, node: Node) -> int:
        return self._code.layout.row(node) * self._code.bytes_of(node)

    def _allocate_outputs(self) -> int:
        """One after another, so that one copy brings all. Gives the flag, in a row after them."""
        one = self._outputs[0]
        count = len(self._outputs) * self._floats[one]
        start = self._device.allocate(count + self._code.layout.row(one), 0)
        for n, node in enumerate(self._outputs):
            self._addresses[node] = start + 4 * n * self._floats[one]
        return start + 4 * (count + MARGIN)

    def _upload(self, node: Input, image: np.ndarray | None) -> None:
        device, code, image = self._device, self._code, input_values(node, image, self._shape)
        if self._last_shapes.get(node, image.shape) != image.shape:
            device.fill(self._addresses[node], self._floats[node], 0)
        self._last_shapes[node], pitch_bytes = image.shape, self._pitch_bytes(node)
        first = self._addresses[node] + code.margin_rows[node] * pitch_bytes + 4 * MARGIN
        for channel, plane in enumerate(image if image.size else ()):
            address = first + 4 * channel * code.layout.line(node)
            if plane.dtype == np.float32:
                device.upload(plane, address, pitch_bytes)
            else:
                device.upload(plane, self._counts, plane[0].nbytes)
                arguments = [*plane.shape, plane.shape[1], self._counts, pitch_bytes // 4, address]
                device.launch(Launch(self._widening, plane.shape, BLOCK, arguments))

    def run(self, images: Images) -> Result:
        device, code, (height, width) = self._device, self._code, self._shape
        one, margin = self._outputs[0], code.margin_rows[self._outputs[0]]
        rows_each = padded_shape(self._shape)[0] + 2 * margin
        rows = np.empty((len(self._outputs) * rows_each + 1, width), np.float32)
        with device.current():
            device.fill(self._flag, 1, 0)
            for source in self._varying:
                self._upload(source, images[source.name])
            for launch in self._launches:
                device.launch(launch)
            device.download(rows, self._addresses[one] + 4 * MARGIN, self._pitch_bytes(one))
        planes = rows[:-1].reshape(-1, rows_each, width)[:, margin : margin + height]
        if len(planes) < len(code.plan.outputs):
            planes = planes[[self._outputs.index(node) for node in code.plan.outputs.values()]]
        return Result(planes, not rows[-1, 0])
