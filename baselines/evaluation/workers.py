"""Run a study's jobs, or any calls, in this process, in local ones, or on a Dask cluster."""

import hashlib
import pickle
import sys
import sysconfig
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import cloudpickle

from ctm_gym import InputError

from ..runtime.processes import process_pool
from ..runtime.provenance import versions
from .entrants import Entrant
from .jobs import BEST_FOUND, HINDSIGHT, Job, Outcome, Study

_CHUNK_SECONDS = 0.2  # the target duration of the jobs that are sent and stored together
_NOT_USER_PACKAGES = ("ctm_gym", "ctm_baselines", "__main__", "__mp_main__")
_Result = TypeVar("_Result")
_runners: dict[str, Callable[[Any], Any]] = {}  # what does the work, cached in each worker
_policy_lock = threading.Lock()  # policies have state, so a worker's threads take turns


class _Pool(NamedTuple):
    """Local processes or a Dask cluster."""

    submit: Callable[[Any], Any]
    wait: Callable[..., Any]
    size: Callable[[], int]


def run_jobs(
    study: Study, jobs: Iterable[Job], workers: int, scheduler: str | None
) -> Generator[list[Outcome], None, None]:
    """Yield outcomes as they come. Only a few jobs are in flight, however many there are."""
    seconds_per_job: dict[int, float] = {}
    chunks = _chunks(study, jobs, seconds_per_job)
    if workers == 1 and scheduler is None:
        results = (study.run(chunk) for chunk in chunks)
    else:
        packed, sent = _pickle_study(study)
        work = (each if each[0].who in sent else partial(study.run, each) for each in chunks)
        results = _run_on_workers(packed, work, workers, scheduler)
    with closing(results):
        for outcomes in results:
            seconds_per_job[outcomes[-1].job.who] = outcomes[-1].seconds
            yield outcomes


def run_calls(
    calls: Iterable[Callable[[], _Result]],
    user_objects: Iterable[object],
    workers: int,
    scheduler: str | None,
) -> Generator[_Result, None, None]:
    """Yield the calls' results as they come.

    Each works on a copy of all that it holds, even in this process, so that its result does not
    depend on where it runs. `user_objects` are those of them whose code workers may not have.
    """
    modules = user_modules(user_objects)

    def packed(call: Callable[[], _Result]) -> Any:
        try:
            with _sent_by_value(modules):
                copy = bytes(cloudpickle.dumps(call))
            pickle.loads(copy)  # which fails for some objects that pickle
            return copy
        except Exception as error:
            message = f"A policy cannot be copied ({error}), so it runs in the main process."
            warnings.warn(message, stacklevel=1)
            return call

    work = map(packed, calls)
    if workers == 1 and scheduler is None:
        yield from (each() if callable(each) else _unpack_and_call(each) for each in work)
    else:
        yield from _run_on_workers(pickle.dumps(_unpack_and_call), work, workers, scheduler)


def _unpack_and_call(packed: bytes) -> Any:
    return pickle.loads(packed)()


def _chunks(
    study: Study, jobs: Iterable[Job], seconds_per_job: dict[int, float]
) -> Iterator[list[Job]]:
    """Yield a whole batch at a time, or else as many jobs as take about `_CHUNK_SECONDS`."""
    for (who, batch), group in groupby(jobs, key=lambda job: (job.who, study.batch_key(job))):
        waiting = list(group)
        while waiting:
            paced = 1 + int(_CHUNK_SECONDS / (seconds_per_job.get(who, 1.0) + 1e-3))
            size = len(waiting) if batch else paced
            yield waiting[:size]
            del waiting[:size]


def _run_on_workers(
    packed: bytes, chunks: Iterable[Any], workers: int, scheduler: str | None
) -> Generator[Any, None, None]:
    """Give each chunk to the `packed` function on a worker. One that is callable runs here."""
    opened = _local_pool(packed, workers) if scheduler is None else _dask_pool(packed, scheduler)
    with opened as pool:
        running: set[Any] = set()
        for chunk in chunks:
            if callable(chunk):
                yield chunk()
                continue
            running.add(pool.submit(chunk))
            while len(running) >= 2 * pool.size():
                done, running = pool.wait(running, return_when="FIRST_COMPLETED")
                yield from (future.result() for future in done)
        while running:
            done, running = pool.wait(running, return_when="FIRST_COMPLETED")
            yield from (future.result() for future in done)


@contextmanager
def _sent_by_value(modules: Iterable[ModuleType]) -> Iterator[None]:
    with ExitStack() as stack:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _pickle_study(study: Study) -> tuple[bytes, set[int]]:
    """Pickle the study without its unpicklable policies, and list whose jobs workers can run."""
    user_objects = [study.levels[0].task.objective.custom, *study.metric_functions.values()]
    for entrant in study.entrants.values():
        user_objects += user_objects_of(entrant)
    with _sent_by_value(user_modules(user_objects)):
        try:
            cloudpickle.dumps(study.levels)
        except Exception as error:
            raise InputError(
                f"the task cannot be sent to workers ({error}). Use one worker."
            ) from None
        entrants = dict(study.entrants)
        for who, entrant in study.entrants.items():
            try:
                pickle.loads(cloudpickle.dumps(entrant))
            except Exception as error:
                del entrants[who]
                message = (
                    f"Policy {entrant.label} cannot be sent to workers ({error}), "
                    "so it runs in the main process."
                )
                warnings.warn(message, stacklevel=1)
        packed = cloudpickle.dumps(replace(study, entrants=entrants).run)
    return packed, {*entrants, HINDSIGHT, BEST_FOUND}


def user_objects_of(entrant: Entrant) -> list[Any]:
    """List the parts of an entrant that may be a user's code."""
    wrappers = entrant.wrappers if isinstance(entrant.wrappers, Sequence) else [entrant.wrappers]
    return [type(entrant.policy), entrant.nominal_task.interface.custom_observation, *wrappers]


def user_modules(user_objects: Iterable[object]) -> list[ModuleType]:
    """List the loaded modules in the same folders as a user's code, which workers may not have."""
    installed = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))

    def user_folder(module: object) -> Path | None:
        package = getattr(module, "__name__", "").partition(".")[0]
        file = str(getattr(module, "__file__", ""))
        if package in _NOT_USER_PACKAGES or not file.endswith(".py") or file.startswith(installed):
            return None
        return Path(file).parent

    module_names = [getattr(user_object, "__module__", "") for user_object in user_objects]
    folders = {user_folder(sys.modules.get(name)) for name in module_names} - {None}
    if not folders:
        return []
    return [module for module in set(sys.modules.values()) if user_folder(module) in folders]


@contextmanager
def _local_pool(packed: bytes, workers: int) -> Iterator[_Pool]:
    with process_pool(workers, partial(_load_runner, packed)) as pool:
        work = partial(_work, "local", b"")
        yield _Pool(lambda chunk: pool.submit(work, chunk), futures.wait, lambda: workers)


def _load_runner(packed: bytes) -> None:
    _runners["local"] = pickle.loads(packed)


@contextmanager
def _dask_pool(packed: bytes, scheduler: str) -> Iterator[_Pool]:
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: install ctm-gym with its extra, [dask]") from None
    dask: Any = distributed
    try:
        client = dask.Client(scheduler, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        # Send the study as a task, not as scattered data, so that it survives a lost worker.
        data = client.submit(_check_version, packed, versions()["ctm-gym"], pure=False)
        submit = partial(client.submit, _work, hashlib.sha256(packed).hexdigest(), data, pure=False)
        yield _Pool(submit, dask.wait, lambda: len(client.nthreads()) + 1)


def _check_version(packed: bytes, version: str) -> bytes:
    if (on_worker := versions().get("ctm-gym")) != version:
        raise InputError(f"a worker has ctm-gym {on_worker}, and this machine has {version}")
    return packed


def _work(key: str, packed: bytes, chunk: Any) -> Any:
    with _policy_lock:
        if key not in _runners:
            _runners.clear()
            _runners[key] = pickle.loads(packed)
        return _runners[key](chunk)
