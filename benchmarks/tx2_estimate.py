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

import click

from masktof_cam import open_source
from masktof_cam.cli.tables import echo_table
from masktof_cam.compiler.codegen.cuda import CudaCode, cuda_code
from masktof_cam.compiler.graph.nodes import Graph, Read
from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.plan.stages import Stage, make_plan
from masktof_cam.compiler.targets import CUDA
from masktof_cam.formats.model_files import load_model
from masktof_cam.refine import compiled
from masktof_cam.refine.mask_inputs import mask_input_channels, whole_mask_inputs
from tests.compiler.arm import run_under_qemu, tool

PIXELS = 640 * 480
# Published figures for a TX2 at full clocks.
GPU_INSTRUCTIONS_PER_S, MEMORY_BYTES_PER_S = 256 * 1.3e9, 58.4e9
CPU_CORES, CPU_HZ = 4, 2.0e9
# Assumptions.
REACHED_SHARE = 0.6  # of any peak
COPY_BYTES_PER_S, LAUNCH_S = 4e9, 15e-6
GPU_DIVISION_INSTRUCTIONS, CPU_DIVISION_CYCLES, CPU_INSTRUCTIONS_A_CYCLE = 10, 20, 2
#: These turn into addressing, or into nothing.
_FREE = ("getelementptr", "bitcast", "extractelement", "phi", "zext")
_STRIP = slice(224, 256)


def _instructions_of_a_thread(kernel_text: str) -> int:
    """Every loop has a constant count. Every branch is counted as taken."""
    lines, total, open_loops = kernel_text.splitlines(), 0, []
    counts = {
        name: int(stop) // int(step)
        for name, step, stop in re.findall(
            r"add nsw i64 %(v\d+)_0, (\d+)\n\S+ = icmp slt i64 \S+, (\d+)", kernel_text
        )
    }
    for line in lines:
        label, operation = line.rstrip(":"), line.partition("= ")[2].partition(" ")[0]
        if label in counts:
            open_loops.append(counts[label] * (open_loops or [1])[-1])
        elif label.removesuffix("_end") in counts:
            open_loops.pop()
        elif operation not in _FREE and label == line:
            is_division = operation == "fdiv" or "llvm.sqrt" in line
            total += (open_loops or [1])[-1] * (GPU_DIVISION_INSTRUCTIONS if is_division else 1)
    return total


def _bytes_moved(stage: Stage) -> int:
    """Each channel that a stage reads or writes, once: its neighbours come from the cache."""
    planes = {(node, n) for node in stage.writes for n in range(node.channels)}
    for node in stage.computes:
        if isinstance(node, Read):
            count = node.channels * (4 if node.is_unpacking else 1)
            planes |= {(node.source, node.first_channel + n) for n in range(count)}
        else:
            planes |= {
                (each, n)
                for each in node.inputs
                if each in stage.reads
                for n in range(each.channels)
            }
    return sum(4 * PIXELS // node.scale**2 for node, _ in planes)


def on_the_gpu(code: CudaCode) -> list[object]:
    kernels = list(zip(code.plan.stages, code.text.split("define ")[1:]))
    instructions = [
        _instructions_of_a_thread(text) * PIXELS // stage.scale**2 for stage, text in kernels
    ]
    moved = [_bytes_moved(stage) for stage, _ in kernels]
    kernels_s = sum(
        max(count / GPU_INSTRUCTIONS_PER_S, size / MEMORY_BYTES_PER_S) / REACHED_SHARE + LAUNCH_S
        for count, size in zip(instructions, moved)
    )
    copies_s = (2 + len(code.plan.outputs)) * 4 * PIXELS / COPY_BYTES_PER_S
    return [
        len(kernels),
        f"{sum(instructions) / 1e9:.2f}",
        round(sum(moved) / 1e6),
        f"{kernels_s * 1e3:.1f}",
        f"{copies_s * 1e3:.1f}",
    ]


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
    listing = subprocess.check_output(
        [tool("aarch64-linux-gnu-objdump"), "-d", folder / "a.out"], text=True
    )
    line_at = {int(at, 16): line for at, line in re.findall(r"(?m)^ +(\w+):\t\w+ \t(.*)", listing)}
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


def on_the_cpu(graph: Graph, images: dict) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        executed = _executed(graph, images, Path(folder))

    def in_a_frame(pattern: str) -> float:
        return (
            sum(count for line, count in executed.items() if re.match(pattern, line))
            * 480
            / (_STRIP.stop - _STRIP.start)
        )

    total, vector, divisions = map(in_a_frame, ("", r"(?!ld|st)\S+\tv\d", r"f(div|sqrt)"))
    cycles = max(total / CPU_INSTRUCTIONS_A_CYCLE, vector + divisions * CPU_DIVISION_CYCLES)
    return [
        f"{total / 1e6:.0f}",
        f"{vector / 1e6:.0f}",
        f"{cycles / CPU_CORES / CPU_HZ / REACHED_SHARE * 1e3:.0f}",
    ]


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
def main(names: tuple[str, ...]) -> None:
    rows = []
    for model in map(load_model, names or ("open-fast", "open")):
        graph = compiled.lowered(model.path.read_bytes(), mask_input_channels(model))
        with open_source("sim:frames=1" + (",mask" if model.info.mask else "")) as source:
            frame = next(iter(source))
        of_mask = whole_mask_inputs(model, source.info.registration, source.info.shape)
        code = cuda_code(make_plan(graph, CUDA.most_fused_channels), Layout(640))
        images = {**compiled.given(frame.depth_mm, frame.amplitude), **of_mask}
        rows.append([model.name, *on_the_gpu(code), *on_the_cpu(graph, images)])
    gpu = "kernels", "G instructions", "MB", "kernels ms", "copies ms"
    echo_table([["model", *gpu, "CPU M instructions", "M vector", "CPU ms"], *rows])


if __name__ == "__main__":
    main()
