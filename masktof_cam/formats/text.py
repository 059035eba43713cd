"""The one place that decodes users' text files."""

from __future__ import annotations

import codecs
import json
import re
from pathlib import Path
from typing import Any

from masktof_cam.errors import MaskTofError

_MAX_TEXT_BYTES = 16 << 20
_ENCODING_OF_MARK = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zeros in the first characters."""
    for mark, name in _ENCODING_OF_MARK:
        if head.startswith(mark):
            return name
    zeros = tuple(byte == 0 for byte in head[:4])
    if zeros == (False, True) * 2:
        return "utf-16-le"
    return "utf-16-be" if zeros == (True, False) * 2 else None


def read_text(path: Path, max_bytes: int = _MAX_TEXT_BYTES) -> str:
    """Decode by byte-order mark, else as UTF-8, with Unix line ends.

    Only keys and numbers are read from these files, so a stray legacy byte is harmless.
    """
    if not path.is_file():
        raise MaskTofError(f"{path} is not a file. Check the path.")
    if path.stat().st_size > max_bytes:
        raise MaskTofError(f"{path} is over {max_bytes >> 20} MB: too large for a text file.")
    data = path.read_bytes()
    encoding = wide_encoding(data) or "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding == "utf-8-sig":
            # In Shift JIS and GBK, a character can end in the byte of a backslash.
            data = re.sub(rb"(?<=[\x81-\xfe])\\", b"?", data).replace(b"\xa0", b" ")
        text = data.decode(encoding, "replace")
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise MaskTofError(f"{path} is not valid JSON: {error}") from error
