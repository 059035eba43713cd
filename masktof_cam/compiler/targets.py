"""The processors that code is made for, and how to use each one's registers."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Target:
    name: str
    triple: str
    cpu: str
    features: str
    lanes: int  # pixels that a stage works on at once
    product_lanes: int  # the same in a stage with a product, where each weight should serve many
    most_sums: int  # outputs of a product that fit in the registers
    most_fused_channels: int  # a product with no more outputs computes its inputs as it needs them
    weights_at_once: int  # 4 where a multiplication can take its weight from any lane
    has_max_instruction: bool
    #: Across the middle of a vector. A strided product then takes two taps in one vector.
    shuffles_slowly: bool = False
    #: Where a vector fills a cache line, so that every unaligned load costs two.
    aligns_loads: bool = False
    #: Where a division is as quick as refining an estimate of it.
    divides_quickly: bool = False
    #: So that each weight has a fixed address.
    unrolls_products: bool = False
    #: Storing a value and loading it again costs about this many operations.
    storing_cost: int = 4


_X86, _ARM = "x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"
AVX512 = Target(
    "AVX-512", _X86, "skylake-avx512", "-prefer-256-bit", 16, 32, 12, 0, 1, False, aligns_loads=True
)
AVX2 = Target(
    "AVX2", _X86, "haswell", "", 8, 16, 6, 0, 1, False, shuffles_slowly=True, divides_quickly=True
)
NEON = Target("NEON", _ARM, "cortex-a57", "", 4, 8, 12, 0, 4, True)
CPU_TARGETS = {"avx2": AVX2, "avx512": AVX512, "neon": NEON}
#: PTX 6.0 is old enough for the CUDA 10.2 of a TX2. Later drivers translate it for later GPUs.
CUDA = Target(
    "CUDA", "nvptx64-nvidia-cuda", "sm_50", "+ptx60", 1, 1, 72, 72, 4, True, storing_cost=16
)
