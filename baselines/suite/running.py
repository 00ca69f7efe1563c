"""`run_suite`, which checks its arguments and hands them to a version."""

from collections.abc import Sequence
from pathlib import Path

from ctm_gym import InputError
from ctm_gym.errors import check_choice, check_whole
from ctm_gym.files import PathLike, as_paths

from ..evaluation.entrants import Policies
from . import first, second
from .entries import Entries, Trainer
from .result_file import MODEL_BASED, TRACKS
from .results import SuiteResults

LATEST = 2


def run_suite(
    policies: Policies = (),
    *,
    train: Trainer | str | None = None,
    runs: int = 1,
    version: int = 1,
    track: str = MODEL_BASED,
    name: str | None = None,
    results: PathLike | Sequence[PathLike] | None = None,
    out: PathLike | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> SuiteResults:
    """Score policies on the standard suite, beside its stored references.

    Args:
        policies: as for `benchmark`. In a path, ``{task}`` stands for each task's name. Those with
            one ``method`` are pooled as its runs.
        train: a function, or its ``"module:name"``, that takes a task's -v1 environment and a
            seed, and returns a policy for that environment. It may also return a mapping as in
            `policies`, such as ``{"policy": model, "action": "relative"}``.
        runs: how often `train` is called for each task, with the seeds 0, 1 and so on.
        version: the suite's version. The latest is 2, which `track` and `results` need.
        track: ``"model-based"``, in which `train` may use the model, its gradients and its optimum;
            or ``"model-free"``, in which it has only environments and a budget of steps.
        name: what to call the policies of `train`, in place of the function's name. Without
            `train`, it pools `policies` as the runs of one method.
        results: result files of earlier runs, to show in the same table.
        out: a folder for the results and the report. An unfinished run in it is resumed.
        workers, scheduler, overwrite, progress: as for `benchmark`.
    """
    if check_whole("the version", version, 1) > LATEST:
        raise InputError(f"there is no version {version} of the suite. The latest is {LATEST}.")
    check_choice("track", track, TRACKS)
    check_whole("the number of workers", workers, 1)
    entries = Entries.of(policies, train, runs, name)
    folder = None if out is None else Path(out)
    if version > 1:
        where = second.Where(folder, workers, scheduler, overwrite, progress)
        return second.run(entries, track, as_paths(results), where)
    if track != MODEL_BASED or results:
        raise InputError("tracks and result files came with version 2, so pass version=2")
    return first.run(entries, folder, workers, scheduler, overwrite, progress)
