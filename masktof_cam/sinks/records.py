"""Packs images into one record for each pixel, as PLY files and ROS clouds hold their points.

Compiled code does that in one pass. NumPy takes a pass for each field, and two more.
"""

from __future__ import annotations

import functools
import itertools
from typing import Callable, NamedTuple, Sequence

import cv2
import numpy as np

from masktof_cam.compiler.codegen.ir import FLOAT, INDEX, Function, Module, Value, constant
from masktof_cam.compiler.codegen.machine_code import host_function
from masktof_cam.compiler.runtime.parallel import in_parallel, pixel_parts
from masktof_cam.errors import MaskTofError

_LANES = 4
#: The compiled code may write one record and three words past its last record.
_SPARE_RECORDS = 2
_ELEMENTS = {np.dtype(np.float32): FLOAT, np.dtype(np.uint16): "i16", np.dtype(np.int32): "i32"}


class Field(NamedTuple):
    """32 bits: `(image * scale + offset) * factor`, or the palette's colour at that level.

    An image of int32 holds colours, and is copied as it is.
    """

    image: np.ndarray
    scale: float = 1.0
    offset: float = 0.0
    factor: np.ndarray | None = None
    palette: np.ndarray | None = None  # 256 of int32

    def values(self) -> np.ndarray:
        if self.image.dtype == np.int32:
            return self.image
        values = np.multiply(self.image, np.float32(self.scale), dtype=np.float32)
        values += np.float32(self.offset)
        if self.factor is not None:
            values *= self.factor
        if self.palette is None:
            return values
        return self.palette[(np.fmin(np.fmax(values, 0), 255) + np.float32(0.5)).astype(np.uint8)]


class Kind(NamedTuple):
    """What the code for a field depends on."""

    element: str
    has_factor: bool
    has_palette: bool

    @classmethod
    def of(cls, field: Field) -> Kind:
        has_tables = field.factor is not None, field.palette is not None
        return cls(_ELEMENTS[field.image.dtype], *has_tables)


def _words(
    function: Function, kind: Kind, tables: list[Value], numbers: list[Value], at: Value
) -> Value:
    """One field of the pixels from `at` on, as floats or as bits. A palette's are its levels."""
    (image, factor, _), lanes = tables, numbers[0].lanes
    value = function.load(function.offset(image, at), lanes, 1)
    if kind.element == "i32":
        return function.cast("bitcast", value, FLOAT)
    if kind.element != FLOAT:
        value = function.cast("sitofp", function.cast("zext", value, "i32"), FLOAT)
    value = function.binary("fadd", function.binary("fmul", value, numbers[0]), numbers[1])
    if kind.has_factor:
        value = function.binary("fmul", value, function.load(function.offset(factor, at), lanes))
    if not kind.has_palette:
        return value
    for test, end in (("ogt", 0), ("olt", 255)):
        is_inside = function.compare(test, value, end)
        value = function.select(is_inside, value, constant(end, FLOAT, lanes))
    levels = function.cast("fptosi", function.binary("fadd", value, 0.5), "i32")
    return function.cast("bitcast", levels, FLOAT)


def _transposed(function: Function, vectors: list[Value]) -> list[Value]:
    """Up to four vectors of four lanes. Lanes that have no vector hold anything."""
    vectors = (vectors * _LANES)[:_LANES]
    for _ in range(2):
        vectors = [
            function.shuffle(vectors[n], vectors[n + 2], places)
            for n in range(2)
            for places in ((0, 4, 1, 5), (2, 6, 3, 7))
        ]
    return vectors


def packing_code(kinds: tuple[Kind, ...], is_organised: bool) -> Module:
    """It takes each field's three addresses and two numbers, `kept`, the records, and a range."""
    module = Module()
    function = Function(
        module, "pack", [INDEX + "*", FLOAT + "*", "i8*", FLOAT + "*", INDEX, INDEX]
    )
    addresses, scalings, kept, records, first, end = function.arguments
    tables, numbers = [], []
    for n, kind in enumerate(kinds):
        words = (function.load(function.offset(addresses, 3 * n + k)) for k in range(3))
        types = kind.element + "*", FLOAT + "*", FLOAT + "*"
        tables.append([function.cast("inttoptr", *each) for each in zip(words, types)])
        numbers.append([function.load(function.offset(scalings, 2 * n + k)) for k in (0, 1)])

    def pack(record: Value, at: Value, lanes: int) -> Value:
        """Returns the place of the next record."""
        words = [
            _words(function, kind, own, [function.spread(each, lanes) for each in pair], at)
            for kind, own, pair in zip(kinds, tables, numbers)
        ]
        if is_organised:
            is_kept = function.compare("ne", function.load(function.offset(kept, at), lanes, 1), 0)
            nowhere = constant(np.nan, FLOAT, lanes)
            words[:3] = [function.select(is_kept, word, nowhere) for word in words[:3]]
        parts = {
            n: _transposed(function, words[n : n + lanes]) if lanes > 1 else [words[n]]
            for n in range(0, len(words), lanes)
        }
        for lane in range(lanes):
            for n, part in parts.items():
                function.store(part[lane], function.offset(record, n))
            for n in (n for n, kind in enumerate(kinds) if kind.has_palette):
                level = function.shuffle(words[n], words[n], [lane]) if lanes > 1 else words[n]
                level = function.cast("zext", function.cast("bitcast", level, "i32"), INDEX)
                color = function.load(function.offset(tables[n][2], level))
                function.store(color, function.offset(record, n))
            step = constant(len(kinds))
            if not is_organised:  # the next record is written over this one, which needs no branch
                flag = function.load(function.offset(kept, at, lane), 1, 1)
                step = function.select(function.compare("ne", flag, 0), step, constant(0))
            record = function.offset(record, step)
        return record

    left_over = function.binary("and", function.binary("sub", end, first), _LANES - 1)
    whole = function.binary("sub", end, left_over)
    for start, stop, lanes in ((first, whole, _LANES), (whole, end, 1)):
        with function.only_if(function.compare("slt", start, stop), [records]) as ends:
            with function.loop(start, stop, lanes, [records]) as loop:
                loop.carried = [pack(loop.carried[0], loop.index, lanes)]
            ends[:] = loop.carried
        (records,) = ends
    return module


@functools.lru_cache(maxsize=None)
def _packer(kinds: tuple[Kind, ...], is_organised: bool) -> Callable[..., None] | None:
    return host_function(packing_code(kinds, is_organised))


def _in_numpy(fields: Sequence[Field], kept: np.ndarray, is_organised: bool) -> np.ndarray:
    records = cv2.merge([field.values().view(np.int32) for field in fields])
    if not is_organised:
        return records[kept]
    records.view(np.float32)[~kept, :3] = np.nan
    return records.reshape(-1, len(fields))


def _in_parts(
    pack: Callable[..., None], fields: Sequence[Field], kept: np.ndarray, is_organised: bool
) -> np.ndarray:
    """Each core packs a part of the pixels, straight into its place among the records."""
    scalings = np.array([(field.scale, field.offset) for field in fields], np.float32)

    def pack_into(into: np.ndarray, pixels: range) -> None:
        tables = (table for field in fields for table in (field.image, field.factor, field.palette))
        addresses = np.array([0 if each is None else each.ctypes.data for each in tables], np.int64)
        pointers = (each.ctypes.data for each in (addresses, scalings, kept, into))
        pack(*pointers, pixels.start, pixels.stop)

    parts = pixel_parts(kept.size)
    counts = (len(p) if is_organised else np.count_nonzero(kept[p.start : p.stop]) for p in parts)
    *firsts, count = 0, *itertools.accumulate(counts)
    records = np.empty((count + _SPARE_RECORDS, len(fields)), np.int32)
    in_parallel([functools.partial(pack_into, records[n:], part) for n, part in zip(firsts, parts)])
    # A part may have written over the next one's first records, so those are packed again.
    again = np.empty((1 + _SPARE_RECORDS, len(fields)), np.int32)
    for first, part in zip(firsts[1:], parts[1:]):
        pixel = part.start
        for record in records[first:count][:_SPARE_RECORDS]:
            pixel += 0 if is_organised else int(kept[pixel:].argmax())
            pack_into(again, range(pixel, pixel + 1))
            record[:], pixel = again[0], pixel + 1
    return records[:count]


def _plain(image: np.ndarray, shape: tuple[int, ...], dtype: np.dtype | type) -> np.ndarray:
    if image.shape != shape:
        raise MaskTofError(f"A frame of {shape} has an image or rays of {image.shape}.")
    return np.ascontiguousarray(image, dtype if dtype in _ELEMENTS else np.float32)


def packed(fields: Sequence[Field], kept: np.ndarray, is_organised: bool) -> np.ndarray:
    """Records x fields of int32, in raster order. The first three fields are x, y and z.

    Pixels that are not `kept` are left out, or if it `is_organised`, get NaN for those three.
    """
    kept = np.ascontiguousarray(kept, bool)
    fields = [
        field._replace(
            image=_plain(field.image, kept.shape, field.image.dtype),
            factor=None if field.factor is None else _plain(field.factor, kept.shape, np.float32),
        )
        for field in fields
    ]
    pack = _packer(tuple(map(Kind.of, fields)), is_organised) if kept.size else None
    if pack is None:
        return _in_numpy(fields, kept, is_organised)
    return _in_parts(pack, fields, kept.ravel(), is_organised)
