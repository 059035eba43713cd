"""What the compiler takes. A model file is untrusted, so each bound here is checked."""

from __future__ import annotations

from masktof_cam.errors import MaskTofError

#: How far an operator may read from its own pixel. Every stored row has a margin that is wider.
MAX_REACH_PX = 15
#: The coarsest image is this many times smaller than the frame, whose sides are multiples of it.
MAX_SCALE = 16
MAX_CHANNELS = 512
#: Of a product that is done once, as its input never changes. A wider one runs in every frame.
MAX_FIXED_CHANNELS = 64
MAX_NODES = 10_000
MAX_WEIGHTS = 2_000_000
MAX_STAGES = 200
MAX_INSTRUCTIONS = 200_000
#: Of operators in a row with nothing stored between them. The compiler recurses along it.
MAX_CHAIN = 200
#: For one CPU thread's rows, and for all that a GPU stores.
MAX_CPU_BYTES, MAX_GPU_BYTES = 256 << 20, 2 << 30


class NotCompiledError(MaskTofError):
    """The compiled route cannot be used. The message says why, as a clause."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise NotCompiledError(otherwise)


def at_most(count: int, limit: int, what: str) -> None:
    require(count <= limit, f"the graph needs over {limit:,} {what}")
