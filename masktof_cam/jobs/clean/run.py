"""A whole run of `clean`, from the command line or from Python."""

from __future__ import annotations

import contextlib
import shutil
import time
from pathlib import Path
from typing import Any, Sequence

from masktof_cam.errors import MaskTofError, UsageError, counted, warn
from masktof_cam.formats.claims import FileClaim, FolderClaim, check_replaceable, writing
from masktof_cam.formats.inputs import protected
from masktof_cam.formats.trees import Tree
from masktof_cam.jobs.clean.bags import BagCleaning
from masktof_cam.jobs.clean.files import FileCleaning
from masktof_cam.jobs.clean.recordings import RecordingCleaning
from masktof_cam.jobs.clean.refining import StoredRefiner
from masktof_cam.jobs.counters import Counters
from masktof_cam.jobs.model_choice import ModelChoice
from masktof_cam.jobs.supervisor import Supervisor
from masktof_cam.ros.bags.base import Bag
from masktof_cam.ros.bags.opener import BAG_SUFFIXES, FolderBag, open_bag
from masktof_cam.sinks.cloud import CloudOptions
from masktof_cam.sinks.opener import is_named_like_a_file
from masktof_cam.sources.corrections import Corrections
from masktof_cam.sources.opener import check_path_options, device_kind, path_kind
from masktof_cam.sources.options import SourceOptions

_SAME_SUFFIX = {".tif": ".tiff", ".bin": ".raw"}


def _check_names(source: Path, output: Path) -> None:
    if not source.exists():
        raise UsageError(f"{source} is a split recording. Clean each of its parts by its own name.")
    ours, theirs = (_SAME_SUFFIX.get(p.suffix.lower(), p.suffix.lower()) for p in (output, source))
    is_file = is_named_like_a_file(output) and not output.is_dir()
    if is_file if source.is_dir() else ours != theirs:
        kind = "a folder" if source.is_dir() else f"a {source.suffix} file"
        raise UsageError(
            f"`clean` writes what it reads, which is {kind}, and {output} is not named so. "
            "`masktof-cam export` converts."
        )
    if source.is_dir() and source.resolve() in (output.resolve(), *output.resolve().parents):
        raise UsageError(f"{output} is in the source's own folder. Choose a name outside it.")


def _copy_the_rest(tree: Tree, bag: Bag | None, partial: Path, output: Path) -> None:
    if isinstance(bag, FolderBag):
        bag.describe_copy(partial, output.resolve().name)
        for path in bag.left_by_other_programs:
            if path.suffix in BAG_SUFFIXES:
                warn(f"{path} is an unpacked twin of {path.name}.zstd, and is left out.")
        tree.leave_out(bag.left_by_other_programs)
    tree.copy_the_rest(partial)


def run_clean(
    supervisor: Supervisor,
    *,
    source: str | Path,
    output: Path,
    model: str | None,
    calibration: str | Path | None,
    refining: dict[str, Any],
    overwrite: bool,
    only: Sequence[str],
    min_depth_mm: float | None,
    max_depth_mm: float | None,
    min_confidence: float | None,
    source_options: dict[str, Any],
) -> int:
    if device_kind(source) is not None:
        raise UsageError(
            f"{source} is live, and `clean` takes files. Use `masktof-cam live`, "
            "or record it first."
        )
    options, (kind, path) = SourceOptions(**source_options), path_kind(Path(source))
    check_path_options(kind, options)
    _check_names(path, output)
    if only and not (kind == "files" and path.is_dir()):
        raise UsageError("--only chooses among the files of a folder. For a bag, pass --topic.")
    limits = CloudOptions(
        min_depth_mm=min_depth_mm, max_depth_mm=max_depth_mm, min_confidence=min_confidence
    )
    choice = ModelChoice(model, refining, supervisor=supervisor)
    corrections = Corrections(options, calibration)
    counters = Counters()
    started_s = time.perf_counter()
    with contextlib.ExitStack() as held:
        named = path, model, calibration, options.intrinsics, options.mask, refining["glare"]
        held.enter_context(protected(filter(None, named)))
        claim = held.enter_context((FolderClaim if path.is_dir() else FileClaim)(output, overwrite))
        cleaning: BagCleaning | RecordingCleaning | FileCleaning
        tree, bag = Tree(path) if path.is_dir() else None, None
        paths = [each for each in tree.entries if each.is_file()] if tree else [path]
        if kind == "files":
            cleaning = FileCleaning(path, tree, only, options, supervisor)
            held.enter_context(protected(cleaning.companions))
        else:
            bag = held.enter_context(contextlib.closing(open_bag(path)))
            cleaning = (BagCleaning if kind == "bag" else RecordingCleaning)(bag, options)
        held.enter_context(protected(paths))
        for each in paths:
            copy = output / each.relative_to(path) if tree else output
            if not (tree and overwrite and copy.is_symlink()):
                check_replaceable(copy, overwrite)
        cleaning.announce(supervisor)
        stop = held.enter_context(supervisor.stopping())
        show = held.enter_context(supervisor.progress(cleaning.frame_count))

        def after_each() -> None:
            counters.elapsed_s = time.perf_counter() - started_s
            if stop.is_set():
                raise MaskTofError(f"Interrupted. Nothing was written to {output}.")
            if show is not None:
                show(counters)

        with writing(output):
            if tree:
                tree.make_folders(claim.partial)
            refiner = StoredRefiner(choice, corrections, limits, counters, after_each)
            cleaning.write(claim.partial, refiner)
            if tree:
                _copy_the_rest(tree, bag, claim.partial, output)
            else:
                shutil.copymode(path, claim.partial)
        after_each()
        claim.publish()
    if tree and isinstance(claim, FolderClaim):
        with writing(output):
            tree.finish(output, claim.is_new)
    count = counters.finished
    supervisor.finish(
        f"Cleaned {counted(count, 'frame')} into {output}",
        counters,
        (count, counters.points_finished),
    )
    return count


def clean(
    source: str | Path,
    output: str | Path,
    *,
    model: str | Path | None = None,
    calibration: str | Path | None = None,
    overwrite: bool = False,
    temporal: bool = False,
    smoothing: float = 1.0,
    provider: str = "auto",
    compile: bool = True,
    glare: str | Path | None = None,
    only: str | Sequence[str] = (),
    min_depth_mm: float | None = None,
    max_depth_mm: float | None = None,
    min_confidence: float | None = None,
    **options: Any,
) -> int:
    """Copy a bag, a depth file or a folder with its depth refined. Returns the number of frames.

    Points beyond the limits become holes. `only` chooses a folder's depth files by name.
    The options are those of `open_source`: `topic="/rear/depth"`, `depth_units=0.2`.
    """
    return run_clean(
        Supervisor(),
        source=source,
        output=Path(output),
        model=None if model is None else str(model),
        calibration=calibration,
        refining={
            "temporal": temporal,
            "smoothing": smoothing,
            "provider": provider,
            "compile": compile,
            "glare": glare,
        },
        overwrite=overwrite,
        only=[only] if isinstance(only, str) else only,
        min_depth_mm=min_depth_mm,
        max_depth_mm=max_depth_mm,
        min_confidence=min_confidence,
        source_options=options,
    )
