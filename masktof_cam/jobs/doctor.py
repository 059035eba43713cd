"""Checks of a machine's set-up, each with its remedy."""

from __future__ import annotations

import itertools
import os
import platform
import re
import shutil
import tempfile
import time
from importlib import metadata
from pathlib import Path
from typing import Iterator, NamedTuple

import numpy as np

from masktof_cam import __version__
from masktof_cam.errors import CameraError, MaskTofError
from masktof_cam.formats.jetson import TEGRA_RELEASE, is_jetson
from masktof_cam.formats.model_files import import_onnxruntime
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.jobs.timing import time_action
from masktof_cam.refine.refiner import StrictRefiner
from masktof_cam.refine.routes import ROUTES, Route
from masktof_cam.refine.self_check import edges_frame
from masktof_cam.sources.cameras import arena, flex
from masktof_cam.sources.cameras.camera import CameraListing
from masktof_cam.sources.opener import open_source

OK, NOTE, WARNING, FAILED = "ok", "note", "warning", "FAILED"
CPU_CLOCKS = Path("/sys/devices/system/cpu/cpu0/cpufreq")
RECEIVE_BUFFER_LIMIT = Path("/proc/sys/net/core/rmem_max")
#: 640 x 480 at 30 fps, with four bytes of depth and two of amplitude.
RECORDING_MB_PER_S = 640 * 480 * 6 * 30 / 1e6
_RECEIVE_BUFFER_BYTES = 32 << 20
_DISK_TEST_MB = 128
_SELF_TEST_FRAMES = 30
_TIMED_FRAMES = 5


class Finding(NamedTuple):
    status: str
    subject: str
    detail: str
    remedy: str = ""


def _installed_version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def check_l4t() -> Finding:
    if not TEGRA_RELEASE.exists():
        return Finding(NOTE, "L4T", "not a Jetson")
    found = re.search(
        r"R(\d+).*?REVISION: *(\d+)([\d.]*)", TEGRA_RELEASE.read_text(errors="replace")
    )
    version = f"{found[1]}.{found[2]}{found[3]}" if found else "unreadable"
    if found and (int(found[1]), int(found[2])) >= (32, 7):
        return Finding(OK, "L4T", version)
    remedy = (
        "TensorRT needs L4T 32.7 (JetPack 4.6.1 or later). "
        "First ask Lucid which L4T your Flex's driver allows."
    )
    return Finding(WARNING, "L4T", version, remedy)


def check_clocks() -> Finding:
    """`nvpmodel` only raises the limits. Until they are pinned, clocks fall between frames."""
    try:
        least, most = ((CPU_CLOCKS / f"scaling_{end}_freq").read_text() for end in ("min", "max"))
    except OSError:
        return Finding(NOTE, "clocks", "unknown on this system")
    if least == most:
        return Finding(OK, "clocks", "pinned")
    return Finding(WARNING, "clocks", "not pinned", "Run: sudo nvpmodel -m 0 && sudo jetson_clocks")


def check_runtime_packages() -> Finding:
    present = {
        name: version
        for name in ("onnxruntime", "onnxruntime-gpu")
        if (version := _installed_version(name))
    }
    detail = (
        ", ".join(f"{name} {version}" for name, version in present.items())
        or "not installed by pip"
    )
    if len(present) > 1:
        remedy = (
            "They overwrite each other. Run `pip uninstall onnxruntime onnxruntime-gpu`, "
            "then install one."
        )
        return Finding(FAILED, "onnxruntime", detail, remedy)
    return Finding(OK if present else NOTE, "onnxruntime", detail)


def _check_route(route: Route) -> Finding:
    subject = route.provider + (", compiled" if route.is_compiled else "")
    if not route.is_installed:
        status = WARNING if is_jetson() else NOTE
        if route.is_compiled:
            return Finding(status, subject, "no NVIDIA driver (libcuda)")
        remedy = (
            "For a GPU, replace onnxruntime with onnxruntime-gpu; "
            "docs/jetson.md has the TX2's wheel."
        )
        return Finding(status, subject, "not in this onnxruntime", remedy)
    try:
        refiner = StrictRefiner(route, StreamInfo("doctor", 640, 480), "open-fast")
    except MaskTofError as error:
        if route.is_compiled:
            return Finding(WARNING, subject, str(error), "Runs will take a slower route.")
        remedy = "Install the CUDA and TensorRT versions that this wheel was built for."
        return Finding(FAILED, subject, str(error), remedy)
    frame = Frame(*edges_frame((480, 640), np.random.default_rng(0)))
    taken_ms = time_action(lambda: refiner.refine(frame), _TIMED_FRAMES)["p50_ms"]
    return Finding(OK, subject, f"runs a model, open-fast in {taken_ms:.1f} ms")


def check_providers() -> Iterator[Finding]:
    """Runs a model on every route: being listed does not mean that one starts."""
    try:
        import_onnxruntime()
    except MaskTofError as error:
        yield Finding(FAILED, "providers", "none", str(error))
        return
    yield from map(_check_route, ROUTES)


def check_receive_buffer(has_gige_camera: bool) -> Finding:
    if not RECEIVE_BUFFER_LIMIT.exists():
        return Finding(NOTE, "socket buffer", "unknown on this system")
    limit_bytes = int(RECEIVE_BUFFER_LIMIT.read_text())
    detail = f"{limit_bytes / 2**20:.1f} MB"
    if limit_bytes >= _RECEIVE_BUFFER_BYTES:
        return Finding(OK, "socket buffer", detail)
    remedy = (
        "A GigE camera loses packets. Run: "
        f"sudo sysctl -w net.core.rmem_max={_RECEIVE_BUFFER_BYTES}"
    )
    return Finding(WARNING if has_gige_camera else NOTE, "socket buffer", detail, remedy)


def check_disk(folder: Path) -> Finding:
    block = np.random.default_rng(0).bytes(10**6)
    try:
        with tempfile.TemporaryFile(dir=folder) as scratch:
            started_s = time.perf_counter()
            for _ in range(_DISK_TEST_MB):
                scratch.write(block)
            scratch.flush()
            os.fsync(scratch.fileno())
            rate_mb_per_s = _DISK_TEST_MB / (time.perf_counter() - started_s)
    except OSError as error:
        return Finding(
            FAILED, "disk", f"cannot write to {folder}: {error.strerror}", "Pass another --folder."
        )
    minutes = shutil.disk_usage(folder).free / 1e6 / RECORDING_MB_PER_S / 60
    detail = (
        f"writes {rate_mb_per_s:.0f} MB/s; recording needs {RECORDING_MB_PER_S:.0f}; "
        f"room for {minutes:.0f} min"
    )
    if rate_mb_per_s > 1.5 * RECORDING_MB_PER_S:
        return Finding(OK, "disk", detail)
    return Finding(WARNING, "disk", detail, "Record to an SSD, or frames will be dropped.")


def self_test(camera: CameraListing) -> Iterator[Finding]:
    try:
        with open_source(camera.source) as source:
            frames = list(itertools.islice(source, _SELF_TEST_FRAMES))
    except MaskTofError as error:
        yield Finding(FAILED, camera.source, str(error))
        return
    span_s = max(frames[-1].timestamp_ns - frames[0].timestamp_ns, 1) / 1e9
    missed = sum(frame.missed_before for frame in frames)
    depths_mm = frames[-1].depth_mm[frames[-1].valid]
    detail = (
        f"{len(frames)} frames of {source.info.width}x{source.info.height} at "
        f"{(len(frames) - 1) / span_s:.1f} fps, "
        f"{missed} missed, {frames[-1].valid.mean():.0%} valid"
    )
    if not depths_mm.size:
        yield Finding(
            WARNING,
            camera.source,
            detail,
            "Take the lens cap off, and face something within range.",
        )
    else:
        detail += f", median depth {np.median(depths_mm):.0f} mm"
        yield Finding(
            WARNING if missed else OK,
            camera.source,
            detail,
            "Check the cable and the socket buffer." if missed else "",
        )
    for name, value in {"lens": source.info.intrinsics, **source.info.settings}.items():
        yield Finding(NOTE, f"  {name}", str(value))


def examine(folder: Path) -> Iterator[Finding]:
    yield Finding(
        NOTE,
        "masktof-cam",
        f"{__version__}, Python {platform.python_version()}, numpy {np.__version__}",
    )
    yield Finding(NOTE, "system", platform.platform())
    yield check_l4t()
    if is_jetson():
        yield check_clocks()
    yield check_runtime_packages()
    yield from check_providers()
    cameras: list[CameraListing] = []
    for name, backend in (("ArenaFlex SDK", flex), ("Arena SDK", arena)):
        try:
            found = backend.list_cameras()
        except CameraError as error:
            yield Finding(NOTE, name, "not usable", str(error))
        else:
            cameras += found
            yield Finding(
                OK,
                name,
                ", ".join(f"{camera.model} {camera.serial}" for camera in found) or "no camera",
            )
    yield check_receive_buffer(any(camera.source.startswith("arena") for camera in cameras))
    yield check_disk(folder)
    for camera in cameras:
        yield from self_test(camera)
