"""Everything that decides a training run's result. Imports no torch, so `--help` stays quick."""

from __future__ import annotations

import dataclasses
import shlex
from dataclasses import dataclass

from masktof_cam.simulation.camera_ranges import CameraRanges, Range

#: The paper's nets, by the names in the authors' args.json.
PAPER_NETS = {
    "Refinement": "paper",
    "RefinementHalf": "paper-half",
    "RefinementBig": "paper-big",
    "RefinementGlobal": "paper-global",
}
#: For the mask rig, `quality` has the mean head, and this is the same size with the other one.
GATHERING_QUALITY = "quality-gathering"
PAPER_ARCHS = (*PAPER_NETS.values(), "tofnet")
ARCHS = ("slim", "fast", "quality", GATHERING_QUALITY, *PAPER_ARCHS)
SHIPPED_RECIPES = ("open", "open-fast", "quality", "fast")
#: As the mask of a recipe: each training image gets another.
ANY_MASK = "any"
CAMERA_FIELDS = tuple(field.name for field in dataclasses.fields(CameraRanges))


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
    blur_px: Range = CameraRanges.blur_px
    noise_percent: Range = CameraRanges.noise_percent
    depth_mm: Range = CameraRanges.depth_mm
    frequency_mhz: Range = CameraRanges.frequency_mhz
    wrong_turn_share: float = 0.0
    lip_cost: float = 30.0
    nudge_weight: float = 0.0

    @property
    def camera(self) -> CameraRanges:
        return CameraRanges(self.blur_px, self.noise_percent, self.depth_mm, self.frequency_mhz)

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
            if value == field.default and field.name not in ("arch", "mask", "steps"):
                continue
            if isinstance(value, bool):
                words.append(flag if value else "--no-" + flag[2:])
            elif field.name in CAMERA_FIELDS:
                words += [flag, *map(str, value)]
            elif isinstance(value, tuple):
                words += [word for item in value for word in (flag, item)]
            else:
                words += [flag, str(value)]
        return shlex.join(words)
