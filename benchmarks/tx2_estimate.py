"""Estimates a frame's time on a Jetson TX2, from counted instructions and bytes.

python -m benchmarks.tx2_estimate [MODEL...]

It needs the tests' tools: qemu-user and the AArch64 binutils.
"""

from __future__ import annotations

import collections
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Mapping

import click
import numpy as np

from masktof_cam import Frame, StreamInfo, open_source
from masktof_cam.cli.tables import echo_table
from masktof_cam.compiler.codegen.cuda import CudaCode, cuda_code
from masktof_cam.compiler.codegen.ir import Module
from masktof_cam.compiler.codegen.machine_code import linkable_object
from masktof_cam.compiler.graph.nodes import Graph
from masktof_cam.compiler.plan.kernels import Kernel
from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.plan.stages import make_plan
from masktof_cam.compiler.runtime.parallel import MOST_PARTS
from masktof_cam.compiler.targets import CUDA, NEON
from masktof_cam.formats.helios import PixelCoding
from masktof_cam.formats.model_files import load_model
from masktof_cam.refine import compiled
from masktof_cam.refine.mask_inputs import mask_input_channels, whole_mask_inputs
from masktof_cam.sinks.cloud import number_field, xyz_fields
from masktof_cam.sinks.frame_colors import color_field
from masktof_cam.sinks.records import Kind, packing_code
from masktof_cam.sources.compiled_decoding import decoding_code
from tests.compiler.arm import run_under_qemu, tool

PIXELS = 640 * 480
# Published figures for a TX2 at full clocks.
GPU_INSTRUCTIONS_PER_S, MEMORY_BYTES_PER_S = 256 * 1.3e9, 58.4e9
GPU_ACCESSES_PER_S = 2 * 32 * 1.3e9  # each of two multiprocessors has 32 load and store units
CPU_CORES, CPU_HZ = 4, 2.0e9
# Assumptions.
REACHED_SHARE = 0.6  # of any peak
COPY_BYTES_PER_S, LAUNCH_S, WAKING_THREADS_S = 4e9, 15e-6, 2e-4
CPU_DIVISION_CYCLES, CPU_INSTRUCTIONS_A_CYCLE = 20, 2
GPU_INSTRUCTIONS = {"fdiv": 10, "fpext": 4, "fptrunc": 4}
_FOLDED = ("addrspacecast", "getelementptr", "load", "add", "mul", "shl")
#: These turn into addressing, or into nothing.
_FREE = ("getelementptr", "bitcast", "extractelement", "phi", "zext")
_STRIP = slice(224, 256)


def _work_of_a_thread(kernel_text: str) -> tuple[int, int]:
    """Its instructions, and the values that it loads or stores. Every branch counts as taken.

    A weight at a fixed place in constant memory is an operand, and needs no load.
    """
    instructions, accesses, open_loops = 0, 0, []
    counts = {
        name: int(stop) // int(step)
        for name, step, stop in re.findall(
            r"add nsw i64 %(v\d+)_0, (\d+)\n\S+ = icmp slt i64 \S+, (\d+)", kernel_text
        )
    }
    fixed: set[str] = set()  # values that are known when the kernel is compiled
    for line in kernel_text.splitlines():
        label, (name, _, rest) = line.rstrip(":"), line.partition(" = ")
        operation = rest.partition(" ")[0] or name.partition(" ")[0]
        if label in counts:
            open_loops.append(counts[label] * (open_loops or [1])[-1])
        elif label.removesuffix("_end") in counts:
            open_loops.pop()
        elif operation in _FOLDED and fixed.issuperset(re.findall(r"%\w+", rest)):
            fixed.add(name)
        elif operation not in _FREE and label == line:
            times = (open_loops or [1])[-1]
            operation = "fdiv" if "llvm.sqrt" in line else operation
            instructions += times * GPU_INSTRUCTIONS.get(operation, 1)
            if operation in ("load", "store"):
                accesses += times * (4 if "<4 x" in line else 1)
    return instructions, accesses


def _bytes_moved(kernel: Kernel, code: CudaCode) -> int:
    """Each channel that a kernel loads or stores, once: its neighbours come from the cache."""
    planes = kernel.loads | kernel.stores
    return sum(code.bytes_of(node) * PIXELS // node.scale**2 for node, _ in planes)


def on_the_gpu(code: CudaCode) -> tuple[str, float]:
    """The work of the kernels, and their seconds."""
    totals, seconds = np.zeros(3), 0.0
    scales = [*(kernel.scale for kernel in code.kernels), 1]
    # The last kernel reads the amplitude as uint16, and writes it as floats.
    sizes = [*(_bytes_moved(kernel, code) for kernel in code.kernels), (2 + 4) * PIXELS]
    for scale, size, text in zip(scales, sizes, code.text.split("define ")[1:]):
        work = np.array([*(n * PIXELS // scale**2 for n in _work_of_a_thread(text)), size])
        peaks = GPU_INSTRUCTIONS_PER_S, GPU_ACCESSES_PER_S, MEMORY_BYTES_PER_S
        totals, seconds = totals + work, seconds + max(work / peaks) / REACHED_SHARE + LAUNCH_S
    listed = "{:.0f} M instructions, {:.0f} M accesses, {:.0f} MB".format(*totals / 1e6)
    return f"{len(scales)} kernels, {listed}", seconds


def _cpu_seconds(executed: Mapping[str, float]) -> float:
    """On one core, from how often each line of a disassembly runs."""
    total, vector, divisions = (
        sum(count for line, count in executed.items() if re.match(pattern, line))
        for pattern in ("", r"(?!ld|st)\S+\tv\d", r"f(div|sqrt)")
    )
    cycles = max(total / CPU_INSTRUCTIONS_A_CYCLE, vector + divisions * CPU_DIVISION_CYCLES)
    return cycles / CPU_HZ / REACHED_SHARE


def _disassembled(path: Path) -> dict[int, str]:
    listing = subprocess.check_output([tool("aarch64-linux-gnu-objdump"), "-d", path], text=True)
    return {int(at, 16): line for at, line in re.findall(r"(?m)^ +(\w+):\t\w+ \t(.*)", listing)}


def _loop_seconds(module: Module, pixels_a_turn: int) -> float:
    """Of a function whose time goes into its longest loop, and whose pixels the cores share."""
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(linkable_object(str(module), NEON))
        line_at = _disassembled(Path(file.name))
    jumps = {at: re.match(r"b\.\w+\t(\w+)", line) for at, line in line_at.items()}
    loop = max((range(int(to[1], 16), at + 4, 4) for at, to in jumps.items() if to), key=len)
    lines = collections.Counter(line_at[at] for at in loop)
    turns = PIXELS / pixels_a_turn / min(CPU_CORES, MOST_PARTS)
    return _cpu_seconds(lines) * turns + WAKING_THREADS_S


def decode_and_points_seconds(frame: Frame, stream: StreamInfo) -> tuple[float, float]:
    """With every field that `export-ply` writes, and with --xyz-only."""
    fields = xyz_fields(frame, stream, 1e-3)
    more = [number_field(image, frame) for image in (frame.amplitude, None, None)]
    decode_s = _loop_seconds(decoding_code(PixelCoding(is_signed=True), 4), 8)
    whole_s, xyz_s = (
        _loop_seconds(packing_code(tuple(map(Kind.of, each)), False), 4)
        for each in ([*fields, *more, color_field(frame, "depth")], fields)
    )
    return decode_s + whole_s, decode_s + xyz_s


def _executed(graph: Graph, images: dict, folder: Path) -> collections.Counter[str]:
    """How often each line of the disassembly runs, on a strip of 32 rows."""
    strip = {
        name: image[..., _STRIP, :]
        if name.startswith("given")
        else image[..., _STRIP.start // 2 : _STRIP.stop // 2, :]
        for name, image in images.items()
    }
    log = folder / "qemu.log"
    run_under_qemu(
        graph,
        (_STRIP.stop - _STRIP.start, 640),
        strip,
        folder,
        ["-d", "in_asm,exec,nochain", "-D", log],
    )
    line_at = _disassembled(folder / "a.out")
    with log.open() as lines:
        starts = collections.Counter(
            line.split("/")[1] for line in lines if line.startswith("Trace")
        )
    executed: collections.Counter[str] = collections.Counter()
    for start, count in starts.items():
        # qemu's blocks end at a branch, and at the end of a page.
        for address in range(int(start, 16), (int(start, 16) | 0xFFF) + 1, 4):
            executed[line_at[address]] += count
            if re.match(r"(b|bl|br|b\.\w+|cbn?z|tbn?z|ret|svc)\b", line_at[address]):
                break
    return executed


def on_the_cpu(graph: Graph, images: dict) -> float:
    with tempfile.TemporaryDirectory() as folder:
        strip_s = _cpu_seconds(_executed(graph, images, Path(folder)))
    return strip_s * 480 / (_STRIP.stop - _STRIP.start) / CPU_CORES


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
def main(names: tuple[str, ...]) -> None:
    rows = []
    for model in map(load_model, names or ("open-fast", "open")):
        graph = compiled.lowered(model.path.read_bytes(), mask_input_channels(model))
        with open_source("sim:frames=1" + (",mask" if model.info.mask else "")) as source:
            frame = next(iter(source))
        of_mask = whole_mask_inputs(model, source.info.registration, source.info.shape)
        code = cuda_code(make_plan(graph, CUDA), Layout(640), True)
        work, kernels_s = on_the_gpu(code)
        copied_bytes = frame.depth_mm.nbytes * (1 + len(code.plan.outputs)) + frame.amplitude.nbytes
        copies_s = copied_bytes / COPY_BYTES_PER_S
        host_s, xyz_s = decode_and_points_seconds(frame, source.info)
        cpu_s = on_the_cpu(graph, {**compiled.given(frame.depth_mm, frame.amplitude), **of_mask})
        wholes_s = (each_s + kernels_s + copies_s for each_s in (host_s, xyz_s))
        seconds = *wholes_s, kernels_s, copies_s, host_s, cpu_s + host_s
        rows.append([model.name, *(f"{each * 1e3:.1f}" for each in seconds)])
        click.echo(f"{model.name}: {work}")
    parts = "xyz only", "kernels", "copies", "decode and points", "all on the CPU"
    echo_table([["ms", "buffer to points", *parts], *rows])


if __name__ == "__main__":
    main()
