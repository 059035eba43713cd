"""NumPy's `.npy` and `.npz`, read a frame at a time and never through pickle."""

from __future__ import annotations

import io
import math
import zipfile
import zlib
from pathlib import Path
from typing import IO, Iterator

import numpy as np
from numpy.lib import format as npy_format

from masktof_cam.errors import MaskTofError

#: What is read in one piece: a frame, or a whole stack in Fortran order.
MAX_UNSTREAMED_BYTES = 1 << 28
_MAX_HEADER_BYTES = 10_000
_DAMAGE = (ValueError, EOFError, SyntaxError, zipfile.BadZipFile, zlib.error, NotImplementedError)


class StoredArray:
    """An array whose header has been read, but none of its data."""

    def __init__(self, path: Path, member: str | None = None) -> None:
        self._path, self._member = path, member
        self._name = str(path) if member is None else f"{member} in {path}"
        try:
            with self._open() as stream:
                is_first_version = npy_format.read_magic(stream) == (1, 0)
                length = stream.read(2 if is_first_version else 4)
                if (size := int.from_bytes(length, "little")) > _MAX_HEADER_BYTES:
                    raise ValueError(
                        f"its header claims {size} bytes, and the limit is {_MAX_HEADER_BYTES}"
                    )
                header = io.BytesIO(length + stream.read(size))
                self.shape, self.is_column_major, self.dtype = (
                    npy_format.read_array_header_1_0(header)
                    if is_first_version
                    else npy_format.read_array_header_2_0(header)
                )
                self.data_offset = stream.tell()
        except OSError:
            raise
        except Exception as error:  # NumPy's header parser lets its tokenizer's errors through
            raise MaskTofError(f"{self._name} is not a NumPy array: {error}") from error
        if self.dtype.kind not in "buif" or min(self.shape, default=0) < 0:
            raise MaskTofError(f"{self._name} holds {self.dtype}, not plain numbers.")

    def _open(self) -> IO[bytes]:
        if self._member is None:
            return self._path.open("rb")
        with zipfile.ZipFile(self._path) as archive:
            return archive.open(self._member + ".npy")

    def _chunks(self, count: int, values_each: int) -> Iterator[np.ndarray]:
        try:
            with self._open() as stream:
                stream.read(self.data_offset)
                for _ in range(count):
                    data = stream.read(values_each * self.dtype.itemsize)
                    if len(data) < values_each * self.dtype.itemsize:
                        raise EOFError("it ends early")
                    yield np.frombuffer(data, self.dtype)
        except _DAMAGE as error:
            raise MaskTofError(f"{self._name} is damaged: {error}") from error

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _check_unstreamed(self, values: int, remedy: str) -> None:
        if values * self.dtype.itemsize > MAX_UNSTREAMED_BYTES:
            raise MaskTofError(
                f"{self._name} has shape {self.shape}, and would need over the limit of "
                f"{MAX_UNSTREAMED_BYTES >> 20} MB at once. {remedy}"
            )

    def read(self, max_values: int) -> np.ndarray:
        if self.size > max_values:
            raise MaskTofError(f"{self._name} has shape {self.shape}: over {max_values} values.")
        (values,) = self._chunks(1, self.size)
        return values.reshape(self.shape, order="F" if self.is_column_major else "C")

    def images(self, axes: int) -> Iterator[np.ndarray]:
        """Each image, of the last `axes` axes."""
        shape = self.shape[-axes:]
        self._check_unstreamed(math.prod(shape), "Use smaller images, or float32.")
        if not self.is_column_major:
            chunks = self._chunks(math.prod(self.shape[:-axes]), math.prod(shape))
            return (values.reshape(shape) for values in chunks)
        self._check_unstreamed(
            self.size, "It is in Fortran order: save np.ascontiguousarray of it."
        )

        def from_whole() -> Iterator[np.ndarray]:
            whole = self.read(self.size)
            yield from whole.reshape(-1, *shape)

        return from_whole()


def read_npy(path: Path, max_values: int) -> np.ndarray:
    if not path.is_file():
        raise MaskTofError(f"{path} is not a file. Check the path.")
    return StoredArray(path).read(max_values)


def npz_members(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
    except _DAMAGE as error:
        raise MaskTofError(f"{path} is not an .npz archive, or is cut short: {error}") from error
