"""Runs NEON code on an emulated Cortex-A57."""

import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np

from masktof_cam.compiler import targets
from masktof_cam.compiler.codegen import machine_code
from masktof_cam.compiler.codegen.cpu import StageWord, cpu_code
from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.plan.stages import make_plan
from masktof_cam.compiler.runtime.bands import Band, FrameImages
from masktof_cam.compiler.runtime.images import cpu_input_values

#: A program with no C library: it reads a picture of memory, calls `run`, and writes the picture.
#: The picture starts with the addresses of the three arguments.
_START = """
.global _start
_start:
    ldr x19, =picture
    ldr x20, ={size}
    mov x0, 0; mov x1, x19; mov x2, x20; mov x8, 63; svc 0
    ldp x0, x1, [x19]; ldr x2, [x19, 16]
    bl run
    mov x0, 1; mov x1, x19; mov x2, x20; mov x8, 64; svc 0
    mov x0, 0; mov x8, 93; svc 0
.bss
picture: .space {size}
"""
_BASE = 0x1000_0000


def tool(name):
    """The wheel's comes first: a newer CUDA on the path no longer knows the TX2."""
    in_wheels = Path(sys.prefix).glob(f"lib/*/site-packages/nvidia/*/bin/{name}")
    found = next(in_wheels, None) or shutil.which(name)
    assert found, f"{name} is missing; `make test` installs it"
    return found


def run_under_qemu(graph, shape, images, folder, qemu_flags=()):
    code = cpu_code(make_plan(graph, targets.NEON), Layout(640), targets.NEON)
    inputs = [
        cpu_input_values(node, images[node.name], shape, code.layout) for node in code.plan.inputs
    ]
    band, outputs = (
        Band(code, shape),
        np.zeros((len(graph.outputs), *shape), np.float32),
    )
    band.bind(FrameImages(inputs, outputs), range(shape[0]))
    arrays = [band.memory, code.weights, band.job, *inputs, outputs]
    sizes = [array.nbytes + -array.nbytes % 64 for array in arrays]
    starts = np.cumsum([64, *sizes])
    band.job[[*range(1, 1 + len(inputs)), -1], StageWord.ADDRESS] = _BASE + starts[3:-1]
    parts = [array.tobytes().ljust(size, b"\0") for array, size in zip(arrays, sizes)]
    (folder / "in").write_bytes(b"".join([struct.pack("<3Q40x", *(_BASE + starts[:3])), *parts]))
    (folder / "run.o").write_bytes(machine_code.machine_code(str(code.module), targets.NEON))
    (folder / "start.s").write_text(_START.format(size=starts[-1]))
    for name, *words in (
        ("as", "start.s", "-o", "start.o"),
        ("ld", f"-Tbss={_BASE:#x}", "start.o", "run.o"),
    ):
        subprocess.run([tool(f"aarch64-linux-gnu-{name}"), *words], cwd=folder, check=True)
    with open(folder / "in") as given, open(folder / "out", "w") as made:
        subprocess.run(
            [tool("qemu-aarch64"), "-cpu", "cortex-a57", *qemu_flags, folder / "a.out"],
            stdin=given,
            stdout=made,
            check=True,
        )
    return np.fromfile(folder / "out", np.float32, outputs.size, offset=starts[-2]).reshape(
        outputs.shape
    )
