"""Options that several commands share."""

from __future__ import annotations

import dataclasses
import functools
import math
import sys
from pathlib import Path
from typing import Any, Callable, Sequence

import click

from masktof_cam.cli.help import Command, GroupedOption
from masktof_cam.formats.jetson import is_jetson
from masktof_cam.sources.options import RAW_FORMATS, SourceOptions, frequencies_mhz
from masktof_cam.sources.ros.drivers import DRIVER_NAMES

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

FILE = click.Path(dir_okay=False, path_type=Path)
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


class Number(click.FloatRange):
    """A float range that also refuses NaN and infinity."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


class Size(click.ParamType):
    name = "WIDTHxHEIGHT"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            width, height = map(int, str(value).lower().split("x"))
        except ValueError:
            self.fail(f"{value!r} is not a size such as 640x480.", param, ctx)
        return width, height


class FrameRange(click.ParamType):
    name = "N|START:STOP[:STEP]"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> range:
        parts = str(value).split(":")
        start, stop, step = (*(["", *parts] if len(parts) == 1 else parts), "")[:3]
        if len(parts) > 3 or not all(part.isdecimal() and len(part) < 18 for part in parts if part):
            self.fail(f"{value!r} is not a count or a range such as 10:20.", param, ctx)
        if int(step or 1) == 0 or int(start or 0) >= int(stop or sys.maxsize):
            self.fail(f"{value!r} holds no frames.", param, ctx)
        return range(int(start or 0), int(stop or sys.maxsize), int(step or 1))


POSITIVE = Number(min=0, min_open=True)

CAMERAS, FILES, ROS, REPAIRS = "Cameras", "Depth files", "Bags and ROS topics", "Input"
REFINING, POINTS, RECORDING = "Refinement", "Points", "Recording"


def command(
    example: str, *apart: str, cls: type[Command] = Command, refused: Sequence[str] = ()
) -> Any:
    return click.command(cls=cls, example=example, apart=apart, refused=refused)


def in_group(group: str, *names: str, **settings: Any) -> Decorator:
    return click.option(*names, cls=GroupedOption, group=group, **settings)


overwrite = click.option("--overwrite", is_flag=True, help="Replace output that already exists.")
source = click.option(
    "--source",
    help=(
        "flex, arena[:SERIAL], sim[:OPTIONS], ros:TOPIC or a path.  [default: the attached camera]"
    ),
)


def model(plain_default: str) -> Decorator:
    return in_group(
        REFINING,
        "--model",
        help="open or open-fast for an ordinary camera, quality or fast for the mask rig, none, "
        f"or an ONNX file.  [default: {plain_default}, or fast with a mask's --calibration]",
    )


_MASKS = "default, mixed, a .npy file, a model, or a pattern such as disc:5"


def calibration(command: Callable[..., Any]) -> Callable[..., Any]:
    """The mask reaches the command among its `source_options`."""
    where = (
        "For the mask rig: the file from `calibrate`, aligned for a perfectly placed mask, "
        "or none to ignore the one in a recording."
    )
    which = f"The rig's mask, if its calibration names none: {_MASKS}."
    command = in_group(REFINING, "--mask", "rig_mask", metavar="MASK", help=which)(command)
    return in_group(REFINING, "--calibration", help=where)(command)


json_summary = click.option(
    "--json",
    "json_path",
    is_flag=False,
    flag_value="-",
    metavar="[FILE.json]",
    help="Print the closing figures as JSON, or write them to a file.",
)
frames = click.option("--frames", type=click.IntRange(min=1), help="Stop after this many frames.")
seconds = click.option("--seconds", type=POSITIVE, help="Stop after this much of the stream.")


def mask(text: str, multiple: bool = False) -> Decorator:
    return click.option("--mask", metavar="MASK", multiple=multiple, help=text.format(_MASKS))


pixel_pitch = click.option(
    "--pixel-pitch-um",
    type=Number(0.1, 1000),
    default=10.0,
    help="The size of the sensor's pixels.",
)
json_file = click.option(
    "--json", "json_path", type=FILE, help="Also write the figures to this file."
)


def output_file(help_text: str, required: bool = True) -> Decorator:
    return click.option("-o", "--output", type=FILE, required=required, help=help_text)


def _grouped(
    name: str, build: Callable[..., Any], fields: list[str], flags: list[Decorator]
) -> Decorator:
    """Adds `flags` to a command, which receives them as one argument, `name`."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def collected(**arguments: Any) -> Any:
            group = build(**{field: arguments.pop(field, None) for field in fields})
            return command(**arguments, **{name: group})

        wrapped: Callable[..., Any] = collected
        for flag in reversed(flags):
            wrapped = flag(wrapped)
        return wrapped

    return decorate


_REFINING_FLAGS = {
    "temporal": in_group(
        REFINING,
        "--temporal",
        is_flag=True,
        help="Average still parts of the scene over time, against noise and flicker.",
    ),
    "smoothing": in_group(
        REFINING,
        "--smoothing",
        type=Number(0, 1),
        default=1.0,
        help="How much noise to smooth away. At 0, a point changes only if it is moved onto "
        "another surface.",
    ),
    "glare": in_group(
        REFINING,
        "--glare",
        type=EXISTING_FILE,
        help="Remove the lens's glare first, by the file from `calibrate-glare`.",
    ),
    "provider": in_group(
        REFINING,
        "--provider",
        type=click.Choice(["auto", "tensorrt", "cuda", "cpu"]),
        default="auto",
        help="The hardware that runs the model. auto takes the first that works.",
    ),
    "compile": in_group(
        REFINING,
        "--compile/--no-compile",
        default=True,
        help="Turn the model into machine code, or run it in ONNX Runtime, which is slower.",
    ),
}


def refining(*also: str) -> Decorator:
    """Where a model runs, and the settings in `also`. The command gets a refiner's arguments."""
    names = [*also, "provider", "compile"]
    return _grouped("refining", dict, names, [_REFINING_FLAGS[name] for name in names])


def _source_options(invalid_mm: Any, rig_mask: str | None, **others: Any) -> dict[str, Any]:
    others["frequency_mhz"] = frequencies_mhz(mhz) if (mhz := others["frequency_mhz"]) else None
    return {**others, "invalid_mm": invalid_mm or SourceOptions.invalid_mm, "mask": rig_mask}


source_options = _grouped(
    "source_options",
    _source_options,
    [{"mask": "rig_mask"}.get(each.name, each.name) for each in dataclasses.fields(SourceOptions)],
    [
        in_group(
            CAMERAS, "--range-mode", help="A range in mm such as 1500, or a mode's full name."
        ),
        in_group(CAMERAS, "--exposure-us", type=POSITIVE, help="Exposure time."),
        in_group(CAMERAS, "--gain", type=click.Choice(["low", "high"]), help="Conversion gain."),
        in_group(
            CAMERAS,
            "--accumulation",
            type=int,
            help="How many frames the camera averages.  [default: 1]",
        ),
        in_group(CAMERAS, "--hdr", help="An HDR mode's name, on a Helios2+.  [default: off]"),
        in_group(
            CAMERAS,
            "--confidence-threshold",
            type=int,
            help="The camera drops pixels below this. 0 keeps all.",
        ),
        in_group(
            CAMERAS, "--camera-filters", is_flag=True, help="Turn the camera's own filters on."
        ),
        in_group(
            CAMERAS,
            "--timeout-s",
            type=POSITIVE,
            help="How long to wait for a frame, or for a ROS topic.",
        ),
        in_group(
            CAMERAS,
            "--reconnect-s",
            type=Number(min=0),
            help="How long to try to reconnect a lost camera.  [default: 120]",
        ),
        in_group(
            FILES,
            "--intrinsics",
            help="The camera's calibration file or table of rays, or fx,fy,cx,cy[,k1,k2,p1,p2,k3].",
        ),
        in_group(
            FILES,
            "--intrinsics-size",
            type=Size(),
            help="The image size that the lens is for, if the depth was resized from that.",
        ),
        in_group(
            FILES, "--depth-units", help="Of the input: m, mm, or the millimetres in one count."
        ),
        in_group(
            FILES,
            "--depth-bits",
            type=click.IntRange(8, 16),
            help="How many low bits of a 16-bit image are depth: 13 for Android's DEPTH16.",
        ),
        in_group(
            FILES,
            "--amplitude",
            type=click.Path(exists=True),
            help="The amplitude (infrared) image, or a folder of them.",
        ),
        in_group(
            FILES, "--size", type=Size(), help="The image size, for raw buffers and PLY files."
        ),
        in_group(
            FILES,
            "--raw-format",
            type=click.Choice(RAW_FORMATS),
            help="The pixel format of a .raw or .bin file.",
        ),
        in_group(
            REPAIRS,
            "--frequency-mhz",
            multiple=True,
            metavar="F[,F...]",
            help="The modulation frequencies: of a bare array of raw phases, or for "
            "`calibrate-glare`.",
        ),
        in_group(ROS, "--topic", help="The depth topic, if a bag has several cameras."),
        in_group(
            ROS, "--amplitude-topic", help="The amplitude (infrared) topic, if it is not found."
        ),
        in_group(ROS, "--camera-info-topic", help="The CameraInfo topic, if it is not found."),
        in_group(
            ROS,
            "--driver",
            type=click.Choice(DRIVER_NAMES),
            help="The camera's driver, or none for ROS's conventions.  [default: by its topics]",
        ),
        in_group(REPAIRS, "--radial", is_flag=True, help="Depth is distance along the ray, not z."),
        in_group(
            REPAIRS, "--unmirror", is_flag=True, help="The images are mirrored left to right."
        ),
        in_group(
            REPAIRS,
            "--invalid-mm",
            multiple=True,
            metavar="DEPTH|LOW:HIGH",
            help="Treat these depths as holes, before refinement: 3400, 3000: or :150. Repeatable.",
        ),
    ],
)


_POINT_LIMITS = [
    in_group(POINTS, "--min-depth-mm", type=Number(min=0), help="Leave out nearer points."),
    in_group(POINTS, "--max-depth-mm", type=POSITIVE, help="Leave out farther points."),
    in_group(
        POINTS,
        "--min-confidence",
        type=Number(0, 1),
        help="Leave out points with a lower chance of being right.",
    ),
]


def point_limits(command: Callable[..., Any]) -> Callable[..., Any]:
    for flag in reversed(_POINT_LIMITS):
        command = flag(command)
    return command


def _cloud_options(**values: Any) -> Any:
    from masktof_cam.sinks.cloud import CloudOptions

    return CloudOptions(**values)


cloud_options = _grouped(
    "cloud_options",
    _cloud_options,
    [
        "units",
        "organized",
        "min_depth_mm",
        "max_depth_mm",
        "min_confidence",
        "color",
        "normals",
        "voxel_mm",
        "xyz_only",
    ],
    [
        in_group(
            POINTS,
            "--units",
            type=click.Choice(["m", "mm"]),
            default="m",
            help="The units of the PLY or PCD files that are written.",
        ),
        in_group(
            POINTS, "--organized", is_flag=True, help="Keep all H x W points; invalid ones are NaN."
        ),
        in_group(
            POINTS, "--xyz-only", is_flag=True, help="Write x, y and z alone, in 12 bytes a point."
        ),
        *_POINT_LIMITS,
        in_group(
            POINTS,
            "--color",
            type=click.Choice(["depth", "amplitude", "correction", "confidence", "source"]),
            default="depth",
            help="What the points' colours show. source keeps a cloud's own.",
        ),
        in_group(POINTS, "--normals", is_flag=True, help="Estimate normals (open3d extra)."),
        in_group(
            POINTS,
            "--voxel-mm",
            type=POSITIVE,
            help="Keep one point in each cube of this size (open3d extra).",
        ),
    ],
)


def _recording_options(compression: str | None, **values: Any) -> Any:
    from masktof_cam.sinks.recorder import RecordingOptions

    return RecordingOptions(compression or ("none" if is_jetson() else "zstd"), **values)


recording_options = _grouped(
    "recording_options",
    _recording_options,
    ["compression", "split_mb", "split_seconds"],
    [
        in_group(
            RECORDING,
            "--compression",
            type=click.Choice(["zstd", "lz4", "none"]),
            help="It loses nothing.  [default: zstd; on a Jetson, none]",
        ),
        in_group(RECORDING, "--split-mb", type=POSITIVE, help="Start a new part after this size."),
        in_group(
            RECORDING, "--split-seconds", type=POSITIVE, help="Start a new part after this time."
        ),
    ],
)
