"""Holds the flags that a message names to the command that printed it."""

import re

from masktof_cam.cli.main import main

FLAG = re.compile(r"(?<![\w/-])--[a-z]+(?:-[a-z0-9]+)*")


def command_of(words):
    command = main
    for word in words:
        if not hasattr(command, "get_command") or command.get_command(None, word) is None:
            break
        command = command.get_command(None, word)
    return command


def flags_of(command):
    return {"--help", *(flag for p in command.params for flag in p.opts + p.secondary_opts)}


def unknown_flags(message, words):
    """A flag inside a quoted command is that command's. The user's own words do not count."""
    unknown = set()
    for quoted in re.findall(r"`(?:masktof-cam )?([^`]*)`", message):
        if (command := command_of(quoted.split())) is not main:
            unknown |= set(FLAG.findall(quoted)) - flags_of(command)
    plain = re.sub(r"`[^`]*`", "", message)
    return unknown | set(FLAG.findall(plain)) - flags_of(command_of(words)) - set(words)
