"""The one way to open a source."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

from masktof_cam.errors import CameraError, MaskTofError, UsageError, warn
from masktof_cam.formats.model_files import load_mask
from masktof_cam.formats.registration_files import load_registration
from masktof_cam.frame import StreamInfo
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.registration import Registration
from masktof_cam.sources import sim
from masktof_cam.sources.base import Source
from masktof_cam.sources.cameras import arena, flex
from masktof_cam.sources.cameras.camera import CameraListing, CameraSource
from masktof_cam.sources.files.source import FileSource
from masktof_cam.sources.options import CAMERA_OPTIONS, FILE_OPTIONS, SourceOptions
from masktof_cam.sources.replay import ReplaySource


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
    """Open `flex`, `arena[:SERIAL]`, `sim[:OPTIONS]` or a path; by default, the attached camera.

    `calibration` is a registration file, `aligned`, or `none` to ignore a recording's own.
    The options are the command line's, with underscores: `exposure_us=250`, `depth_units="mm"`.
    """
    return open_for_run(source, SourceOptions(**options), calibration)


def open_for_run(
    spec: str | Path | None,
    options: SourceOptions,
    calibration: str | Path | None = None,
    *,
    paced: bool = False,
    model_mask: Mask | None = None,
) -> Source:
    """`paced` and `model_mask` matter only to the simulator."""
    registration = None if calibration in (None, "none") else load_registration(calibration or "")
    spec = _attached_camera() if spec is None else spec
    kind, _, argument = spec.partition(":") if isinstance(spec, str) else ("", "", "")
    source: Source
    if kind == "sim":
        options.allow_only((), "the simulator")
        settings = sim.parse_settings(argument)
        if settings.mask is None and not settings.says_no_mask and (registration or model_mask):
            warn("The simulator is given the mask that the model or the calibration expects.")
            mask = (registration and registration.mask) or model_mask or load_mask()
            settings = dataclasses.replace(
                settings, mask=mask, pose=registration.pose if registration else None
            )
        source = sim.SimSource(settings, paced)
    elif spec == "flex" or kind == "arena":
        options.allow_only(CAMERA_OPTIONS, "a camera")
        driver = (
            flex.FlexDriver(options) if spec == "flex" else arena.ArenaDriver(argument, options)
        )
        source = CameraSource(driver, options)
    else:
        source = _open_path(Path(spec), options)
    try:
        if calibration is not None:
            _check_registration(registration, source.info)
            source.info = dataclasses.replace(source.info, registration=registration)
    except BaseException:
        source.close()
        raise
    return source


def _open_path(path: Path, options: SourceOptions) -> Source:
    if not path.exists():
        raise MaskTofError(
            f"{path} does not exist. A source is flex, arena[:SERIAL], sim or a path."
        )
    if path.suffix.lower() == ".mcap" and not path.is_dir():
        options.allow_only(("intrinsics",), "a recording")
        return ReplaySource(path, options.intrinsics)
    options.allow_only(FILE_OPTIONS, "files")
    return FileSource(path, options)


def _check_registration(registration: Registration | None, stream: StreamInfo) -> None:
    if registration is None:
        return
    if registration.image_size not in (None, (stream.width, stream.height)):
        raise MaskTofError(
            f"The registration is for images of {registration.image_size}, but {stream.source} "
            f"gives {(stream.width, stream.height)}. Calibrate at this size."
        )
    if stream.serial and registration.camera_serial not in ("", stream.serial):
        warn(
            f"The registration was made with camera {registration.camera_serial}, not "
            f"{stream.serial}."
        )
