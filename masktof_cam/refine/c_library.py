"""A model as an object file and a C header, which give a `Refiner`'s result for one frame size."""

from __future__ import annotations

import re
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np

from masktof_cam.compiler.codegen.ir import FLOAT, INDEX, Function, Value, constant
from masktof_cam.compiler.codegen.machine_code import linkable_object
from masktof_cam.compiler.codegen.standalone import Standalone, fill, standalone
from masktof_cam.compiler.limits import NotCompiledError
from masktof_cam.compiler.plan.layout import LINE_FLOATS, rounded_up
from masktof_cam.compiler.targets import Target
from masktof_cam.errors import MaskTofError, UsageError
from masktof_cam.formats.model_files import Model
from masktof_cam.formats.model_graphs import has_smoothing, read_graph
from masktof_cam.frame import StreamInfo
from masktof_cam.refine import compiled, corners
from masktof_cam.refine.block_alignment import margins_px, with_margins
from masktof_cam.refine.images import MAX_INPUT_MM
from masktof_cam.refine.mask_inputs import mask_input_channels, whole_mask_inputs
from masktof_cam.refine.refiner import Refiner

_BAD_ARGUMENT, _NOT_FINITE = 1, 2
_LINE_BYTES, _LANES = 4 * LINE_FLOATS, 8
_ARGUMENTS = ["i8*", *[FLOAT + "*"] * 4]
#: Of the net's three outputs.
_REFINED, _CORRECTION, _CONFIDENCE = range(3)


class CLibrary(NamedTuple):
    object_file: bytes
    header: str


class _Wrapper:
    """What a `Refiner` does around the net: margins, corners, and pixels outside the mask.

    The workspace holds the net's memory, its three outputs, and its inputs if they have margins.
    """

    def __init__(self, net: Standalone, stream: StreamInfo, margins: tuple[int, int]) -> None:
        self._net, self._shape, self._margins = net, stream.shape, margins
        self._outside = stream.registration and stream.registration.outside_mask(stream.shape)
        self._pitch = stream.width + 2 * margins[1]
        self._plane = (stream.height + 2 * margins[0]) * self._pitch
        self._first_pixel = margins[0] * self._pitch + margins[1]
        self._input_floats = rounded_up(self._plane, LINE_FLOATS) if any(margins) else 0
        floats = net.memory_floats + 2 * self._input_floats + 3 * self._plane
        self.workspace_bytes = 4 * floats + _LINE_BYTES

    def rows_function(self, name: str, corner_share: float) -> Function:
        function = Function(self._net.module, name, [*_ARGUMENTS, "i32", "i32"], result="i32")
        workspace, depth, amplitude, refined, confidence, *ends = function.arguments
        first, stop = (function.cast("sext", each, INDEX) for each in ends)
        is_good = function.compare("ule", stop, self._shape[0])
        tests = (
            function.compare("ule", first, stop),
            *map(function.is_set, (workspace, depth, refined)),
        )
        for test in tests:
            is_good = function.binary("and", is_good, test)
        idle = function.select(is_good, constant(0, "i32"), constant(_BAD_ARGUMENT, "i32"))
        has_work = function.binary("and", is_good, function.compare("slt", first, stop))
        with function.only_if(has_work, [idle]) as status:
            address = function.binary(
                "add", function.cast("ptrtoint", workspace, INDEX), _LINE_BYTES - 1
            )
            memory = function.cast(
                "inttoptr", function.binary("and", address, -_LINE_BYTES), FLOAT + "*"
            )
            copies = [self._net.memory_floats + n * self._input_floats for n in range(3)]
            *inputs, outputs = (function.offset(memory, each) for each in copies)
            inputs = [
                self._with_margins(function, *each) for each in zip((depth, amplitude), inputs)
            ]
            ends = self._with_corners(function, first, stop) if corner_share else [first, stop]
            ends = [function.binary("add", each, self._margins[0]) for each in ends]
            failed = function.call(self._net.run_rows, memory, outputs, *ends, *inputs)
            outputs = function.offset(outputs, self._first_pixel)
            if corner_share:
                self._smooth_corners(function, outputs, corner_share)
            for plane, image in ((_CONFIDENCE, confidence), (_REFINED, refined)):
                with function.only_if(function.is_set(image)), function.loop(first, stop) as row:
                    own = function.offset(outputs, plane * self._plane)
                    self._deliver(
                        function, own, image, row.index, depth if plane == _REFINED else None
                    )
            status[0] = function.cast("trunc", function.binary("mul", failed, _NOT_FINITE), "i32")
        function.result = status[0]
        return function

    def _with_margins(self, function: Function, image: Value, copy: Value) -> Value:
        if not self._input_floats:
            return image
        fill(function, copy, self._input_floats, 0)
        height, width = self._shape
        with function.only_if(function.is_set(image)), function.loop(0, height) as row:
            source = function.offset(image, function.binary("mul", row.index, width))
            line = function.offset(copy, function.binary("mul", row.index, self._pitch))
            for x, lanes in function.along(constant(width), _LANES):
                values = function.load(function.offset(source, x), lanes)
                function.store(values, function.offset(line, x, self._first_pixel))
        return copy

    def _with_corners(self, function: Function, first: Value, stop: Value) -> list[Value]:
        """The rows to compute, as the smoothed ones of a corner need all of that corner."""
        side, height = corners.SIDE_PX, self._shape[0]
        at_top, at_bottom = (
            function.compare("slt", first, 2),
            function.compare("sgt", stop, height - 2),
        )
        is_late = function.binary("and", at_bottom, function.compare("sgt", first, height - side))
        is_early = function.binary("and", at_top, function.compare("slt", stop, side))
        first = function.select(is_late, constant(height - side), first)
        stop = function.select(is_early, constant(side), stop)
        return [
            function.select(at_top, constant(0), first),
            function.select(at_bottom, constant(height), stop),
        ]

    def _smooth_corners(self, function: Function, image: Value, share: float) -> None:
        """A corner that was not computed is not delivered either."""
        function.call(
            corners.corner_function(self._net.module, "internal"),
            image,
            function.offset(image, _CORRECTION * self._plane),
            function.table(corners.corner_pixels(*self._shape, self._pitch), INDEX),
            function.table(np.array([share], np.float32), FLOAT),
        )

    def _deliver(
        self, function: Function, plane: Value, image: Value, y: Value, unrefined: Value | None
    ) -> None:
        """Outside the mask, a pixel takes `unrefined`, or else 0."""
        source = function.offset(plane, function.binary("mul", y, self._pitch))
        start = function.binary("mul", y, self._shape[1])
        for x, lanes in function.along(constant(self._shape[1]), _LANES):
            values = function.load(function.offset(source, x), lanes)
            if isinstance(self._outside, np.ndarray):
                own = zeros = constant(0, FLOAT, lanes)
                if unrefined is not None:
                    own = function.load(function.offset(unrefined, start, x), lanes)
                    for test, end in (("ogt", 0), ("ole", MAX_INPUT_MM)):
                        own = function.select(function.compare(test, own, end), own, zeros)
                flags = function.offset(function.table(self._outside, "i8"), start, x)
                is_outside = function.compare("ne", function.load(flags, lanes, 1), 0)
                values = function.select(is_outside, own, values)
            function.store(values, function.offset(image, start, x))


def _object_file(
    model: Model, stream: StreamInfo, smoothing: float, target: Target, prefix: str
) -> bytes:
    registration, shape = stream.registration, stream.shape
    margins = margins_px(model, registration, shape)
    if registration is not None and any(margins):
        shape, registration = with_margins(shape, registration, margins)
    graph = read_graph(model, smoothing).SerializeToString()
    net = standalone(
        compiled.lowered(graph, mask_input_channels(model)),
        shape,
        list(compiled.given(None, None)),
        whole_mask_inputs(model, registration, shape),
        target,
    )
    wrapper = _Wrapper(net, stream, margins)
    has_corners = has_smoothing(model) and min(stream.shape) >= corners.SIDE_PX
    rows = wrapper.rows_function(f"{prefix}_refine_rows", smoothing if has_corners else 0)
    whole = Function(net.module, f"{prefix}_refine", _ARGUMENTS, result="i32")
    ends = constant(0, "i32"), constant(stream.height, "i32")
    whole.result = whole.call(rows, *whole.arguments, *ends)
    size = Function(net.module, f"{prefix}_workspace_bytes", [], result=INDEX)
    size.result = constant(wrapper.workspace_bytes)
    return linkable_object(str(net.module), target)


def c_library(
    model: Model, stream: StreamInfo, smoothing: float, target: Target, prefix: str
) -> CLibrary:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,40}", prefix):
        raise UsageError(f"--prefix {prefix!r} must be letters, digits and _, a letter first.")
    if model.info.format_version == 1:
        raise MaskTofError(f"{model.name} is of format 1, and only later models can be compiled.")
    # This refuses a wrong mask or smoothing, and holds the compiled graph to ONNX Runtime.
    Refiner(stream, model, provider="cpu", smoothing=smoothing)
    try:
        code = _object_file(model, stream, smoothing, target, prefix)
    except NotCompiledError as error:
        raise MaskTofError(f"{model.name} cannot be compiled: {error}.") from error
    header = Template(Path(__file__).with_name("c_library.h.in").read_text()).substitute(
        prefix=prefix,
        PREFIX=prefix.upper(),
        model=re.sub(r"[^\w.+-]", "_", model.name, flags=re.ASCII),
        smoothing=f"{smoothing:g}",
        target=target.name,
        width=stream.width,
        height=stream.height,
        bad_argument=_BAD_ARGUMENT,
        not_finite=_NOT_FINITE,
    )
    return CLibrary(code, header)
