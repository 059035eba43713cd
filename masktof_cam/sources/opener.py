"""The one way to open a source."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path
from typing import Any

from masktof_cam.errors import CameraError, MaskTofError, UsageError, warn
from masktof_cam.formats.model_files import load_mask
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.registration import Registration
from masktof_cam.ros.bags.metadata import is_bag_folder
from masktof_cam.ros.bags.opener import BAG_SUFFIXES
from masktof_cam.ros.recording import parts_of, whole_of
from masktof_cam.ros.recording_reader import is_recording
from masktof_cam.sources import sim
from masktof_cam.sources.base import Source
from masktof_cam.sources.cameras import arena, flex
from masktof_cam.sources.cameras.camera import CameraListing, CameraSource
from masktof_cam.sources.corrections import CorrectedSource, Corrections
from masktof_cam.sources.files.file_names import DEPTH_SUFFIXES
from masktof_cam.sources.files.source import FileSource
from masktof_cam.sources.options import (
    CAMERA_OPTIONS,
    FILE_OPTIONS,
    LENS_OPTIONS,
    ROS_OPTIONS,
    SourceOptions,
)
from masktof_cam.sources.replay import ReplaySource
from masktof_cam.sources.ros.bag import BagSource
from masktof_cam.sources.ros.subscriber import TopicSource


def find_cameras() -> tuple[list[CameraListing], list[str]]:
    """The attached cameras, and why an SDK could not be asked."""
    cameras, problems = [], []
    for backend in (flex, arena):
        try:
            cameras += backend.list_cameras()
        except CameraError as error:
            problems.append(str(error))
    return cameras, problems


def _attached_camera() -> str:
    cameras, _ = find_cameras()
    if not cameras:
        raise CameraError(
            "No camera found; `masktof-cam doctor` says why. "
            "To try the simulator, pass --source sim."
        )
    if len(cameras) > 1:
        names = ", ".join(camera.source for camera in cameras)
        raise UsageError(f"Several cameras are attached. Choose one with --source: {names}.")
    return cameras[0].source


def open_source(
    source: str | Path | None = None, *, calibration: str | Path | None = None, **options: Any
) -> Source:
    """Open `flex`, `arena[:SERIAL]`, `sim[:OPTIONS]`, `ros:TOPIC` or a path; else the camera.

    `calibration` is a registration file, `aligned`, or `none` to ignore a recording's own.
    The options are the command line's, with underscores: `exposure_us=250`, `depth_units="mm"`.
    """
    return open_for_run(source, SourceOptions(**options), calibration)


def device_kind(spec: str | Path) -> str | None:
    """`flex`, `arena`, `sim` or `ros`; None for a path. A file such as sim:wall.npz is a path."""
    if not isinstance(spec, str):
        return None
    kind, colon, _ = spec.partition(":")
    if kind not in (("arena", "sim", "ros") if colon else ("flex", "arena", "sim")):
        return None
    return None if colon and os.path.lexists(spec) else kind


def open_for_run(
    spec: str | Path | None,
    options: SourceOptions,
    calibration: str | Path | None = None,
    *,
    paced: bool = False,
    model_mask: Mask | None = None,
) -> Source:
    """`paced` and `model_mask` matter only to the simulator."""
    corrections = Corrections(options, calibration)
    spec = _attached_camera() if spec is None else spec
    kind, argument = device_kind(spec), str(spec).partition(":")[2]
    source: Source
    if kind == "sim":
        options.allow_only((), "the simulator")
        expected = corrections.mask or model_mask
        source = sim.SimSource(_sim_settings(argument, corrections.registration, expected), paced)
    elif kind == "ros":
        options.allow_only({*ROS_OPTIONS, "timeout_s"} - {"topic"}, "a ROS topic")
        source = TopicSource(argument, options)
    elif kind is not None:
        options.allow_only(CAMERA_OPTIONS, "a camera")
        driver = (
            flex.FlexDriver(options) if kind == "flex" else arena.ArenaDriver(argument, options)
        )
        source = CameraSource(driver, options)
    else:
        source = _open_path(Path(spec), options)
    if isinstance(source, (BagSource, TopicSource)):
        corrections = corrections.with_radial(False)
    try:
        source = CorrectedSource(source, corrections) if corrections else source
    except BaseException:
        source.close()
        raise
    named = filter(None, (calibration, options.intrinsics, options.amplitude, options.mask))
    source.paths = [*source.paths, *map(Path, named)]
    return source


def _sim_settings(
    text: str, registration: Registration | None, model_mask: Mask | None
) -> sim.SimSettings:
    settings = sim.parse_settings(text)
    if settings.mask is not None or settings.says_no_mask or not (registration or model_mask):
        return settings
    warn("The simulator is given the mask that the model or the calibration expects.")
    mask = (registration and registration.mask) or model_mask or load_mask()
    return dataclasses.replace(
        settings, mask=mask, pose=registration.pose if registration else None
    )


def path_kind(path: Path) -> tuple[str, Path]:
    """`recording`, `bag` or `files`; and the path, or the one bag that is alone in its folder."""
    suffix = path.suffix.lower()
    if path.is_dir():
        if is_bag_folder(path):
            return "bag", path
        wholes = {whole_of(each) or each for each in path.iterdir() if each.suffix in BAG_SUFFIXES}
        if len(wholes) == 1 and not any(
            each.suffix.lower() in {*DEPTH_SUFFIXES} - {".txt", ".mkv"} for each in path.iterdir()
        ):
            return path_kind(wholes.pop())
    elif not path.exists() and not (suffix == ".mcap" and parts_of(path)):
        raise MaskTofError(
            f"{path} does not exist. A source is flex, arena[:SERIAL], sim, ros:TOPIC or a path."
        )
    elif suffix == ".mcap" and (not path.exists() or is_recording(path)):
        return "recording", path
    elif suffix in BAG_SUFFIXES:
        return "bag", path
    elif suffix == ".zstd" and is_bag_folder(path.parent):
        raise MaskTofError(f"{path} is a compressed part of a bag. Name its folder, {path.parent}.")
    return "files", path


def check_path_options(kind: str, options: SourceOptions) -> None:
    honoured = {"recording": (*LENS_OPTIONS, "radial"), "bag": ROS_OPTIONS, "files": FILE_OPTIONS}
    options.allow_only(honoured[kind], kind if kind == "files" else f"a {kind}")


def _open_path(path: Path, options: SourceOptions) -> Source:
    kind, path = path_kind(path)
    check_path_options(kind, options)
    if kind == "recording":
        return ReplaySource(path, options)
    return BagSource(path, options) if kind == "bag" else FileSource(path, options)
