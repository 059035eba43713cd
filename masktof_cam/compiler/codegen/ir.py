"""A small writer of LLVM's text form, which LLVM 14 and current releases both read.

llvmlite's own builder is several times slower, and its pointers differ between those releases.
"""

from __future__ import annotations

import contextlib
import hashlib
import struct
from typing import Iterator, NamedTuple, Sequence

import numpy as np

from masktof_cam.compiler import limits

INDEX, FLOAT, HALF, TRUTH = "i64", "float", "half", "i1"


class Value(NamedTuple):
    element: str
    lanes: int  # 1 for a scalar
    text: str

    @property
    def type(self) -> str:
        return type_of(self.element, self.lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


def type_of(element: str, lanes: int) -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


def constant(number: float, element: str = INDEX, lanes: int = 1) -> Value:
    text = str(int(number)) if element != FLOAT else _float_text(number)
    return Value(
        element, lanes, text if lanes == 1 else f"<{', '.join([f'{element} {text}'] * lanes)}>"
    )


def _float_text(number: float) -> str:
    (single,) = struct.unpack("f", struct.pack("f", number))
    return "0x" + struct.pack(">d", single).hex()


class Loop:
    """Set `carried` to the next values at the end of the body. After the loop, those are final."""

    def __init__(self, index: Value, carried: list[Value]) -> None:
        self.index, self.carried = index, carried


class Module:
    def __init__(self) -> None:
        self.declarations: dict[str, str] = {}
        self.functions: list[Function] = []
        self.instruction_count = 0

    def __str__(self) -> str:
        return "\n".join([*self.declarations.values(), *map(str, self.functions)])


class Function:
    def __init__(
        self,
        module: Module,
        name: str,
        parameters: Sequence[str],
        convention: str = "",
        attributes: str = "",
        result: str = "void",
    ) -> None:
        """A parameter is a type, and perhaps attributes after a space."""
        #: What it returns. Set it last, unless that is nothing.
        self.result = Value(result, 1, "")
        self.name, self._module, self._block = name, module, "entry"
        self.arguments = [Value(each.split()[0], 1, f"%a{n}") for n, each in enumerate(parameters)]
        listed = ", ".join(f"{each} %a{n}" for n, each in enumerate(parameters))
        self._lines = [
            f"define {convention} {result} @{name}({listed}) nounwind {attributes} {{",
            "entry:",
        ]
        #: Results that can be used again here, by their instructions.
        self._known: dict[str, Value] = {}
        module.functions.append(self)

    def __str__(self) -> str:
        return "\n".join([*self._lines, f"ret {self.result}".strip(), "}"])

    def _name(self) -> str:
        self._module.instruction_count += 1
        limits.at_most(self._module.instruction_count, limits.MAX_INSTRUCTIONS, "instructions")
        return f"v{self._module.instruction_count}"

    def _emit(self, element: str, lanes: int, instruction: str) -> Value:
        if instruction not in self._known:
            self._known[instruction] = Value(element, lanes, "%" + self._name())
            self._lines.append(f"{self._known[instruction].text} = {instruction}")
        return self._known[instruction]

    def binary(self, operation: str, left: Value, right: Value | float) -> Value:
        if not isinstance(right, Value):
            right = constant(right, left.element, left.lanes)
        return self._emit(left.element, left.lanes, f"{operation} {left}, {right.text}")

    def compare(self, test: str, left: Value, right: Value | float) -> Value:
        if not isinstance(right, Value):
            right = constant(right, left.element, left.lanes)
        kind = "fcmp" if left.element == FLOAT else "icmp"
        return self._emit(TRUTH, left.lanes, f"{kind} {test} {left}, {right.text}")

    def select(self, test: Value, yes: Value, no: Value) -> Value:
        return self._emit(yes.element, yes.lanes, f"select {test}, {yes}, {no}")

    def cast(self, operation: str, value: Value, element: str, lanes: int | None = None) -> Value:
        lanes = lanes or value.lanes
        return self._emit(element, lanes, f"{operation} {value} to {type_of(element, lanes)}")

    def is_any(self, tests: Value) -> Value:
        if tests.lanes == 1:
            return tests
        return self.compare("ne", self.cast("bitcast", tests, f"i{tests.lanes}", 1), 0)

    def is_not_finite(self, value: Value) -> Value:
        return self.compare("uge", self.math("fabs", value), float("inf"))

    def intrinsic(self, name: str, element: str, lanes: int, *arguments: Value) -> Value:
        result, types = type_of(element, lanes), ", ".join(each.type for each in arguments)
        self._module.declarations[name] = f"declare {result} @{name}({types})"
        return self._emit(
            element, lanes, f"call {result} @{name}({', '.join(map(str, arguments))})"
        )

    def math(self, name: str, *arguments: Value) -> Value:
        lanes = arguments[0].lanes
        return self.intrinsic(
            f"llvm.{name}.{f'v{lanes}' if lanes > 1 else ''}f32", FLOAT, lanes, *arguments
        )

    def shuffle(self, first: Value, second: Value, places: Sequence[int]) -> Value:
        """Lanes of `first` and then `second`, by their places."""
        chosen = [f"i32 {place}" for place in places]
        if len(chosen) == 1:
            return self._emit(first.element, 1, f"extractelement {first}, {chosen[0]}")
        order = f"<{len(chosen)} x i32> <{', '.join(chosen)}>"
        # Only with one operand does LLVM use ARM's loads that take every second or fourth value.
        other = f"{first.type} undef" if max(places) < first.lanes else second
        return self._emit(first.element, len(chosen), f"shufflevector {first}, {other}, {order}")

    def spread(self, value: Value, lanes: int) -> Value:
        if lanes == 1:
            return value
        vector = type_of(value.element, lanes)
        one = self._emit(value.element, lanes, f"insertelement {vector} undef, {value}, i32 0")
        order = f"<{lanes} x i32> zeroinitializer"
        return self._emit(value.element, lanes, f"shufflevector {one}, {vector} undef, {order}")

    def spread_pair(self, pointer: Value, lanes: int) -> Value:
        """Two floats from memory, by turns. As one double, they take a single instruction."""
        pair = self.load(self.cast("bitcast", pointer, "double*"))
        return self.cast("bitcast", self.spread(pair, lanes // 2), FLOAT, lanes)

    def offset(self, pointer: Value, *counts: Value | int) -> Value:
        for count in filter(None, counts):
            steps = count if isinstance(count, Value) else constant(count)
            pointer = self._emit(
                pointer.element, 1, f"getelementptr {pointer.element[:-1]}, {pointer}, {steps}"
            )
        return pointer

    def _as_vector(self, pointer: Value, lanes: int) -> Value:
        return (
            pointer
            if lanes == 1
            else self.cast("bitcast", pointer, type_of(pointer.element[:-1], lanes) + "*")
        )

    def load(self, pointer: Value, lanes: int = 1, align_bytes: int = 4) -> Value:
        """Only from memory that this function does not write, as a load is not repeated."""
        element, address = pointer.element[:-1], self._as_vector(pointer, lanes)
        return self._emit(
            element, lanes, f"load {type_of(element, lanes)}, {address}, align {align_bytes}"
        )

    def store(self, value: Value, pointer: Value, align_bytes: int = 4) -> None:
        address = self._as_vector(pointer, value.lanes)
        self._lines.append(f"store {value}, {address}, align {align_bytes}")

    def prefetch(self, pointer: Value) -> None:
        """Starts to bring memory into the outer cache. It cannot fault, whatever the address."""
        self._module.declarations["prefetch"] = (
            "declare void @llvm.prefetch.p0i8(i8*, i32, i32, i32)"
        )
        address = self.cast("bitcast", pointer, "i8*")
        self._lines.append(f"call void @llvm.prefetch.p0i8({address}, i32 0, i32 2, i32 1)")

    def call(self, function: Function, *arguments: Value) -> Value:
        result = function.result._replace(text="%" + self._name())
        naming = "" if result.element == "void" else f"{result.text} = "
        listed = ", ".join(map(str, arguments))
        self._lines.append(f"{naming}call {result.type} @{function.name}({listed})")
        return result

    def is_set(self, pointer: Value) -> Value:
        return self.compare("ne", self.cast("ptrtoint", pointer, INDEX), 0)

    def table(self, values: np.ndarray, element: str) -> Value:
        """The address of a constant copy, which starts on a cache line."""
        data = values.tobytes()
        name, kind = f"@table{hashlib.sha256(data).hexdigest()[:16]}", f"[{len(data)} x i8]"
        text = "\\" + data.hex("\\")
        self._module.declarations[name] = f'{name} = internal constant {kind} c"{text}", align 64'
        return self.cast("bitcast", Value(kind + "*", 1, name), element + "*")

    def along(self, count: Value, lanes: int) -> Iterator[tuple[Value, int]]:
        """Two loops, of whole vectors and then of single values: each one's index and lanes."""
        whole = self.binary("and", count, -lanes)
        for start, stop, step in ((constant(0), whole, lanes), (whole, count, 1)):
            with self.only_if(self.compare("slt", start, stop)), self.loop(
                start, stop, step
            ) as loop:
                yield loop.index, step

    def _enter(self, block: str) -> None:
        self._lines.append(f"{block}:")
        self._block = block

    @contextlib.contextmanager
    def loop(
        self, start: Value | int, stop: Value | int, step: int = 1, carried: Sequence[Value] = ()
    ) -> Iterator[Loop]:
        """It runs at least once."""
        if isinstance(start, int) and isinstance(stop, int) and start + step >= stop:
            yield Loop(constant(start), list(carried))  # LLVM takes long over each real loop
            return
        name, before, known = self._name(), self._block, dict(self._known)
        firsts = [start if isinstance(start, Value) else constant(start), *carried]
        index, *values = phis = [
            each._replace(text=f"%{name}_{n}") for n, each in enumerate(firsts)
        ]
        self._lines.append(f"br label %{name}")
        self._enter(name)
        top, loop = len(self._lines), Loop(index, values)
        yield loop
        following = self.binary("add nsw", index, step)
        self._lines[top:top] = [
            f"{phi.text} = phi {phi.type} [{first.text}, %{before}], [{last.text}, %{self._block}]"
            for phi, first, last in zip(phis, firsts, [following, *loop.carried])
        ]
        self._lines.append(
            f"br {self.compare('slt', following, stop)}, label %{name}, label %{name}_end"
        )
        self._enter(f"{name}_end")
        self._known = known

    @contextlib.contextmanager
    def only_if(self, test: Value, otherwise: Sequence[Value] = ()) -> Iterator[list[Value]]:
        """Yields a list, in which the body puts its values in place of `otherwise`."""
        name, before, known, results = self._name(), self._block, dict(self._known), list(otherwise)
        self._lines.append(f"br {test}, label %{name}, label %{name}_end")
        self._enter(name)
        yield results
        inside, self._known = self._block, known
        self._lines.append(f"br label %{name}_end")
        self._enter(f"{name}_end")
        results[:] = [
            self._emit(
                no.element,
                no.lanes,
                f"phi {no.type} [{no.text}, %{before}], [{yes.text}, %{inside}]",
            )
            for no, yes in zip(otherwise, results)
        ]
