"""masktof-cam model"""

from __future__ import annotations

from pathlib import Path

import click

from masktof_cam.cli import options
from masktof_cam.cli.help import Command
from masktof_cam.cli.outputs import reserve
from masktof_cam.compiler.targets import CPU_TARGETS
from masktof_cam.errors import import_extra


@click.group()
def command() -> None:
    """Work with model files."""


@command.command("import", cls=Command, example="model import net_latest.pt -o paper.onnx")
@click.argument("checkpoint", type=options.EXISTING_FILE)
@options.output_file("The ONNX model. Its mask goes beside it, as NAME.mask.npy.")
@options.overwrite
def import_checkpoint(checkpoint: Path, output: Path, overwrite: bool) -> None:
    """Convert a checkpoint in the Mask-ToF authors' format."""
    import_extra("torch", "train")
    from masktof_cam.training.paper.weights import import_paper_checkpoint

    mask_path = output.with_suffix(".mask.npy")
    reserve(overwrite, output, mask_path)
    mask = import_paper_checkpoint(checkpoint, output, mask_path, overwrite)
    click.echo(
        f"Wrote {output} and {mask_path}: mask {mask.identity}, {mask.cells.mean():.1%} open"
    )
    if mask.grey is not None:
        masks = f"--mask {output} --mask {mask_path}"
        click.echo(
            "The model keeps the grey mask, for simulation. To see what glass changes in depth, "
            f"run `masktof-cam evaluate --protocol paper --model {output} {masks}`."
        )


@command.command("compile", cls=Command, example="model compile open-fast --size 640x480 -o lib")
@click.argument("name", metavar="MODEL")
@click.option("--size", type=options.Size(), required=True, help="The size of the frames.")
@click.option("-o", "--output", type=options.FOLDER, required=True, help="The folder to write to.")
@click.option(
    "--target",
    type=click.Choice(list(CPU_TARGETS)),
    help="The processor that it will run on.  [default: the best that this one runs]",
)
@click.option("--prefix", default="masktof", help="The start of the files' and functions' names.")
@click.option("--smoothing", type=options.Number(0, 1), default=1.0, help="As in `live`.")
@options.calibration
@options.overwrite
def compile_library(
    name: str,
    size: tuple[int, int],
    output: Path,
    target: str | None,
    prefix: str,
    smoothing: float,
    calibration: str | None,
    rig_mask: str | None,
    overwrite: bool,
) -> None:
    """Turn a model into an object file and a header, for C and C++."""
    from masktof_cam.compiler.codegen.machine_code import host_targets
    from masktof_cam.formats.model_files import load_model
    from masktof_cam.formats.output import atomic_file
    from masktof_cam.frame import StreamInfo, check_image_size
    from masktof_cam.refine.c_library import c_library
    from masktof_cam.sources.corrections import Corrections
    from masktof_cam.sources.options import SourceOptions

    check_image_size(*size, "--size")
    corrections = Corrections(SourceOptions(mask=rig_mask), calibration)
    stream = corrections.stream(StreamInfo("--size", *size))
    by_name = {each.name: each for each in CPU_TARGETS.values()}
    chosen = CPU_TARGETS[target] if target else by_name[host_targets()[0].name]
    library = c_library(load_model(name), stream, smoothing, chosen, prefix)
    files = {
        output / f"{prefix}.o": library.object_file,
        output / f"{prefix}.h": library.header.encode(),
    }
    reserve(overwrite, *files)
    for path, content in files.items():
        with atomic_file(path, overwrite) as file:
            file.write(content)
    click.echo(f"Wrote {' and '.join(map(str, files))}, for {chosen.name}.")
