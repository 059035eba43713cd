"""masktof-cam calibrate"""

from __future__ import annotations

import dataclasses
import itertools
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from masktof_cam.cli import options
from masktof_cam.cli.outputs import reserve
from masktof_cam.cli.signals import stop_on_signals
from masktof_cam.errors import MaskTofError, UsageError, warn

if TYPE_CHECKING:
    import numpy as np

    from masktof_cam.optics.mask import Mask
    from masktof_cam.optics.registration import Registration
    from masktof_cam.sources.base import Source

_FRAMES = 16


@options.command("calibrate -o rig.json", options.FILES, options.ROS, options.REPAIRS)
@options.source
@options.output_file(
    "The result, FILE.json, for --calibration. A picture of the fit goes in FILE.png.",
    required=False,
)
@options.mask("The mounted mask: {}.  [default: whichever shipped one fits]")
@click.option(
    "--frames",
    type=click.IntRange(min=1),
    help=f"Frames to average, or to watch.  [default: {_FRAMES}, or all]",
)
@click.option(
    "--reference", type=click.Path(exists=True), help="A capture of the same wall with no mask."
)
@click.option("--watch", is_flag=True, help="Keep saying how to move the stage, until Ctrl-C.")
@click.option(
    "--check", type=options.EXISTING_FILE, help="Say whether the rig has drifted from this file."
)
@options.pixel_pitch
@options.overwrite
@options.source_options
def command(
    source: str | None,
    output: Path | None,
    mask: str | None,
    frames: int | None,
    reference: str | None,
    watch: bool,
    check: Path | None,
    pixel_pitch_um: float,
    overwrite: bool,
    source_options: dict[str, Any],
) -> None:
    """Measure where the rig's mask lies on the sensor.

    Point the camera at a blank wall first.
    """
    from masktof_cam.cli.report import Report
    from masktof_cam.formats.images import write_png
    from masktof_cam.formats.model_files import SHIPPED_MASKS, load_mask
    from masktof_cam.formats.output import write_json
    from masktof_cam.formats.registration_files import load_registration
    from masktof_cam.registration.alignment import Advice
    from masktof_cam.registration.fit import fit_one_of
    from masktof_cam.registration.flat_field import check_exposure, mean_amplitude
    from masktof_cam.registration.report import fit_picture
    from masktof_cam.registration.rig_warnings import warn_if_misaligned
    from masktof_cam.sources.opener import open_for_run
    from masktof_cam.sources.options import SourceOptions

    if bool(output) + watch + bool(check) != 1:
        raise UsageError("Pass one of -o FILE.json, --watch and --check FILE.json.")
    if output and output.suffix.lower() == ".png":
        raise UsageError("The registration is a .json file; its picture gets the .png name.")
    reserve(overwrite, output, output and output.with_suffix(".png"))
    stored = load_registration(check) if check else None
    masks = [load_mask(name) for name in ([mask] if mask else SHIPPED_MASKS)]
    masks = [stored.mask] if stored and stored.mask and not mask else masks
    with open_for_run(source, SourceOptions(**source_options), paced=watch) as opened:
        stream = opened.info
        Report().note_input(opened.reading)
        gain = _reference_gain(reference, stream.shape, source_options) if reference else 1.0
        if watch:
            _watch(opened, masks, gain, frames, pixel_pitch_um)
            return
        image = mean_amplitude(itertools.islice(opened, frames or _FRAMES))
    check_exposure(image)
    image = image * gain
    found = dataclasses.replace(fit_one_of(image, masks), camera_serial=stream.serial)
    pose = found.pose
    click.echo(
        f"Mask {found.mask_identity}. Offset {pose.offset_px[0]:+.3f}, "
        f"{pose.offset_px[1]:+.3f} px, rotation {pose.rotation_deg:.4f} deg, "
        f"scale {pose.scale:.5f}{', mirrored' if pose.mirrored else ''}; "
        f"the fit explains {found.fit['explained_variance']:.0%} of the contrast."
    )
    click.echo(f"To align: {Advice.of(found, stream.shape, pixel_pitch_um)}")
    warn_if_misaligned(found, stream.shape, pixel_pitch_um)
    if (outside := found.outside_mask(stream.shape)) is not None:
        warn(f"{outside.mean():.1%} of the sensor lies outside the mask, and will not be refined.")
    if stored:
        _check_drift(stored, found, stream.shape)
    elif output:
        write_json(output, found.to_json(), overwrite)
        write_png(output.with_suffix(".png"), fit_picture(image, found), overwrite)
        click.echo(f"Wrote {output} and {output.with_suffix('.png')}")


def _reference_gain(
    reference: str, shape: tuple[int, int], source_options: dict[str, Any]
) -> np.ndarray:
    """What undoes the wall's texture and each pixel's own gain."""
    import numpy as np

    from masktof_cam.cli.report import Report
    from masktof_cam.registration.flat_field import mean_amplitude
    from masktof_cam.sources.opener import open_source
    from masktof_cam.sources.options import FILE_OPTIONS

    is_recording = reference.lower().endswith(".mcap")
    shared = {
        key: source_options[key]
        for key in (*FILE_OPTIONS, "unmirror")
        if key != "amplitude" and not is_recording
    }
    with open_source(Path(reference), **shared) as opened:
        Report().note_input(opened.reading)
        bare = mean_amplitude(itertools.islice(opened, _FRAMES))
    if bare.shape != shape or not bare.any():
        raise MaskTofError(
            f"The reference {reference} is black, or is not the size of the source's frames."
        )
    level = bare.mean()
    return np.where(bare > 0.02 * level, level / np.maximum(bare, 0.02 * level), 0).astype(
        np.float32
    )


def _watch(
    source: Source, masks: list[Mask], gain: Any, frames: int | None, pixel_pitch_um: float
) -> None:
    from masktof_cam.frame import Frame
    from masktof_cam.jobs.pipeline import Pipeline, Stages
    from masktof_cam.registration.alignment import Advice
    from masktof_cam.registration.fit import fit_one_of
    from masktof_cam.registration.flat_field import RegistrationError, mean_amplitude

    last: Registration | None = None

    def advise(frame: Frame) -> Frame:
        nonlocal last
        try:
            last = fit_one_of(mean_amplitude([frame]) * gain, masks, last)
            line = str(Advice.of(last, source.info.shape, pixel_pitch_um))
        except RegistrationError as error:
            last, line = None, str(error)
        click.echo(f"\r\x1b[K{line}" if sys.stdout.isatty() else line + "\n", nl=False)
        return frame

    # The pipeline hands over the newest frame, however long a fit takes.
    with stop_on_signals() as stop:
        Pipeline(source, Stages(refine=advise), itertools.islice(source, frames)).run(stop)
    click.echo()


def _check_drift(stored: Registration, found: Registration, shape: tuple[int, int]) -> None:
    from masktof_cam.registration.alignment import MAX_DRIFT_PX, drift_px

    assert found.mask is not None
    if stored.image_size not in (None, found.image_size) or stored.mask_identity not in (
        None,
        found.mask_identity,
    ):
        raise MaskTofError("That registration is for another mask or image size. Calibrate again.")
    moved_px = drift_px(stored.pose, found.pose, shape, found.mask.tile_px)
    if moved_px > MAX_DRIFT_PX:
        raise MaskTofError(
            f"The rig has drifted by up to {moved_px:.3f} px (limit {MAX_DRIFT_PX:.3f}). "
            "Calibrate again."
        )
    if found.fit["focus"] < 0.8 * stored.fit.get("focus", 0):
        raise MaskTofError(
            "The rig has drifted out of focus: "
            f"{stored.fit['focus']:.2f} then, {found.fit['focus']:.2f} now. Refocus."
        )
    click.echo(f"No drift: the mask is within {moved_px:.3f} px of its registration.")
