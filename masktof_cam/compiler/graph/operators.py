"""One ONNX operator as the lowering sees it, with checked access to its inputs and attributes."""

from __future__ import annotations

from typing import Any, NamedTuple, Union

import numpy as np
import onnx

from masktof_cam.compiler.graph.nodes import Graph, Node
from masktof_cam.compiler.limits import NotCompiledError, require


class Padded(NamedTuple):
    """An image with zeros around it. Only a Slice that gives back the image's size may take it."""

    image: Node
    margins_px: tuple[int, ...]  # top, left, bottom, right


Tensor = Union[Node, Padded, np.ndarray]


class Operator:
    def __init__(self, proto: onnx.NodeProto, tensors: dict[str, Tensor], graph: Graph) -> None:
        self.kind, self.graph, self.output_count = proto.op_type, graph, len(proto.output)
        self.input_names, self._tensors = list(proto.input), tensors
        self._attributes = {
            each.name: onnx.helper.get_attribute_value(each) for each in proto.attribute
        }

    def has(self, number: int) -> bool:
        return number < len(self.input_names) and bool(self.input_names[number])

    def tensor(self, number: int) -> Tensor:
        require(
            self.has(number) and self.input_names[number] in self._tensors,
            f"a {self.kind} lacks an input",
        )
        return self._tensors[self.input_names[number]]

    def image(self, number: int) -> Node:
        """An image, or a constant that is one value for all or for each channel."""
        tensor = self.tensor(number)
        if isinstance(tensor, Padded):
            raise NotCompiledError(f"a Pad is followed by a {self.kind}")
        if isinstance(tensor, Node):
            return tensor
        is_by_channel = tensor.shape[-3:] == (tensor.size, 1, 1)
        self.require(tensor.ndim <= 4 and (tensor.size == 1 or is_by_channel), "constant")
        return self.graph.constant(self.floats(number).ravel())

    def images(self) -> list[Node]:
        self.require(self.input_names, "inputs")
        return [self.image(number) for number in range(len(self.input_names))]

    def _array(self, number: int, dtype: type) -> np.ndarray:
        tensor = self.tensor(number)
        if not isinstance(tensor, np.ndarray) or tensor.dtype != dtype:
            raise NotCompiledError(f"a {self.kind} needs a constant of {dtype.__name__}")
        return tensor

    def floats(self, number: int) -> np.ndarray:
        return self._array(number, np.float32)

    def integers(self, number: int) -> list[int]:
        return self._array(number, np.int64).ravel().tolist()

    def attribute(self, name: str, default: Any) -> Any:
        value = self._attributes.get(name, default)
        self.require(type(value) is type(default), name)
        if isinstance(default, list) and default:
            self.require(
                len(value) == len(default) and all(type(each) is int for each in value), name
            )
        return value

    def expect(self, name: str, default: Any, *allowed: Any) -> Any:
        """An attribute that must be one of `allowed`, or if none are given, its default."""
        value = self.attribute(name, default)
        self.require(value in (allowed or [default]), name)
        return value

    def require(self, condition: object, what: str) -> None:
        require(condition, f"the compiler lacks a {self.kind} with such {what}")
