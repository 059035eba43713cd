"""The masks that a model for any mask is trained on."""

from __future__ import annotations

from typing import Mapping, TypeVar

import numpy as np

from masktof_cam.formats.model_files import load_mask

_Choice = TypeVar("_Choice")
#: The two apertures that mixed masks are held against are each more common than any one of those.
_KINDS = {"square:3": 0.14, "disc:5": 0.14, "single": 0.07, "mixed": 0.53}
_KINDS.update(default=0.04, other=0.08)
#: Centred discs, by their open views.
_SINGLE = {1: 0.14, 5: 0.28, 21: 0.16, 25: 0.12, 37: 0.08, 45: 0.06, 61: 0.04, 81: 0.12}
_NARROW = {1: 0.04, 5: 0.66, 9: 0.25, 13: 0.05}
_WIDE = {21: 0.1, 25: 0.47, 37: 0.27, 45: 0.11, 81: 0.05}
_ONE_IN = {2: 0.06, 4: 0.83, 8: 0.07, 16: 0.04}
_OTHERS = {"gaussian": 0.5, "barcode": 0.15, "scattered": 0.15}
_OTHERS.update({"bernoulli:0.15": 0.1, "bernoulli:0.5": 0.1})
_WITH_AN_OPEN_PIXEL = 0.35


def random_glass(rng: np.random.Generator) -> np.ndarray:
    def one_of(chances: Mapping[_Choice, float]) -> _Choice:
        return list(chances)[rng.choice(len(chances), p=list(chances.values()))]

    kind = one_of(_KINDS)
    specs = {
        "single": f"views:{one_of(_SINGLE)}",
        "mixed": f"views:{one_of(_NARROW)}:{one_of(_WIDE)}:{one_of(_ONE_IN)}",
        "other": one_of(_OTHERS),
    }
    mask = load_mask(specs.get(kind, kind), seed=int(rng.integers(2**31)))
    if kind == "mixed":  # with an open pixel, as `calibrate` needs
        views = mask.cells.sum((0, 1))
        wide = np.argwhere(views == views.max())
        for row, column in rng.permutation(wide)[: int(rng.random() < _WITH_AN_OPEN_PIXEL)]:
            mask.cells[..., row, column] = 1
    return mask.glass
