"""Runs a compiled graph on an NVIDIA GPU, through its driver alone."""

from __future__ import annotations

import weakref

import numpy as np

from masktof_cam.compiler import limits
from masktof_cam.compiler.codegen.cuda import BLOCK, cuda_code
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
    """For frames of one size, from one thread at a time. `constants` go to the GPU once."""

    def __init__(self, program: CudaProgram, shape: tuple[int, int], constants: Images) -> None:
        code = self._code = program.code
        code.layout.check_frame(shape)
        self._shape, (height, width) = shape, padded_shape(shape)
        sizes = {
            node: (height // node.scale + 2 * rows) * code.layout.row(node) * code.bytes_of(node)
            for node, rows in code.margin_rows.items()
        }
        limits.at_most(sum(sizes.values()), limits.MAX_GPU_BYTES, "bytes at this frame size")
        device = self._device = Device()
        weakref.finalize(self, device.close)
        self._varying = [node for node in code.plan.inputs if node.name not in constants]
        self._on_host = {node: self._host_rows(node) for node in self._varying}
        # The outputs lie one after another, so that one copy brings them all.
        outputs = list(dict.fromkeys(code.plan.outputs.values()))
        starts = np.cumsum([0, *(sizes.pop(node) for node in outputs)]).tolist()
        self._downloaded = np.empty(starts[-1] // 4, np.float32)
        self._outputs = []
        for node in code.plan.outputs.values():
            first = starts[outputs.index(node)] // 4 + code.margin_rows[node] * code.layout.row(
                node
            )
            rows = self._downloaded[first:][: height * code.layout.row(node)].reshape(height, -1)
            self._outputs.append(rows[: shape[0], MARGIN : MARGIN + shape[1]])
        with device.current():
            functions = device.load_kernels(program.ptx, [kernel.name for kernel in code.kernels])
            self._addresses = {
                node: device.allocate(size // 4, border_of(node)) for node, size in sizes.items()
            }
            self._first_output = device.allocate(len(self._downloaded), 0)
            self._addresses.update(zip(outputs, (self._first_output + n for n in starts)))
            weights = device.allocate(len(code.weights), 0)
            device.upload(weights, code.weights)
            for node in code.plan.inputs:
                if node.name in constants:
                    self._upload(node, constants[node.name], self._host_rows(node))
        self._launches = []
        for kernel, function in zip(code.kernels, functions):
            size = height // kernel.scale, width // kernel.scale
            arguments = [*size, weights, *(self._addresses[node] for node in kernel.nodes)]
            self._launches.append(Launch(function, size, BLOCK, arguments))

    def _host_rows(self, node: Node) -> np.ndarray:
        """Laid out as on the GPU, so that one plain copy moves them."""
        rows = padded_shape(self._shape)[0] // node.scale
        return np.zeros((rows, node.channels, self._code.layout.line(node)), np.float32)

    def _first_row(self, node: Node) -> int:
        return self._addresses[node] + 4 * self._code.margin_rows[node] * self._code.layout.row(
            node
        )

    def _upload(self, node: Input, image: np.ndarray | None, on_host: np.ndarray) -> None:
        image = input_values(node, image, self._shape)
        _, rows, columns = image.shape
        on_host[:rows, :, MARGIN : MARGIN + columns] = image.transpose(1, 0, 2)
        on_host[:rows, :, MARGIN + columns :] = on_host[rows:] = 0
        self._device.upload(self._first_row(node), on_host)

    def run(self, images: Images) -> Result:
        device = self._device
        with device.current():
            for source in self._varying:
                self._upload(source, images[source.name], self._on_host[source])
            for launch in self._launches:
                device.launch(launch)
            device.download(self._downloaded, self._first_output)
        outputs = np.stack(self._outputs)
        return Result(outputs, bool(np.isfinite(outputs).all()))
