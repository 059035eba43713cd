"""masktof-cam bench"""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import click

from masktof_cam.cli import options
from masktof_cam.cli.outputs import reserve
from masktof_cam.cli.tables import echo_table
from masktof_cam.errors import UsageError, import_extra


@options.command("bench --no-peers --json bench.json")
@click.option("--model", default="fast", help="The model for the stages and commands.")
@options.refining("temporal")
@click.option(
    "--frames", type=click.IntRange(min=1), default=300, help="Frames to time each stage on."
)
@click.option("--peers/--no-peers", default=True, help="Also time the paper's net and Open3D.")
@click.option(
    "--paper-model",
    type=options.EXISTING_FILE,
    help="The paper's net as ONNX, where there is no torch.",
)
@click.option(
    "--export-frames",
    type=click.IntRange(min=1),
    multiple=True,
    help="Also time an export of this many frames.",
)
@click.option("--live-seconds", type=options.POSITIVE, help="Also run live this long, recording.")
@click.option("--live-clouds", is_flag=True, help="That run also writes PLY files.")
@click.option(
    "--ros-seconds", type=options.POSITIVE, help="Also run live between ROS 2 topics this long."
)
@click.option(
    "--rounds",
    type=click.IntRange(min=0),
    default=10,
    help="How often to time every shipped model, in every way that it can run here.",
)
@click.option(
    "--folder",
    type=click.Path(exists=True, file_okay=False),
    default=".",
    help="A folder on the disk to test. Nothing is left in it.",
)
@options.json_file
@options.overwrite
def command(
    model: str,
    refining: dict[str, Any],
    frames: int,
    peers: bool,
    paper_model: Path | None,
    export_frames: tuple[int, ...],
    live_seconds: float | None,
    live_clouds: bool,
    ros_seconds: float | None,
    rounds: int,
    folder: str,
    json_path: Path | None,
    overwrite: bool,
) -> None:
    """Time each model and stage on this machine, at 640 x 480."""
    from masktof_cam.cli.report import Report
    from masktof_cam.evaluation import benchmark, command_benchmark, model_benchmark
    from masktof_cam.formats.model_files import SHIPPED_MODELS, load_model
    from masktof_cam.formats.output import write_json
    from masktof_cam.jobs.model_choice import ModelChoice
    from masktof_cam.refine.refiner import Refiner
    from masktof_cam.refine.routes import Route
    from masktof_cam.sources.opener import open_source

    reserve(overwrite, json_path)
    choice = ModelChoice(model, refining, supervisor=Report())
    with choice.open(
        f"sim:mask={model}" if choice.mask else "sim", {}, None, paced=False
    ) as source:
        stream, samples = source.info, list(source)
    refiner = choice.refiner(stream)
    if not isinstance(refiner, Refiner):
        raise UsageError("bench needs a model to time.")
    report: dict[str, Any] = {
        "machine": benchmark.describe_machine(),
        "model": model,
        "provider": refiner.provider,
        "compiled": refiner.is_compiled,
    }
    route = Route(refiner.provider, refiner.is_compiled)
    route_flags = ["--provider", route.provider, *([] if route.is_compiled else ["--no-compile"])]
    arguments = ["--model", model, *route_flags, *(["--temporal"] if refining["temporal"] else [])]
    with tempfile.TemporaryDirectory(prefix="masktof-bench-", dir=folder) as name:
        scratch = Path(name)
        stages = report["stages"] = benchmark.time_stages(samples, stream, refiner, frames, scratch)
        report["help"] = command_benchmark.time_help()
        report["start"] = command_benchmark.time_first_frame(samples[0], stream, arguments, scratch)
        report["export"] = [
            command_benchmark.time_export(samples, stream, arguments, count, scratch)
            for count in export_frames
        ]
        report["live"] = live_seconds and command_benchmark.time_live(
            arguments, live_seconds, scratch, live_clouds
        )
        report["ros"] = ros_seconds and command_benchmark.time_ros(route_flags, ros_seconds)
        report["peers"] = (
            benchmark.time_peers(
                samples[0],
                stream,
                refiner.provider,
                scratch,
                lambda: paper_model or _untrained_paper_net(scratch),
            )
            if peers
            else {}
        )
    firsts = {}
    for name in SHIPPED_MODELS if rounds else ():
        sim = "sim:frames=1,mask" if load_model(name).info.mask else "sim:frames=1"
        with open_source(sim) as source:
            firsts[name] = next(iter(source)), source.info
    report.update(model_benchmark.compare_models(firsts, max(rounds, 1)))
    report["models"] = {
        name: timings[str(route)]
        for name, timings in report["routes"].items()
        if str(route) in timings
    }
    if load_model(model).info.format_version > 1:
        stages["host work on a GPU's route"] = benchmark.time_host_work(
            samples[0], stream, model, frames
        )
    ours_ms = {"open3d_ply_writer": stages["points"]["p50_ms"] + stages["write"]["p50_ms"]}
    for name, timing in report["peers"].items():
        timing["times_ours"] = round(
            timing["p50_ms"] / ours_ms.get(name, stages["refine"]["p50_ms"]), 1
        )
    _print(report)
    if json_path:
        write_json(json_path, report, overwrite)


def _untrained_paper_net(folder: Path) -> Path:
    """Untrained weights take as long as trained ones."""
    import_extra("torch", "train")
    from masktof_cam.model.export import export_onnx
    from masktof_cam.training.paper.net import PaperNet

    path = folder / "paper.onnx"
    export_onnx(PaperNet(), path, architecture="paper", mask=None, made_by="bench", overwrite=True)
    return path


def _print(report: dict[str, Any]) -> None:
    def pairs(figures: dict[str, Any]) -> str:
        return ", ".join(f"{key} {value}" for key, value in figures.items())

    click.echo(
        f"{pairs(report['machine'])}; matrix product {report['matrix_product_gflops']} GFLOP/s"
    )
    timings = {**report["stages"], "--help": report["help"], **report["peers"]}
    rows = [
        (name, f"{t['p50_ms']:.2f}", f"{t['p99_ms']:.2f}", t.get("times_ours", ""))
        for name, t in timings.items()
    ]
    echo_table(
        [(f"{report['model']} on {report['provider']}", "p50 ms", "p99 ms", "x ours"), *rows]
    )
    for run in report["export"]:
        click.echo(f"export-ply: {pairs(run)}")
    for name in ("start", "live", "ros"):
        if report[name]:
            click.echo(f"{name}: {pairs(report[name])}")
    rows = [
        (f"{name} on {route}", f"{timing['ms']:.2f}", timing["times_paper"], "")
        for name, timings in report["routes"].items()
        for route, timing in timings.items()
    ]
    if rows:
        echo_table([("best round", "ms", "x the paper's net at that rate", ""), *rows])
