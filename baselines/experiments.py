"""Run a whole study from one file: tune and train its policies, then benchmark them."""

import json
import re
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, NonNegativeInt, PositiveInt, create_model, model_validator

from ctm_gym import InputError, load_scenario, shipped_scenarios
from ctm_gym.errors import LocatedError, join_names
from ctm_gym.files import PathLike, json_text, read_text, write_files
from ctm_gym.simulators import in_simulator, simulator_record
from ctm_gym.storage import REAL_ROADS, Section, config_folder, read_yaml
from ctm_gym.task import TEXT_OPTIONS, Task, build_task, identity_of

from .benchmarking import benchmark
from .evaluation.levels import build_levels
from .evaluation.store import check_folder, mark_as_begun
from .policies.built_in import BUILT_IN
from .policies.folder import SETTINGS, add_to_training_record, read_record
from .policies.lookup import SB3, PolicyFactory
from .records import first_difference, refuse_other_run
from .report.results import BenchmarkResults

_Perturbation = dict[str, str | list[str]]
_BOUND_KEYS = ("hindsight", "hindsight_episodes", "hindsight_gap", "bracket_episodes")
_BENCHMARK_KEYS = ("perturbations", "episodes", "seed", *_BOUND_KEYS)  # passed on as they are
_SB3_PATHS = r"(?<=^sb3:)[^@]+|(?<=@vecnormalize=)[^@]+"
_CONSTANTS = {"true": True, "false": False, "null": None, "none": None, "~": None}


class _Tune(Section):
    policy: str
    perturbation: _Perturbation = Field(default_factory=dict)
    trials: PositiveInt | None = None
    episodes: PositiveInt | None = None


class _Train(Section):
    config: str | dict[str, Any] | None = None
    base: str | None = None
    perturbation: _Perturbation = Field(default_factory=dict)
    seeds: list[NonNegativeInt] = Field(default=[0], min_length=1)


class _Stock(Section):
    steps: PositiveInt
    num_envs: PositiveInt = 4
    arguments: dict[str, Any] = Field(default_factory=dict)
    perturbation: _Perturbation = Field(default_factory=dict)
    seeds: list[NonNegativeInt] = Field(default=[0], min_length=1)


class _Entry(Section):
    policy: str | None = None
    tune: _Tune | None = None
    train: _Train | None = None
    stock_ppo: _Stock | None = None
    method: str | None = None
    episodes: PositiveInt | None = None

    @model_validator(mode="before")
    @classmethod
    def _widen(cls, data: Any) -> Any:
        return {"policy": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        kinds = self.policy, self.tune, self.train, self.stock_ppo
        if sum(kind is not None for kind in kinds) != 1:
            raise InputError("a policy has one of the keys policy, tune, train and stock_ppo")
        return self


class _Calibrate(Section):
    episodes: PositiveInt


def _task_keys() -> Any:
    """Make the section that has a key for each option of a task that a file can give."""
    keys: dict[str, Any] = {}
    for name, option in TEXT_OPTIONS.items():
        text = str | None if option.default is None else str
        kind = Any if option.is_nested else text
        keys[name] = (kind, option.default)
    return create_model("_TaskKeys", __base__=Section, **keys)


class _Experiment(_task_keys()):  # type: ignore[misc]
    format: Literal["1"]
    description: str = ""
    scenario: str
    perturbations: list[_Perturbation] | None = Field(default=None, min_length=1)
    episodes: PositiveInt = 100
    seed: NonNegativeInt = 0
    hindsight: bool = True
    hindsight_episodes: NonNegativeInt | None = None
    hindsight_gap: float | None = None
    bracket_episodes: NonNegativeInt = 0
    simulator: str = "ctm"
    drivers: str | dict[str, str] | None = None
    sumo_step: str | None = None
    calibrate: _Calibrate | None = None
    policies: dict[str, _Entry] = Field(min_length=1)

    @model_validator(mode="after")
    def _check_simulator(self) -> Self:
        if self.calibrate and self.simulator == "ctm":
            raise LocatedError(
                "calibrate needs 'simulator: sumo' or 'simulator: metanet'", ("calibrate",)
            )
        asks_for_hindsight = self.hindsight_episodes or self.hindsight_gap or self.bracket_episodes
        if self.simulator != "ctm" and asks_for_hindsight:
            raise LocatedError(
                f"{self.simulator.upper()} has no hindsight and no bracket", ("simulator",)
            )
        return self


class _Conditions(NamedTuple):
    """The conditions under which an experiment's policies are made."""

    task: Task
    model: Task  # the task in the Cell Transmission Model, or else its fit to the simulator
    sumo_probes: int  # the SUMO episodes behind that fit
    workers: int
    progress: bool


def run_experiment(
    file: PathLike,
    out: PathLike,
    *,
    scenario: PathLike | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    cache: bool = True,
    overwrite: bool = False,
    progress: bool = False,
) -> BenchmarkResults:
    """Run an experiment file, or the shipped one of that name. Whatever is finished is kept.

    Args:
        out: the benchmark's folder. Policies that the file tunes or trains go into its `policies`.
        scenario: a scenario in place of the file's own.
        workers, scheduler, cache, overwrite, progress: as for `benchmark`.
    """
    path = _find_experiment(file)
    folder = Path(out)
    experiment = _read_experiment(path)
    options = experiment.model_dump(include=set(TEXT_OPTIONS))
    task = build_task(scenario or _scenario_beside(path, experiment.scenario), **options)
    task = in_simulator(task, experiment.simulator, experiment.drivers, experiment.sumo_step)
    levels = build_levels(task, experiment.perturbations)  # refuses a bad one before any training
    if task.simulator:
        for level in levels:
            task.simulator.check(level.task)
    check_folder(folder, overwrite)

    probes = experiment.calibrate.episodes if experiment.calibrate else 0
    model = (_fitted(task, probes, folder, overwrite) if probes else task).in_model()
    if task.is_microscopic:
        conditions = _Conditions(task, model, probes, workers, progress)
    else:
        conditions = _Conditions(task, model, 0, 1, progress)
    return benchmark(
        task,
        _make_policies(conditions, experiment.policies, path, folder, overwrite),
        **experiment.model_dump(include=set(_BENCHMARK_KEYS)),
        workers=workers,
        scheduler=scheduler,
        cache=cache,
        out=folder,
        overwrite=overwrite,
        progress=progress,
    )


def _find_experiment(file: PathLike) -> Path:
    shipped = {path.stem: path for path in config_folder("experiments").glob("*.yaml")}
    path = shipped.get(str(file), Path(file))
    if not path.exists():
        raise InputError(
            f"no experiment {file}: it is neither a file nor one of {join_names(sorted(shipped))}. "
            "In Python, the suite is run_suite."
        )
    return path


def _read_experiment(path: Path) -> _Experiment:
    document = read_yaml(path)
    with document.located_errors():
        experiment: _Experiment = _Experiment.model_validate(document.data)
        for label, entry in experiment.policies.items():
            if entry.policy is None and not re.fullmatch(r"\w[\w .-]*", label):
                raise LocatedError(
                    "this label names a folder, so keep it plain", ("policies", label)
                )
    return experiment


def _beside(file: Path, name: Any) -> Any:
    """Resolve a path that is relative to `file`. Anything else, such as a shipped name, stays."""
    if not isinstance(name, str):
        return name
    if name.startswith(SB3):
        return re.sub(_SB3_PATHS, lambda match: _beside(file, match[0]), name)
    stem = name.partition("@")[0]
    if not stem or stem in (*shipped_scenarios(), *BUILT_IN):
        return name
    return str(file.parent / name) if (file.parent / stem).exists() else name


def _scenario_beside(file: Path, name: str) -> Any:
    """Resolve a scenario as `_beside` does, except that no folder hides a real road."""
    if name in REAL_ROADS and not (file.parent / name).is_file():
        return name
    return _beside(file, name)


def _fitted(task: Task, episodes: int, folder: Path, overwrite: bool) -> Task:
    """Fit the road to its simulator, unless the folder holds that fit already."""
    from .calibrating import TableOptions, report_folder, run_calibration

    mark_as_begun(folder)
    path = folder / "fitted.yaml"
    record = report_folder(path) / "origin.json"
    # The meters' greatest rates hold while it is probed, and the fit leaves room for every day.
    parts = identity_of(task).digests("road", "traffic", "actuators", "perturbation")
    wanted = {"simulator": simulator_record(task), "episodes": episodes} | parts
    if overwrite or not record.exists():
        record.unlink(missing_ok=True)
        probed = task.scenario, None, TableOptions(), task.simulator, episodes
        run_calibration(*probed, path, overwrite=True)
        write_files({record: json_text(wanted)})
    else:
        refuse_other_run(path, first_difference(json.loads(read_text(record)), wanted))
    fitted = task.with_model(load_scenario(path).links)
    return replace(fitted, scenario=replace(fitted.scenario, name=path.stem))


def _make_policies(
    conditions: _Conditions, entries: dict[str, _Entry], file: Path, folder: Path, overwrite: bool
) -> dict[str, Any]:
    """Tune and train what the entries ask for, and return the benchmark's policies."""
    policies: dict[str, Any] = {}
    for label, entry in entries.items():
        keys = entry.model_dump(include={"method", "episodes"}, exclude_none=True)
        if entry.tune:
            home = _home(folder, label, overwrite)
            policies[label] = {"policy": _tuned(conditions, entry.tune, home), **keys}
        elif wanted := entry.train or entry.stock_ppo:
            if isinstance(wanted, _Train):
                earlier = policies.get(wanted.base or "")  # the base may be an earlier label
                base = earlier["policy"] if earlier else _beside(file, wanted.base)
                config = _beside(file, wanted.config)
                wanted = wanted.model_copy(update={"base": base, "config": config})
            for seed in wanted.seeds:
                name = f"{label}-{seed}" if len(wanted.seeds) > 1 else label
                home = _home(folder, name, overwrite)
                if isinstance(wanted, _Train):
                    made = _trained(conditions, wanted, seed, home)
                else:
                    made = _stock(conditions.task, wanted, seed, home)
                policies[name] = {"policy": made, "method": label, **keys}
        else:
            policies[label] = {"policy": _beside(file, entry.policy), **keys}
    return policies


def _stock(task: Task, wanted: _Stock, seed: int, home: Path) -> str:
    from .training.stock import stock_ppo

    task = task.perturbed_or_default(wanted.perturbation)
    if task.is_microscopic:
        task = task.in_model()
    arguments = _typed(wanted.arguments)
    return f"{SB3}{stock_ppo(task, home, wanted.steps, wanted.num_envs, seed, arguments)}"


def _typed(value: Any) -> Any:
    """Turn the texts of a document into the numbers and truth values that they spell."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    for kind in (int, float):
        with suppress(ValueError):
            return kind(value)
    return _CONSTANTS.get(value.lower(), value)


def _home(folder: Path, label: str, overwrite: bool) -> Path:
    """Return the folder for one policy. With `overwrite`, delete an earlier policy there."""
    mark_as_begun(folder)
    home = folder / "policies" / label
    if overwrite and any((home / name).exists() for name in (SETTINGS, "training.json")):
        shutil.rmtree(home)
    return home


def _is_made(home: Path, task: Task, **wanted: Any) -> bool:
    """Whether `home` holds a policy already. One that was made otherwise is refused."""
    if not (home / SETTINGS).exists():
        return False
    record = read_record(home).training
    if "task" not in record:
        raise InputError(
            f"{home} was made by ctm-gym 0.1, whose record of the task cannot be compared with "
            "this one. Name that folder as a policy, or choose another output folder."
        )
    wanted["simulator"] = task.simulator and task.simulator.record()
    other_part = first_difference(record["task"], identity_of(task).digests())
    refuse_other_run(home, other_part or first_difference(record, wanted))
    return True


def _tuned(conditions: _Conditions, wanted: _Tune, home: Path) -> str:
    from .training.tuning import search_size, tune

    task = conditions.task.forecast().perturbed_or_default(wanted.perturbation)
    trials, episodes = search_size(wanted.policy, wanted.trials, wanted.episodes, task)
    search = {"tuned": wanted.policy, "trials": trials, "episodes": episodes, "seed": 0}
    if not _is_made(home, task, **search):
        tune(
            task,
            wanted.policy,
            out=home,
            trials=trials,
            episodes=episodes,
            workers=conditions.workers,
            progress=conditions.progress,
        )
    return str(home)


def _trained(conditions: _Conditions, wanted: _Train, seed: int, home: Path) -> str:
    from .training import checkpoint
    from .training.run import can_train_in, train, training_task, with_resolved_base
    from .training.settings import load_settings

    loaded = load_settings(wanted.config, conditions.task.id_options, base=wanted.base)
    simulator = conditions.task.simulator
    task = conditions.task if simulator and can_train_in(simulator, loaded) else conditions.model
    task = training_task(task.perturbed_or_default(wanted.perturbation), loaded)
    settings = with_resolved_base(task, loaded).model_dump()
    is_unfinished = (home / checkpoint.NAME).exists()
    if is_unfinished or not _is_made(home, task, seed=seed, settings=settings):
        train(task, home, config=settings, seed=seed, resume=True, progress=conditions.progress)
    inherited = PolicyFactory(task).origin(loaded.base) if loaded.base else {}
    sumo_episodes = conditions.sumo_probes + inherited.get("sumo_episodes", 0)
    if sumo_episodes:
        add_to_training_record(home, sumo_episodes=sumo_episodes)
    return str(home)
