"""Clean time-of-flight point clouds. The names in `__all__` are the whole public API."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from masktof_cam.errors import MaskTofError, MaskTofWarning

if TYPE_CHECKING:
    from masktof_cam.frame import Frame, StreamInfo
    from masktof_cam.jobs.arrays import depth_to_points, refine_depth
    from masktof_cam.jobs.clean.run import clean
    from masktof_cam.refine.refiner import Refiner
    from masktof_cam.sinks.cloud import write_ply
    from masktof_cam.sinks.opener import export
    from masktof_cam.sources.base import Source
    from masktof_cam.sources.opener import open_source

__version__ = "0.3.0"
__all__ = [
    "Frame",
    "MaskTofError",
    "MaskTofWarning",
    "Refiner",
    "Source",
    "StreamInfo",
    "clean",
    "depth_to_points",
    "export",
    "open_source",
    "refine_depth",
    "write_ply",
]

# Imported on first use, so that `masktof-cam --help` does not wait for NumPy.
_MODULE_OF = {
    "Frame": "frame",
    "Refiner": "refine.refiner",
    "Source": "sources.base",
    "StreamInfo": "frame",
    "clean": "jobs.clean.run",
    "depth_to_points": "jobs.arrays",
    "refine_depth": "jobs.arrays",
    "export": "sinks.opener",
    "open_source": "sources.opener",
    "write_ply": "sinks.cloud",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
