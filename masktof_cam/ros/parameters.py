"""A node's ROS parameters: those that it was started with, and those that change as it runs."""

from __future__ import annotations

from typing import Any, Callable, Mapping, Sequence

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.ros.node import NODE_NAME, import_ros, new_node

_FILE_FLAG = "--params-file"
#: Every node has these.
_BUILT_IN = ("use_sim_time", "start_type_description_service")


def given_parameters(arguments: Sequence[str]) -> dict[str, Any]:
    """By name. Which entries of a file apply depends on the node's name, so a node reads them."""
    if not {"-p", "--param", _FILE_FLAG} & set(arguments):
        return {}
    settings = {"automatically_declare_parameters_from_overrides": True}
    with new_node(arguments, NODE_NAME, **settings) as node:
        given = {name: each.value for name, each in node.get_parameters_by_prefix("").items()}
        name = f"{node.get_namespace().rstrip('/')}/{node.get_name()}"
    given = {name: value for name, value in given.items() if name not in _BUILT_IN}
    if _FILE_FLAG in arguments and not given:
        warn(f"The parameter file sets no option for this node, whose name is {name}.")
    return given


def serve_parameters(
    node: Any, numbers: Mapping[str, float], change: Callable[[dict[str, float]], None]
) -> None:
    """Lets other nodes set these numbers. `change` refuses a value with a `MaskTofError`."""
    messages = import_ros("rcl_interfaces.msg")
    for name, value in numbers.items():
        descriptor = messages.ParameterDescriptor()
        if hasattr(descriptor, "dynamic_typing"):  # so that 1 serves for 1.0, as it does on Foxy
            descriptor.dynamic_typing = True
        node.declare_parameter(name, float(value), descriptor, ignore_override=True)

    def take(parameters: list[Any]) -> Any:
        values = {each.name: each.value for each in parameters if each.name in numbers}
        try:
            for name, value in values.items():
                if type(value) not in (int, float) or not 0 <= value < float("inf"):
                    raise MaskTofError(f"{name} must be a number of 0 or more, not {value!r}.")
            change(values)
        except MaskTofError as error:
            return messages.SetParametersResult(successful=False, reason=str(error))
        return messages.SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(take)
