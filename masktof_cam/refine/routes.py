"""The ways to run a model, and the order in which they are tried."""

from __future__ import annotations

from typing import NamedTuple

from masktof_cam.compiler.runtime.cuda_driver import load_driver
from masktof_cam.errors import MaskTofError, UsageError
from masktof_cam.refine.runtime import PROVIDERS, built_in_providers


class Route(NamedTuple):
    provider: str
    is_compiled: bool  # by us; or else it runs in ONNX Runtime

    def __str__(self) -> str:
        return f"{self.provider} ({'compiled' if self.is_compiled else 'ONNX Runtime'})"

    @property
    def is_installed(self) -> bool:
        if self.is_compiled:
            return self.provider == "cpu" or load_driver() is not None
        return self.provider in built_in_providers()


#: Best first.
ROUTES = (
    Route("cuda", True),
    Route("tensorrt", False),
    Route("cuda", False),
    Route("cpu", True),
    Route("cpu", False),
)


def routes_to_try(provider: str, may_compile: bool) -> list[Route]:
    if provider not in ("auto", *PROVIDERS):
        raise UsageError(f"Unknown provider {provider!r}. Use auto, {', '.join(PROVIDERS)}.")
    allowed = [
        route
        for route in ROUTES
        if provider in ("auto", route.provider) and (may_compile or not route.is_compiled)
    ]
    routes = [route for route in allowed if route.is_installed]
    if routes:
        return routes
    lacking = "There is no NVIDIA driver (libcuda), and the" if len(allowed) > 1 else "The"
    raise MaskTofError(
        f"{lacking} {provider} provider is not in this onnxruntime, which has: "
        f"{', '.join(built_in_providers())}. `masktof-cam doctor` says what to install."
    )
