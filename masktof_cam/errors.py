"""The errors that a user can act on. Each message names the cause and the remedy."""

from __future__ import annotations

import contextlib
import importlib
import re
import warnings
from types import ModuleType
from typing import Iterator

#: A quoted command stays as it is. Anything else that starts with two hyphens is one of our flags.
_FLAG = re.compile(r"`[^`]*`|(?<![^\s(])--([a-z]+(?:-[a-z0-9]+)*)")
_SWITCHES = ("overwrite", "radial", "unmirror", "temporal", "organized", "normals", "xyz_only")
_commands_running: list[None] = []


@contextlib.contextmanager
def on_the_command_line() -> Iterator[None]:
    """Messages are written with flags. Outside this block, they name Python's arguments instead."""
    _commands_running.append(None)
    try:
        yield
    finally:
        _commands_running.pop()


def _for_its_reader(message: str) -> str:
    def argument(found: re.Match[str]) -> str:
        name = (found[1] or "").replace("-", "_")
        return f"`{name}{'=True' if name in _SWITCHES else ''}`" if name else found[0]

    return message if _commands_running else _FLAG.sub(argument, message)


class MaskTofError(Exception):
    """A failure that the command line prints as it is, with no traceback."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(_for_its_reader(a) if isinstance(a, str) else a for a in arguments))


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
    warnings.warn(_for_its_reader(message), MaskTofWarning, stacklevel=3)


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]
