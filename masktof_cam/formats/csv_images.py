"""An image or a list of points as a table of numbers, as programs and spreadsheets save one."""

from __future__ import annotations

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.text import read_text
from masktof_cam.frame import MAX_SIDE_PX, check_image_size, is_point_list

MAX_CSV_BYTES = 64 << 20
_MAX_TITLE_LINES, _MAX_POINTS = 20, 1 << 21
_POINT_COLUMNS = "x", "y", "z", "intensity|amplitude|i"
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def _cells(path: Path) -> tuple[list[list[str]], str]:
    lines = unicodedata.normalize("NFKC", read_text(path, MAX_CSV_BYTES)).split("\n", _MAX_POINTS)
    # NumPy writes the names of the columns as a comment.
    lines = [
        re.sub(r"^(# |//)(?=[xyz]\W+[xyz]\W+[xyz]\b)", "", line, flags=re.I) for line in lines[:9]
    ] + lines[9:]
    lines = [
        line for line in lines if line.strip() and not line.lstrip().startswith(("# ", "sep="))
    ]
    middle = re.sub(r'"[^"]*"', "0", lines[len(lines) // 2].strip(" ")) if lines else ""
    delimiter = next((mark for mark in ";\t|," if mark in middle), " ")
    if any(len(line) > 64 * MAX_SIDE_PX or "\n" in line for line in lines):
        raise ValueError(f"it has over {_MAX_POINTS} rows or {MAX_SIDE_PX} columns")
    if delimiter == " ":
        return [line.split() for line in lines], delimiter
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in rows], delimiter


def _number(cell: str) -> float:
    return np.nan if cell.lower() in _MISSING else float(cell.replace(",", ".").replace("_", "?"))


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True


def _is_numbers(row: list[str]) -> bool:
    """Mostly: a row of depths with one bad cell is an error, not a title."""
    filled = [cell for cell in row if cell]
    return 2 * sum(map(_is_number, filled)) > len(filled)


def _point_columns(names: list[str], count: int) -> list[int]:
    """Of x, y, z and any intensity, if the line names them. A unit may follow each name."""
    found = [
        [n for n, name in enumerate(names) if re.match(rf"({wanted})(?![a-z0-9])", name.lower())]
        for wanted in _POINT_COLUMNS
    ]
    return [each[0] for each in found if each] if all(found[:3]) and len(names) == count else []


def _without_labels(rows: list[list[str]], path: Path) -> list[list[str]]:
    """Titles, a line of column names, and the row and column numbers that pandas adds."""
    titles = next((n for n, row in enumerate(rows[:_MAX_TITLE_LINES]) if _is_numbers(row)), 0)
    for title in rows[:titles]:
        if columns := _point_columns(title, len(rows[titles])):
            first = titles + (set(rows[titles]) == {"-"})  # a line of units, where there are none
            return [[row[n] for n in columns if n < len(row)] for row in rows[first:]]
    has_index = bool(titles) and not rows[titles - 1][0]
    if titles:
        warn(f"{path.name}: skipped {titles} lines of text above the numbers.")
    rows = rows[titles:]
    numbered = [cell for cell in rows[0] if cell]
    if len(numbered) > 3 and numbered == [str(n) for n in range(len(numbered))]:
        has_index, rows = not rows[0][0], rows[1:]
    if has_index and [row[0] for row in rows] == [str(n) for n in range(len(rows))]:
        return [row[1:] for row in rows]
    return rows


def _parse(path: Path) -> np.ndarray:
    rows, delimiter = _cells(path)
    while rows and not any(rows[-1]):
        rows.pop()
    if not rows:
        raise ValueError("it is empty")
    if blank := sum(not any(row) for row in rows):
        warn(f"{path.name}: skipped {blank} empty rows. If they are holes, write those as 0.")
    rows = [row for row in rows if any(row)]
    rows = _without_labels(rows, path)
    while rows and not any(row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    if not is_point_list((len(rows), max(map(len, rows), default=0))):
        check_image_size(max(map(len, rows), default=0), len(rows), path)
    image = np.empty((len(rows), len(rows[0])))
    for number, row in enumerate(rows):
        if len(row) != image.shape[1]:
            raise ValueError(
                f"row {number + 1} has {len(row)} values, and the first has {image.shape[1]}"
            )
        try:
            image[number] = [_number(cell) for cell in row]
        except ValueError as error:
            cell = next(cell for cell in row if not _is_number(cell))
            raise ValueError(
                f"row {number + 1} holds {cell[:40]!r}, which is not a number"
            ) from error
    marked = [cell for row in rows for cell in row if "," in cell or "." in cell]
    is_doubtful = delimiter != "," or any("," in cell for cell in marked)
    has_hundreds = (image >= 100).any() or (delimiter == "," and is_doubtful)
    if (
        marked
        and has_hundreds
        and all(map(_GROUPED.fullmatch, marked))
        and (is_doubtful or len(marked) < image.size)
    ):
        raise ValueError(
            f"{marked[0]} could be a fraction or thousands. Save it without digit grouping"
        )
    if image.shape[1] < 3 and is_point_list((len(image), 3)):
        raise ValueError(f"it has {image.shape[1]} columns of numbers, and points need x, y and z")
    return image


def read_table(path: Path) -> np.ndarray:
    try:
        return _parse(path)
    except (ValueError, csv.Error) as error:
        raise MaskTofError(f"{path} is not a table of depths or points: {error}.") from error
