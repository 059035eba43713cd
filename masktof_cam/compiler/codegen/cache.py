"""Keeps machine code between runs. A file that is lost or damaged is only made again."""

from __future__ import annotations

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path
from typing import Callable

_DIGEST_BYTES = 32
_MAX_FILES = 64


def cache_root() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "masktof-cam"


def _keep(path: Path, content: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    # Renamed once it is whole, so that another run never reads half of it.
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".partial", delete=False) as file:
        file.write(content)
    os.replace(file.name, path)
    for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-_MAX_FILES]:
        old.unlink()


def cached(source: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, which must depend on `source` alone."""
    name = hashlib.sha256(source.encode()).hexdigest()

    def digest(code: bytes) -> bytes:
        return hashlib.sha256(name.encode() + code).digest()

    with contextlib.suppress(OSError, RuntimeError):  # the second is a user with no home
        stored = (cache_root() / "compiled" / name).read_bytes()
        if stored[:_DIGEST_BYTES] == digest(stored[_DIGEST_BYTES:]):
            return stored[_DIGEST_BYTES:]
    code = make()
    with contextlib.suppress(OSError, RuntimeError):
        _keep(cache_root() / "compiled" / name, digest(code) + code)
    return code
