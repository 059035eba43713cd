"""The errors that a user can act on. Each message names the cause and the remedy."""

from __future__ import annotations

import importlib
import warnings
from types import ModuleType


class MaskTofError(Exception):
    """A failure that the command line prints as it is, with no traceback."""


class UsageError(MaskTofError):
    """Options that cannot work together, or that the chosen source cannot honour."""


class CameraError(MaskTofError):
    """A camera or its SDK failed."""


class MaskTofWarning(UserWarning):
    """The result is usable, but is not quite what was asked for."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise MaskTofError(
            f"This needs {module}, which did not import ({error}). "
            f"In the masktof-cam checkout, run: pip install '.[{extra}]'"
        ) from error


def check_format_version(found: object, newest: int, file: object) -> None:
    if isinstance(found, bool) or not isinstance(found, (int, float)):
        raise MaskTofError(f"The format version in {file} is {found!r}, not a number.")
    if found not in range(1, newest + 1):
        raise MaskTofError(
            f"{file} has format version {found!r}, and this release reads up to {newest}. "
            "Upgrade masktof-cam."
        )


def warn(message: str) -> None:
    warnings.warn(message, MaskTofWarning, stacklevel=3)


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]
