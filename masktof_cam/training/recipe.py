"""Everything that decides a training run's result. Imports no torch, so `--help` stays quick."""

from __future__ import annotations

import dataclasses
import shlex
from dataclasses import dataclass

#: The paper's nets, by the names in the authors' args.json.
PAPER_NETS = {
    "Refinement": "paper",
    "RefinementHalf": "paper-half",
    "RefinementBig": "paper-big",
    "RefinementGlobal": "paper-global",
}


@dataclass(frozen=True)
class Recipe:
    arch: str = "quality"
    mask: str = "none"
    learn_mask: bool = False
    tile_px: int = 8
    light_share: float | None = None
    mask_input: bool = True
    loss: str = "surface"
    defocused_share: float | None = None
    aligned_share: float = 0.4
    steps: int = 20_000
    batch: int = 8
    scenes: int = 6000
    seed: int = 0
    bfloat16: bool = False
    start_from: str | None = None
    light_fields: tuple[str, ...] = ()
    only_smoothing: bool = False

    @property
    def share_defocused(self) -> float:
        """Of the patches; the rest see a real lens. A mask matters only out of focus."""
        if self.defocused_share is not None:
            return self.defocused_share
        return 0.2 if self.mask == "none" else 0.85

    def command(self) -> str:
        """The command line that repeats this run."""
        words = ["masktof-cam", "train"]
        for field in dataclasses.fields(self):
            flag, value = "--" + field.name.replace("_", "-"), getattr(self, field.name)
            if isinstance(value, bool):
                words += [flag if value else "--no-" + flag[2:]] * (value != field.default)
            elif isinstance(value, tuple):
                words += [word for item in value for word in (flag, item)]
            elif value != field.default or field.name in ("arch", "mask", "steps"):
                words += [flag, str(value)]
        return shlex.join(words)
