"""Times the pipeline's stages, and what they are compared with."""

from __future__ import annotations

import dataclasses
import itertools
import os
import platform
import re
import time
from pathlib import Path
from typing import Any, Callable

import numpy as np

from masktof_cam.errors import MaskTofError, import_extra, warn
from masktof_cam.evaluation.peer_filters import statistical_filter
from masktof_cam.formats.helios import MM_PER_COUNT, PixelCoding
from masktof_cam.formats.model_files import import_onnxruntime, load_model
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.jobs.timing import percentiles, time_action
from masktof_cam.optics.glare import Glare
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.glare_removal import GlareRemover
from masktof_cam.refine.graph import GraphBackend
from masktof_cam.refine.refiner import Refiner
from masktof_cam.refine.repeats import repeat_factor
from masktof_cam.sinks.cloud import CloudOptions, frame_xy_mm, make_vertices, save_vertices
from masktof_cam.sources.xyz import RayModel

_WARM_UP_RUNS = 3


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
    """Each stage in a loop of its own over the frames, then in turn with nothing overlapped."""
    coding, options, path = PixelCoding(is_signed=True), CloudOptions(), folder / "stage.ply"
    counts = [_camera_counts(frame, stream) for frame in frames]
    rays = RayModel(coding.decode(counts[0]))
    buffers = itertools.cycle(counts)
    raws = itertools.cycle(frames)
    refined = refiner.refine(frames[0])
    vertices, inside_s = make_vertices(refined, stream, options), []

    def decode() -> Frame:
        return rays.decode(next(buffers), coding)

    def refine(frame: Frame) -> Frame:
        result = refiner.refine(frame)
        inside_s.append(refiner.stage_seconds)
        return result

    def to_points() -> np.ndarray:
        return make_vertices(refine(decode()), stream, options)

    def write(points: np.ndarray) -> None:
        save_vertices(path, points, stream, options, overwrite=False)
        path.unlink()

    timings = {"decode": time_action(decode, runs)}
    refining = time_action(lambda: refine(next(raws)), runs, _WARM_UP_RUNS)
    remover = GlareRemover(
        Glare((0.02,) * 4, 75e6, stream.shape[::-1]), stream, refiner.is_compiled
    )
    timings["prepare"], timings["net"] = map(percentiles, zip(*inside_s[_WARM_UP_RUNS:]))
    return {
        "buffer to points": time_action(to_points, runs),
        **timings,
        "refine": refining,
        "remove glare": time_action(lambda: remover.refine(next(raws)), runs, _WARM_UP_RUNS),
        "points": time_action(lambda: make_vertices(refined, stream, options), runs),
        "write": time_action(lambda: write(vertices), runs),
        "points and write, xyz only": time_action(
            lambda: write(make_vertices(refined, stream, CloudOptions(xyz_only=True))), runs
        ),
        "whole": time_action(lambda: write(to_points()), runs),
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
        "open3d_filter": time_action(lambda: statistical_filter(frame.depth_mm, rays), 5),
        "open3d_ply_writer": time_action(write, 9),
    }


def _time_paper_net(
    frame: Frame, stream: StreamInfo, provider: str, paper_model: Callable[[], Path]
) -> dict[str, Any]:
    model = load_model(paper_model())
    registration = Registration() if model.info.mask else None
    refiner = Refiner(
        dataclasses.replace(stream, registration=registration), model, provider=provider
    )
    return {"paper_net": time_action(lambda: refiner.refine(frame), 3, warm_up=0)}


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


def time_host_work(frame: Frame, stream: StreamInfo, name: str, runs: int) -> dict[str, float]:
    """What a frame costs outside ONNX Runtime when that runs it on a GPU: in one band."""
    backend = GraphBackend(load_model(name), "cpu", stream.shape, stream.registration, lanes=1)
    seconds = []
    for _ in range(_WARM_UP_RUNS + runs):
        started_s = time.perf_counter()
        repeat_factor(frame.depth_mm)
        backend.run(frame.depth_mm, frame.amplitude)
        seconds.append(time.perf_counter() - started_s - backend.stage_seconds[1])
    return percentiles(seconds[_WARM_UP_RUNS:])
