"""Times the pipeline's stages, whole runs, and what they are compared with."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
import platform
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, Callable, Iterable

import numpy as np

from masktof_cam.errors import MaskTofError, import_extra, warn
from masktof_cam.evaluation.peer_filters import statistical_filter
from masktof_cam.formats.helios import MM_PER_COUNT, PixelCoding
from masktof_cam.formats.model_files import import_onnxruntime, load_model
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.refiner import Refiner
from masktof_cam.sinks.cloud import CloudOptions, frame_xy_mm, make_vertices, save_vertices
from masktof_cam.sinks.recorder import RecordingWriter
from masktof_cam.sources.xyz import RayModel

_WARM_UP_RUNS = 3
_MATRIX_SIDE = 2048
_KEPT_FILES = 30


def _timing(seconds: Iterable[float]) -> dict[str, float]:
    p50, p99 = np.percentile(list(seconds), [50, 99]) * 1000
    return {"p50_ms": round(float(p50), 3), "p99_ms": round(float(p99), 3)}


def _time(action: Callable[[], object], runs: int, warm_up: int = 1) -> dict[str, float]:
    seconds = []
    for _ in range(warm_up + runs):
        started_s = time.perf_counter()
        action()
        seconds.append(time.perf_counter() - started_s)
    return _timing(seconds[warm_up:])


def describe_machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return {
        "cpu": name[1] if name else platform.machine(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "onnxruntime": import_onnxruntime().__version__,
    }


def _camera_counts(frame: Frame, stream: StreamInfo) -> np.ndarray:
    """A frame as a Helios Flex would deliver it."""
    xyz = np.rint(np.dstack([*frame_xy_mm(frame, stream), frame.depth_mm]) / MM_PER_COUNT).astype(
        np.int16
    )
    assert frame.amplitude is not None
    return np.dstack([xyz.view(np.uint16), frame.amplitude])


def time_stages(
    frames: list[Frame], stream: StreamInfo, refiner: Refiner, runs: int, folder: Path
) -> dict[str, Any]:
    """Each stage in a loop of its own over the frames, then all in turn with nothing overlapped."""
    coding, options, path = PixelCoding(is_signed=True), CloudOptions(), folder / "stage.ply"
    counts = [_camera_counts(frame, stream) for frame in frames]
    rays = RayModel(coding.decode(counts[0]))
    buffers, raws, refined = (
        itertools.cycle(counts),
        itertools.cycle(frames),
        refiner.refine(frames[0]),
    )
    vertices, inside_s = make_vertices(refined, stream, options), []

    def decode() -> Frame:
        return rays.frame(coding.decode(next(buffers)))

    def refine(frame: Frame) -> Frame:
        result = refiner.refine(frame)
        inside_s.append(refiner.stage_seconds)
        return result

    def write(points: np.ndarray) -> None:
        save_vertices(path, points, stream, options, overwrite=False)
        path.unlink()

    timings = {"decode": _time(decode, runs)}
    refining = _time(lambda: refine(next(raws)), runs, _WARM_UP_RUNS)
    timings["prepare"], timings["net"] = map(_timing, zip(*inside_s[_WARM_UP_RUNS:]))
    return {
        **timings,
        "refine": refining,
        "points": _time(lambda: make_vertices(refined, stream, options), runs),
        "write": _time(lambda: write(vertices), runs),
        "whole": _time(lambda: write(make_vertices(refine(decode()), stream, options)), runs),
    }


def _time_open3d(frame: Frame, stream: StreamInfo, folder: Path) -> dict[str, Any]:
    open3d, rays = import_extra("open3d", "open3d"), stream.rays
    assert rays is not None
    save_vertices(
        folder / "peer.ply",
        make_vertices(frame, stream, CloudOptions()),
        stream,
        CloudOptions(),
        True,
    )
    cloud = open3d.io.read_point_cloud(str(folder / "peer.ply"))

    def write() -> None:
        open3d.io.write_point_cloud(str(folder / "open3d.ply"), cloud)
        (folder / "open3d.ply").unlink()

    return {
        "open3d_filter": _time(lambda: statistical_filter(frame.depth_mm, rays), 5),
        "open3d_ply_writer": _time(write, 9),
    }


def _time_paper_net(
    frame: Frame, stream: StreamInfo, provider: str, paper_model: Callable[[], Path]
) -> dict[str, Any]:
    model = load_model(paper_model())
    registration = Registration() if model.info.mask else None
    refiner = Refiner(
        dataclasses.replace(stream, registration=registration), model, provider=provider
    )
    return {"paper_net": _time(lambda: refiner.refine(frame), 3, warm_up=0)}


def time_peers(
    frame: Frame, stream: StreamInfo, provider: str, folder: Path, paper_model: Callable[[], Path]
) -> dict[str, Any]:
    timings: dict[str, Any] = {}
    for name, measure in (
        ("Open3D", lambda: _time_open3d(frame, stream, folder)),
        ("The paper's net", lambda: _time_paper_net(frame, stream, provider, paper_model)),
    ):
        try:
            timings.update(measure())
        except MaskTofError as error:
            warn(f"{name} is not timed. {error}")
    return timings


def matrix_product_gflops() -> float:
    matrix = np.ones((_MATRIX_SIDE, _MATRIX_SIDE), np.float32)
    return round(2 * _MATRIX_SIDE**3 / _time(lambda: matrix @ matrix, 5)["p50_ms"] / 1e6, 1)


def _peak_memory_mb(pid: int) -> float:
    with contextlib.suppress(OSError):
        if peak := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
            return int(peak[1]) * 1024 / 1e6
    return 0.0


def _run_command(arguments: list[str], clouds: Path) -> dict[str, Any]:
    """Run our own command line. Older PLY files are deleted meanwhile: 5 minutes make 77 GB."""
    log, peak_mb = clouds.with_suffix(".log"), 0.0
    with log.open("w") as output:
        started_s = time.perf_counter()
        command = [sys.executable, "-m", "masktof_cam", *arguments, "-o", str(clouds)]
        with subprocess.Popen(command, stdout=output, stderr=output) as child:
            while child.poll() is None:
                peak_mb = max(peak_mb, _peak_memory_mb(child.pid))
                for path in sorted(clouds.glob("frame_*.ply"))[:-_KEPT_FILES]:
                    path.unlink()
                time.sleep(0.1)
        wall_s = time.perf_counter() - started_s
    text = log.read_text().strip()
    if child.returncode:
        raise MaskTofError(f"`{arguments[0]}` failed: {text.splitlines()[-1]}")
    fps, p50, p99, dropped = re.findall(
        r"([\d.]+) fps, latency p50 (\d+) ms, p99 (\d+) ms, dropped (\d+)", text
    )[-1]
    shutil.rmtree(clouds)
    return {
        "fps": float(fps),
        "latency_p50_ms": int(p50),
        "latency_p99_ms": int(p99),
        "dropped": int(dropped),
        "peak_memory_mb": round(peak_mb),
        "wall_s": round(wall_s, 1),
    }


def time_export(
    frames: list[Frame], stream: StreamInfo, arguments: list[str], count: int, folder: Path
) -> dict[str, Any]:
    recording = folder / "export.mcap"
    with contextlib.closing(RecordingWriter(recording, stream)) as writer:
        for index, frame in zip(range(count), itertools.cycle(frames)):
            writer.write(dataclasses.replace(frame, index=index, timestamp_ns=index * 33_333_333))
    result = _run_command(["export-ply", str(recording), *arguments], folder / "export")
    recording.unlink()
    return {"frames": count, **{key: result[key] for key in ("fps", "peak_memory_mb", "wall_s")}}


def time_live(arguments: list[str], seconds: float, folder: Path) -> dict[str, Any]:
    recording = folder / "live.mcap"
    limits = ["--seconds", str(seconds), "--record", str(recording)]
    result = _run_command(["live", "--source", "sim", *arguments, *limits], folder / "live")
    recording.unlink()
    return {"seconds": seconds, **result}


def time_help() -> dict[str, float]:
    return _time(
        lambda: subprocess.run(
            [sys.executable, "-m", "masktof_cam", "--help"], capture_output=True
        ),
        9,
    )
