"""A mask as `.npy`, and as the PNG and GDSII that a lithography shop takes."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from masktof_cam.errors import MaskTofError, import_extra
from masktof_cam.formats.arrays import read_npy
from masktof_cam.formats.images import write_png
from masktof_cam.formats.output import atomic_file, atomic_path
from masktof_cam.optics.mask import MAX_TILE_PX, Mask
from masktof_cam.optics.views import VIEWS_PER_SIDE

_MARGIN_PX = 48
_MASK_LAYER, _OUTLINE_LAYER, _NOTE_LAYER = 1, 2, 3


@dataclass(frozen=True)
class Plate:
    """A mask tiled over a sensor, in an opaque margin that holds the alignment marks."""

    mask: Mask
    width_px: int
    height_px: int
    pixel_pitch_um: float
    magnification: float  # of the relay, from the mask to the sensor
    draws_clear: bool  # whether drawn shapes and white are clear glass or chrome

    @property
    def cell_um(self) -> float:
        """The smallest feature."""
        return self.pixel_pitch_um / self.magnification / VIEWS_PER_SIDE

    @property
    def tile_counts(self) -> tuple[int, int]:
        """Rows and columns of whole tiles."""
        return -(-self.height_px // self.mask.tile_px), -(-self.width_px // self.mask.tile_px)

    @property
    def pattern_cells(self) -> tuple[int, int]:
        side = len(self.mask.glass)
        return self.tile_counts[0] * side, self.tile_counts[1] * side

    def marks(self) -> list[tuple[int, int, int, int]]:
        """Clear (left, top, right, bottom) boxes in cells from the pattern's top left corner.

        Three crosses and, at the bottom right, a square: any flip or turn of the plate shows.
        """
        rows, columns = self.pattern_cells
        out, arm, half_line = (n * VIEWS_PER_SIDE for n in (_MARGIN_PX // 2, _MARGIN_PX // 3, 1))
        boxes = []
        for x, y in ((-out, -out), (columns + out, -out), (-out, rows + out)):
            boxes.append((x - arm, y - half_line, x + arm, y + half_line))
            boxes.append((x - half_line, y - arm, x + half_line, y - half_line))
            boxes.append((x - half_line, y + half_line, x + half_line, y + arm))
        x, y = columns + out, rows + out
        return [*boxes, (x - arm // 2, y - arm // 2, x + arm // 2, y + arm // 2)]

    def describe(self) -> str:
        height_mm, width_mm = (cells * self.cell_um / 1000 for cells in self.pattern_cells)
        return (
            f"Mask {self.mask.identity}: {width_mm:.3f} x {height_mm:.3f} mm, "
            f"smallest feature {self.cell_um:.3f} um. "
            f"Polarity: drawn (white) is {'CLEAR glass' if self.draws_clear else 'OPAQUE chrome'}."
        )


def read_mask_npy(path: Path) -> Mask:
    cells = read_npy(path, max_values=81 * MAX_TILE_PX**2)
    try:
        return Mask(np.array(cells))
    except MaskTofError as error:
        raise MaskTofError(f"{path}: {error}") from error


def write_mask_npy(path: Path, mask: Mask, overwrite: bool) -> None:
    with atomic_file(path, overwrite) as stream:
        np.save(stream, mask.cells)


def write_plate_png(path: Path, plate: Plate, overwrite: bool) -> None:
    """One image pixel per cell."""
    margin = _MARGIN_PX * VIEWS_PER_SIDE
    clear = np.pad(np.tile(plate.mask.glass, plate.tile_counts), margin)
    for left, top, right, bottom in np.array(plate.marks()) + margin:
        clear[top:bottom, left:right] = 1
    write_png(path, (clear if plate.draws_clear else 1 - clear) * np.uint8(255), overwrite)


def write_plate_gds(path: Path, plate: Plate, overwrite: bool) -> None:
    """Micrometres. The pattern's top left corner is the origin, and rows run down the y axis."""
    gdstk = import_extra("gdstk", "gds")
    cell_um = plate.cell_um

    def box(
        left: float, top: float, right: float, bottom: float, layer: int = _MASK_LAYER
    ) -> object:
        corners = (left * cell_um, -bottom * cell_um), (right * cell_um, -top * cell_um)
        return gdstk.rectangle(*corners, layer=layer)

    # A 0.1 nm grid: on the usual 1 nm one, the rounded tile pitch drifts across the sensor.
    library = gdstk.Library("MASKTOF", unit=1e-6, precision=1e-10)
    tile, top_cell = library.new_cell("TILE"), library.new_cell("MASK")
    for row, drawn in enumerate(plate.mask.glass == plate.draws_clear):
        for start, end in np.flatnonzero(np.diff(drawn, prepend=False, append=False)).reshape(
            -1, 2
        ):
            tile.add(box(start, row, end, row + 1))
    pitch_um = len(plate.mask.glass) * cell_um
    tile_rows, tile_columns = plate.tile_counts
    origin = (0, -(tile_rows - 1) * pitch_um)
    top_cell.add(
        gdstk.Reference(
            tile, origin, columns=tile_columns, rows=tile_rows, spacing=(pitch_um, pitch_um)
        )
    )
    (rows, columns), margin = plate.pattern_cells, _MARGIN_PX * VIEWS_PER_SIDE
    outline = box(-margin, -margin, columns + margin, rows + margin, _OUTLINE_LAYER)
    marks = [box(*mark) for mark in plate.marks()]
    if not plate.draws_clear:
        openings = [*marks, box(0, 0, columns, rows)]
        marks = gdstk.boolean(outline, openings, "not", precision=1e-4, layer=_MASK_LAYER)
    note = gdstk.Label(plate.describe(), (0, margin * cell_um), layer=_NOTE_LAYER)
    top_cell.add(outline, note, *marks)
    with atomic_path(path, overwrite) as partial:
        library.write_gds(str(partial))
