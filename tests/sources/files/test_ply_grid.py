import dataclasses

import numpy as np
import pytest

from masktof_cam import MaskTofError, write_ply
from masktof_cam.formats.ply import write_vertices
from tests import scenes
from tests.helpers import read_all


def save_like_arenaview(path, depth_mm, lens, offset_mm=0.0, grey=True, order=slice(None)):
    counts = scenes.through_lens(depth_mm, depth_mm % 200 + 1, lens)[depth_mm > 0][order]
    vertices = np.zeros(
        len(counts), [(a, "<f4") for a in "xyz"] + [(c, "u1") for c in ("red", "green", "blue")]
    )
    for axis, values, offset in zip("xyz", counts.view(np.int16).T / 4, (offset_mm, offset_mm, 0)):
        vertices[axis] = values + offset
    vertices["red"] = vertices["green"] = counts[:, 3]
    vertices["blue"] = counts[:, 3] * grey
    with path.open("wb") as stream:
        write_vertices(stream, vertices, [])
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    "offset_mm, grey, size_factor, lens",
    [
        (0, True, 1, scenes.HELIOS_LENS),
        (8192, False, 6, dataclasses.replace(scenes.HELIOS_LENS, fx=470.0, fy=476.0, cx=311.0)),
        (
            8192,
            True,
            0.3,
            dataclasses.replace(scenes.HELIOS_LENS, fx=600.0, fy=600.0, distortion=()),
        ),
    ],
)
def test_points_return_to_their_own_pixels(
    tmp_path, sim_frames, offset_mm, grey, size_factor, lens
):
    rng = np.random.default_rng(0)
    depth_mm = (
        np.rint(sim_frames[1][0].depth_mm * size_factor * 4) / 4 * (rng.random((480, 640)) > 0.25)
    )
    with_junk = np.where(rng.random(depth_mm.shape) < 0.05, 20.0, depth_mm)
    stream, (frame,) = read_all(
        save_like_arenaview(tmp_path / "a.ply", with_junk, lens, offset_mm, grey)
    )
    # Under 300 mm, rounding to 0.25 mm alone moves a point by up to half a pixel.
    wanted = 0.99 if size_factor < 1 else 0.995
    assert (frame.depth_mm == np.where(with_junk > 100, with_junk, 0)).mean() > wanted
    assert stream.intrinsics.fy == pytest.approx(lens.fy, rel=0.005)
    assert (frame.amplitude is not None) == grey


def test_shuffled_points_are_refused_unless_the_lens_is_given(tmp_path):
    depth_mm = np.full((480, 640), 2000.0)
    order = np.random.default_rng(0).permutation(depth_mm.size)[:30000]
    path = save_like_arenaview(tmp_path / "a.ply", depth_mm, scenes.HELIOS_LENS, order=order)
    with pytest.raises(MaskTofError, match="pass `intrinsics`"):
        read_all(path)
    assert (
        read_all(path, intrinsics="526,526,321.2,243.1,-0.225,0.12,0,0,-0.06")[1][0].valid.sum()
        > 29_000
    )


def test_our_own_files_open_again(tmp_path, sim_frames):
    stream, (frame, *_) = sim_frames
    write_ply(tmp_path / "a.ply", frame, stream, organized=True)
    _, (again,) = read_all(tmp_path / "a.ply")
    assert np.allclose(again.depth_mm, frame.depth_mm, atol=1e-3)
