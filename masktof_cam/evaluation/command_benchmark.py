"""Times whole runs of the real commands."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from masktof_cam.errors import MaskTofError
from masktof_cam.evaluation import ros_peer
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.jobs.timing import time_action
from masktof_cam.ros.node import import_ros
from masktof_cam.sinks.recorder import RecordingWriter

_COMMAND = [sys.executable, "-m", "masktof_cam"]
_KEPT_FILES = 30


def _memory_mb(pid: int, figure: str) -> float:
    with contextlib.suppress(OSError):
        if found := re.search(rf"{figure}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
            return int(found[1]) * 1024 / 1e6
    return 0.0


def _run_command(arguments: list[str], folder: Path, writes_clouds: bool) -> dict[str, Any]:
    """Older PLY files are deleted meanwhile: 5 minutes make 77 GB."""
    log, figures, clouds = folder / "run.log", folder / "run.json", folder / "clouds"
    writing = ["-o", str(clouds)] if writes_clouds else []
    command = [*_COMMAND, *arguments, *writing, "--overwrite"]
    peak_mb, resident_mb, started_s = 0.0, [0.0], time.perf_counter()
    with log.open("w") as output, subprocess.Popen(
        [*command, "--json", str(figures)], stdout=output, stderr=output
    ) as child:
        while child.poll() is None:
            peak_mb = max(peak_mb, _memory_mb(child.pid, "VmHWM"))
            resident_mb.append(_memory_mb(child.pid, "VmRSS"))
            for path in sorted(clouds.glob("frame_*.ply"))[:-_KEPT_FILES]:
                path.unlink()
            time.sleep(0.1)
    wall_s = time.perf_counter() - started_s
    if child.returncode:
        raise MaskTofError(f"`{arguments[0]}` failed: {log.read_text().strip().splitlines()[-1]}")
    shutil.rmtree(clouds, ignore_errors=True)
    result = json.loads(figures.read_text())
    return {
        **{key: result[key] for key in ("fps", "latency_p50_ms", "latency_p99_ms")},
        "dropped": sum(result["frames_dropped"].values()),
        "peak_memory_mb": round(peak_mb),
        "memory_at_20_percent_mb": round(resident_mb[len(resident_mb) // 5]),
        "memory_at_90_percent_mb": round(resident_mb[len(resident_mb) * 9 // 10]),
        "wall_s": round(wall_s, 1),
    }


def time_export(
    frames: list[Frame], stream: StreamInfo, arguments: list[str], count: int, folder: Path
) -> dict[str, Any]:
    recording = folder / "export.mcap"
    with contextlib.closing(RecordingWriter(recording, stream)) as writer:
        for index, frame in zip(range(count), itertools.cycle(frames)):
            writer.write(dataclasses.replace(frame, index=index, timestamp_ns=index * 33_333_333))
    result = _run_command(["export-ply", str(recording), *arguments], folder, True)
    recording.unlink()
    return {"frames": count, **{key: result[key] for key in ("fps", "peak_memory_mb", "wall_s")}}


def time_live(
    arguments: list[str], seconds: float, folder: Path, writes_clouds: bool
) -> dict[str, Any]:
    recording = folder / "live.mcap"
    limits = ["--seconds", str(seconds), "--record", str(recording)]
    result = _run_command(["live", "--source", "sim", *arguments, *limits], folder, writes_clouds)
    megabytes_per_s = round(recording.stat().st_size / 1e6 / seconds, 1)
    recording.unlink()
    return {"seconds": seconds, **result, "recording_mb_per_s": megabytes_per_s}


def time_ros(route_flags: list[str], seconds: float) -> dict[str, Any]:
    """A driver's topics through `live --ros` to a subscriber, on this machine alone."""
    import_ros("rclpy")
    local = {**os.environ, "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_LOCALHOST_ONLY": "1"}
    local["ROS_DOMAIN_ID"] = str(1 + os.getpid() % 100)
    source = ["--source", f"ros:{ros_peer.DEPTH_TOPIC}", *route_flags]
    pipes: dict[str, Any] = {
        "env": local,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
    }
    with subprocess.Popen([*_COMMAND, "live", *source, "--ros"], **pipes) as live:
        try:
            peer = subprocess.run([sys.executable, "-m", ros_peer.__name__, str(seconds)], **pipes)
        finally:
            live.send_signal(signal.SIGINT)
            _, errors = live.communicate()
    if peer.returncode or live.returncode:
        raise MaskTofError(f"The ROS run failed: {(peer.stderr + errors).strip().splitlines()[-1]}")
    return {"seconds": seconds, **json.loads(peer.stdout)}


def time_help() -> dict[str, float]:
    return time_action(lambda: subprocess.run([*_COMMAND, "--help"], capture_output=True), 9)


def time_first_frame(
    frame: Frame, stream: StreamInfo, arguments: list[str], folder: Path
) -> dict[str, float]:
    """A whole export of one frame: with nothing compiled yet, and then again."""
    recording, seconds = folder / "first.mcap", {}
    with contextlib.closing(RecordingWriter(recording, stream)) as writer:
        writer.write(frame)
    command = [*_COMMAND, "export", str(recording), "-o", str(folder / "first.npz"), "--overwrite"]
    with tempfile.TemporaryDirectory(dir=folder) as cache:
        # TensorRT would build its engine again, which takes minutes.
        empty = {} if "tensorrt" in arguments else {"XDG_CACHE_HOME": cache}
        for name in ("first_run_s", "later_run_s"):
            started_s = time.perf_counter()
            run = subprocess.run(
                [*command, *arguments], env={**os.environ, **empty}, capture_output=True, text=True
            )
            seconds[name] = round(time.perf_counter() - started_s, 2)
            if run.returncode:
                raise MaskTofError(f"`export` failed: {run.stderr.strip().splitlines()[-1]}")
    recording.unlink()
    return seconds
