"""The `masktof-cam` command group, and the one place that turns errors into messages."""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
import sys
import warnings
from typing import Any

import click

from masktof_cam import __version__
from masktof_cam.cli.signals import abort_on_signals
from masktof_cam.cli.tables import printable
from masktof_cam.errors import MaskTofError, MaskTofWarning, UsageError, on_the_command_line

_COMMANDS = (
    "clean",
    "capture",
    "live",
    "export",
    "export-ply",
    "preview",
    "info",
    "recover",
    "calibrate",
    "calibrate-glare",
    "fp-ratio",
    "devices",
    "doctor",
    "bench",
    "train",
    "evaluate",
    "mask",
    "model",
)


def _show_warning(shown: set[str], message: Warning | str, *_details: Any, **_more: Any) -> None:
    """A thousand inputs with the same fault get one line."""
    from tqdm import tqdm

    if str(message) not in shown:
        shown.add(str(message))
        with contextlib.suppress(OSError):  # the terminal may have closed
            tqdm.write(f"Warning: {printable(message)}", sys.stderr)


class _WrongUsage(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return importlib.import_module(f"masktof_cam.cli.{cmd_name.replace('-', '_')}").command

    def invoke(self, ctx: click.Context) -> Any:
        # Our own threads fill the cores; library pools would only spin against them.
        os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")
        os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")
        try:
            with warnings.catch_warnings(), abort_on_signals(), on_the_command_line():
                warnings.simplefilter("always", MaskTofWarning)
                warnings.showwarning = functools.partial(_show_warning, set())
                return super().invoke(ctx)
        except MaskTofError as error:
            kind = _WrongUsage if isinstance(error, UsageError) else click.ClickException
            raise kind(printable(error)) from error
        except BrokenPipeError:
            raise
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(printable(f"{where}{error.strerror or error}")) from error
        except MemoryError as error:
            raise click.ClickException(
                "Out of memory. Close other programs, or use less data."
            ) from error


@click.group(
    cls=_Commands,
    epilog="Example: masktof-cam clean robot.bag -o clean.bag",
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__, prog_name="masktof-cam")
def main() -> None:
    """Clean time-of-flight point clouds: flying pixels go back onto their surfaces."""
