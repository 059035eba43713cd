import cv2
import numpy as np
import pytest

from masktof_cam.formats.model_files import load_mask


def glass_cell(cells, row, column):
    """By the documented layout, not through the product's own reshaping."""
    return cells[row % 9, column % 9, row // 9 % cells.shape[2], column // 9 % cells.shape[3]]


def test_npy_is_the_tile_that_both_masked_models_hold(run):
    run("mask", "export", "-o", "m.npy")
    cells = np.load("m.npy")
    assert cells.shape == (9, 9, 8, 8) and set(np.unique(cells)) == {0, 1}
    assert np.array_equal(cells, load_mask("fast").cells) and np.array_equal(
        cells, load_mask("quality").cells
    )
    assert "--overwrite" in run("mask", "export", "-o", "m.npy", status=1)
    assert "no mask" in run("mask", "export", "--mask", "open-fast", "-o", "n.npy", status=1)


@pytest.mark.parametrize("polarity, clear", [("clear", 255), ("opaque", 0)])
def test_png_has_the_documented_layout_and_unmistakable_marks(run, polarity, clear):
    assert polarity.upper() in run(
        "mask", "export", "--size", "32x16", "--polarity", polarity, "-o", "m.png"
    )
    is_clear, margin = cv2.imread("m.png", cv2.IMREAD_GRAYSCALE) == clear, 48 * 9
    inner = np.s_[margin:-margin, margin:-margin]
    assert np.array_equal(
        is_clear[inner], glass_cell(load_mask().cells, *np.indices((16 * 9, 32 * 9)))
    )
    is_clear[inner] = False
    assert not any(np.array_equal(is_clear, np.flip(is_clear, axes)) for axes in (0, 1, (0, 1)))


@pytest.mark.extras
@pytest.mark.parametrize("polarity", ["clear", "opaque"])
def test_gds_draws_what_the_png_shows_at_the_stated_size(run, polarity):
    import gdstk

    flags = (
        "mask",
        "export",
        "--size",
        "16x16",
        "--pixel-pitch-um",
        9,
        "--magnification",
        0.5,
        "--polarity",
        polarity,
    )
    assert "smallest feature 2.000 um" in run(*flags, "-o", "m.gds")
    run(*flags, "-o", "m.png")
    is_drawn = cv2.imread("m.png", cv2.IMREAD_GRAYSCALE) > 0
    rng = np.random.default_rng(0)
    cells = np.concatenate(
        [rng.integers(0, len(is_drawn), (1500, 2)), rng.integers(432, 432 + 144, (1500, 2))]
    )
    centres_um = (cells[:, ::-1] - 432 + 0.5) * [2, -2]
    (top,) = gdstk.read_gds("m.gds").top_level()
    assert list(gdstk.inside(centres_um, top.get_polygons(layer=1, datatype=0))) == list(
        is_drawn[tuple(cells.T)]
    )
