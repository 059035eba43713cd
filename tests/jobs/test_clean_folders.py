import os
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest

from masktof_cam import clean
from tests import box
from tests.box import AMPLITUDE, COUNTS

LABELS = np.uint16(1 + (box.TRUE_MM < 1500))
MM = "--depth-units", "mm"


def fill(**images):
    for name, image in images.items():
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        cv2.imwrite(f"in/{name}", image)


def changed():
    files = (path.relative_to("in") for path in Path("in").rglob("*") if path.is_file())
    return {str(f) for f in files if Path("in", f).read_bytes() != Path("out", f).read_bytes()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "depths, others",
    [
        (["0_depth.png", "b/c/0_depth.png"], ["0_gray.png", "b/c/0_label.png", "0_depth_mask.png"]),
        (["a/depth/0.png", "b/depth/0.png"], ["a/ir/0.png", "a/confidence/0.png", "a/foo/0.png"]),
        (["close_range/0.png", "far/0.png"], ["far/0_amplitude.png", "instances/0.png"]),
        (["depth/cam0/0.png"], ["confidence/cam0/0.png"]),
        (["orange/0.png", "orange_1.png", "pear_1.png"], ["masks/cam0/0.png"]),
        (["rgbd/masked_depth0.png"], ["rgbd/0.png"]),
    ],
)
def test_only_depth_changes_at_any_depth_of_folders(run, depths, others):
    fill(**dict.fromkeys(depths, COUNTS), **dict.fromkeys(others, AMPLITUDE))
    np.savetxt("in/0.txt", np.eye(4))
    os.mkdir("in/more")
    np.savez("in/more/board.npz", corners=np.eye(4))
    for name in ("part.ply", "tour.mkv"):
        Path("in/more", name).write_text("no camera's")
    printed = run("clean", "in", *MM, "-o", "out")
    assert changed() == set(depths)
    listed = printed[printed.index("Refining these") : printed.index("Refining with")]
    assert all(f"  {name}\n" in listed for name in depths)
    box.assert_mended(cv2.imread(f"out/{depths[-1]}", -1).astype(float))


def test_labels_that_no_name_gives_away_are_told_by_their_values(run):
    fill(**{"0_a.png": COUNTS, "0_b.png": LABELS})
    assert "as labels do, such as 0_b.png, are copied" in run("clean", "in", *MM, "-o", "out")
    assert changed() == {"0_a.png"}


@pytest.mark.parametrize(
    "only, wanted",
    [(["*_z.png"], {"a/0_z.png", "b/0_z.png"}), (["b/", "a/0_z.*"], {"a/0_z.png", "b/0_z.png"})],
)
def test_files_can_be_chosen_by_name(run, only, wanted):
    fill(**dict.fromkeys(["a/0_z.png", "a/0_depth.png", "b/0_z.png"], COUNTS))
    clean("in", "out", only=only, depth_units="mm")
    assert changed() == wanted
    assert "matches --only 'x*'" in run("clean", "in", "--only", "x*", "-o", "o", status=2)
    assert "of a folder" in run("clean", "in/a/0_z.png", "--only", "*", "-o", "o.png", status=2)


def test_links_empty_folders_and_modes_are_kept(run, tmp_path):
    fill(**{"a/depth.png": COUNTS})
    for folder in ("in/empty", "elsewhere"):
        os.mkdir(folder, 0o750)
    shutil.copy("in/a/depth.png", "elsewhere")
    Path("in/run.sh").write_text("true")
    modes = {"run.sh": 0o755, "a/depth.png": 0o600, "empty": 0o750, "a": 0o555}
    links = {"b": "a", "c": tmp_path / "in/a", "far": "../elsewhere", "gone": "nothing"}
    for name, target in {**links, "own_depth.png": "../elsewhere/depth.png"}.items():
        os.symlink(target, f"in/{name}")
    for name, mode in modes.items():
        os.chmod(f"in/{name}", mode)
    for flags in ([], ["--overwrite"]):
        printed = run("clean", "in", *MM, "-o", "deep/out", *flags)
        assert "in/far is a link" in printed and "earlier run" not in printed
        out = Path("deep/out")
        assert {name: (out / name).stat().st_mode & 0o777 for name in modes} == modes
        assert [os.readlink(out / name) for name in ("b", "c", "gone")] == ["a", "a", "nothing"]
        assert (out / "far").resolve() == tmp_path / "elsewhere"
        (out / "a").chmod(0o755)
    for name in ("c/depth.png", "own_depth.png"):
        box.assert_mended(cv2.imread(str(out / name), -1).astype(float))
    assert np.array_equal(cv2.imread("elsewhere/depth.png", -1), COUNTS)


def test_frames_of_an_earlier_run_are_told(run):
    fill(**{"0_depth.png": COUNTS})
    run("clean", "in", *MM, "-o", "out")
    os.rename("in/0_depth.png", "in/1_depth.png")
    assert "earlier run, such as 0_depth.png" in run("clean", "in", *MM, "-o", "out")


def test_a_thousand_files_that_are_read_alike_get_one_line(run):
    fill(**{f"{n}_{kind}.png": COUNTS for n in range(12) for kind in ("depth", "ir")})
    printed = run("clean", "in", *MM, "-o", "out", "--model", "none")
    assert printed.count("Read ") == 1 and "0_depth.png to 11_depth.png, 12 files" in printed
