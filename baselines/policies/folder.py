"""The policy folder: settings as JSON and weights as safetensors, so loading runs no code."""

import hashlib
import json
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pydantic
import safetensors
import safetensors.numpy

from ctm_gym import InputError
from ctm_gym.errors import join_names
from ctm_gym.files import json_text, read_bytes, read_text, write_files
from ctm_gym.scenario import Link
from ctm_gym.storage import Document, config_folder
from ctm_gym.task import Task, identity_of

from ..records import upgrade_training
from ..runtime.provenance import versions
from .adapters import adapt
from .general import General, Meters, network_widths
from .interface import BasePolicy
from .learned import Layer, Learned

# Format 1 has no `observation`: its networks read the plain one. Format 3 adds general networks.
READABLE_FORMATS = (1, 2, 3)
FORMAT, GENERAL_FORMAT = 2, 3
GENERAL = "general"
SETTINGS, WEIGHTS = "policy.json", "weights.safetensors"

# What gives the entries of observations and actions their meaning. Traffic is left out: a
# policy may meet other inflows, ratios and closures on its road.
_LINK_VALUES = ("length", "free_flow_speed", "wave_speed", "capacity", "jam_density")
# A link that was fitted to a simulator also has these, from which its model can be made again.
_FITTED_VALUES = ("posted_speed", "design_capacity", "capacity_drop")


class _LinkRecord(pydantic.BaseModel):
    id: str
    leads_to: list[str]
    values: dict[str, float]
    diagram: str


class _Record(pydantic.BaseModel):
    """The keys of policy.json that loading needs, which are all for a general network."""

    base: str | None = None
    weights_sha256: str | None = None
    training: dict[str, Any] = {}


class _RoadRecord(_Record):
    """The keys of a policy that is for one road."""

    scenario: str
    routing: str
    junctions: str
    cost_name: str
    time_step: float
    steps: int
    links: list[_LinkRecord]
    steps_per_action: int
    actuators: dict[str, list[float]]  # each entry of an action, with its range or compliance
    detectors: list[str] | None
    observation: Literal["plain", "centred"] = "plain"


def _describe_link(name: str, link: Mapping[str, Any], leads_to: list[str]) -> _LinkRecord:
    values = {key: link[key] for key in _LINK_VALUES}
    if "posted_speed" in link:
        values |= {key: link.get(key, 0.0) for key in _FITTED_VALUES}
    shape = link.get("diagram", "triangular")
    diagram = shape if isinstance(shape, str) else "points"
    return _LinkRecord(id=name, leads_to=leads_to, values=values, diagram=diagram)


def _describe(task: Task) -> _RoadRecord:
    """Pick from the task's identity what gives a policy's inputs and outputs their meaning."""
    parts = identity_of(task).parts
    road, actuators = parts["road"], parts["actuators"]
    leaving = defaultdict(list)
    for name, link in road["links"].items():
        leaving[link["from_node"]].append(name)
    links = [
        _describe_link(name, link, leaving[link["to_node"]]) for name, link in road["links"].items()
    ]
    return _RoadRecord(
        scenario=task.scenario.name,
        routing=actuators["routing"],
        junctions=road["junctions"],
        cost_name=parts["cost"]["name"],
        time_step=road["time_step"],
        steps=task.scenario.steps,
        links=links,
        steps_per_action=actuators["steps_per_action"],
        actuators=actuators["entries"],
        detectors=parts["observation"].get("detectors", {}).get("links"),
        observation=parts["observation"].get("form", "plain"),
    )


def save_policy(
    folder: Path, task: Task, base: str | None, layers: Sequence[Layer], training: Mapping[str, Any]
) -> None:
    """Write a built-in `base`, a network or both, with their task and their origin."""
    identity = identity_of(task)
    training = {**training, "task": identity.digests(), "task_sha256": identity.digest()}
    record = _describe(task).model_copy(update={"base": base, "training": training})
    _write(folder, {"format": FORMAT}, record, layers)


def save_general(folder: Path, layers: Sequence[Layer], training: Mapping[str, Any]) -> None:
    """Write a general network, with its origin."""
    header = {"format": GENERAL_FORMAT, "network": GENERAL}
    _write(folder, header, _Record(training=dict(training)), layers)


def _write(folder: Path, header: dict[str, Any], record: _Record, layers: Sequence[Layer]) -> None:
    tensors = {
        f"{index}.{part}": np.ascontiguousarray(values)
        for index, layer in enumerate(layers)
        for part, values in layer._asdict().items()
    }
    weights = safetensors.numpy.save(tensors)
    record.weights_sha256 = hashlib.sha256(weights).hexdigest() if layers else None
    settings = header | {"versions": versions()} | record.model_dump()
    files: dict[Path, str | bytes] = {folder / WEIGHTS: weights} if layers else {}
    write_files(files | {folder / SETTINGS: json_text(settings)})


def general_folder(source: object) -> Path | None:
    """Return the folder of the general network that `source` names, if it names one.

    A user's policy folder of that name comes before the shipped ``general``.
    """
    folder = Path(str(source)).expanduser()
    if source is not None and os.path.isfile(folder / SETTINGS):  # noqa: PTH113 (any text)
        return None if isinstance(read_record(folder), _RoadRecord) else folder
    return config_folder("policies") / GENERAL if source == GENERAL else None


def load_general(folder: Path) -> list[Layer]:
    """Read the layers of a general network."""
    layers = _read_layers(folder, read_record(folder))
    memory = layers[-1].bias.size - 1
    _check_widths(folder, layers, *network_widths([], memory))
    return layers


def fits(folder: Path, task: Task) -> bool:
    """Whether the policy in `folder` was made for the road of `task`, and can act on it."""
    record = read_record(folder)
    return isinstance(record, _RoadRecord) and _mismatch(record, _describe(task)) is None


def with_fitted_model(folder: Path, task: Task) -> Task:
    """Return the task with the links that the policy was made on, if both are built alike."""
    stored = read_record(folder)
    records = stored.links if isinstance(stored, _RoadRecord) else []
    links = task.scenario.links
    if [record.id for record in records] != [link.id for link in links]:
        return task
    fitted = []
    for link, record in zip(links, records, strict=True):
        values: dict[str, Any] = {
            key: record.values.get(key) or None for key in (*_LINK_VALUES, *_FITTED_VALUES)
        }
        if not all(values[key] for key in _LINK_VALUES):
            return task
        values["capacity_drop"] = record.values.get("capacity_drop", link.capacity_drop)
        fitted.append(replace(link, **values))
        if not np.allclose(_built_values(fitted[-1]), _built_values(link), rtol=1e-9, atol=0):
            return task
    is_fitted = any(link.posted_speed for link in (*fitted, *links))
    return task.with_model(tuple(fitted)) if is_fitted and tuple(fitted) != links else task


def _built_values(link: Link) -> list[float]:
    built = link.as_built()
    return [built.length, built.free_flow_speed, built.capacity]


def add_to_training_record(folder: Path, **facts: Any) -> None:
    """Record more about how the policy in `folder` was made."""
    data = json.loads(read_text(folder / SETTINGS))
    data["training"] |= facts
    write_files({folder / SETTINGS: json_text(data)})


def load_policy(folder: Path, task: Task, make_base: Callable[[str], BasePolicy]) -> BasePolicy:
    """Read a policy folder, and refuse it if it does not fit `task`.

    The policy reads the observation that it was trained on, and its `task` says which.
    """
    trained = read_record(folder)
    if not isinstance(trained, _RoadRecord):
        layers = load_general(folder)
        meters = Meters(task)
        meters.warn_of_other_actuators()
        if "task" not in trained.training:
            meters.warn_of_weaknesses()
        return General(meters, layers)
    current = _describe(task)
    if mismatch := _mismatch(trained, current):
        if any("posted_speed" in link.values for link in trained.links):
            mismatch += ". It was made on a road that was fitted to a simulator, so use that file."
        raise InputError(
            f"the policy in {folder} was trained on {trained.scenario} and does not fit "
            f"{current.scenario} as given: {mismatch}"
        )
    for key, what in (("cost_name", "cost"), ("junctions", "junctions"), ("steps", "steps")):
        then, now = getattr(trained, key), getattr(current, key)
        if then != now:
            warnings.warn(
                f"The policy in {folder} was trained with {what} = {then}, and now meets {now}.",
                stacklevel=2,
            )
    if trained.weights_sha256 is None:
        return make_base(str(trained.base))
    task = task.with_interface(observation=trained.observation)
    layers = _read_layers(folder, trained)
    outputs = len(task.actions.names)
    inputs = len(task.observations.names) + (0 if trained.base is None else outputs)
    _check_widths(folder, layers, inputs, outputs)
    base = None if trained.base is None else adapt(make_base(trained.base), task)
    return Learned(task, layers, base)


def read_record(folder: Path) -> _Record:
    """Read and check a folder's policy.json."""
    path = folder / SETTINGS
    if not path.is_file():
        raise InputError(f"{folder} is not a policy folder: it has no {SETTINGS}")
    try:
        data = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    version = data.get("format") if isinstance(data, dict) else None
    if version not in READABLE_FORMATS:
        raise InputError(
            f"{path}: this version of ctm-gym reads format {GENERAL_FORMAT} and earlier ones, "
            f"not {version!r}"
        )
    with Document(data, str(path)).located_errors():
        record = (_Record if data.get("network") == GENERAL else _RoadRecord).model_validate(data)
    record.training = upgrade_training(record.training)
    return record


def _mismatch(trained: _RoadRecord, current: _RoadRecord) -> str | None:
    """Describe the first difference that changes what the network's inputs or outputs mean."""
    if len(trained.links) != len(current.links):
        return f"its road has {len(trained.links)} links, not {len(current.links)}"
    for then, now in zip(trained.links, current.links, strict=True):
        if then.id != now.id:
            return f"it expects link {then.id!r} in the place of {now.id!r}"
        if then.leads_to != now.leads_to:
            return f"its link {then.id!r} leads to {then.leads_to}, not {now.leads_to}"
        if then.diagram != now.diagram:
            return f"its link {then.id!r} has another diagram"
        for name, value in now.values.items():
            if not np.isclose(then.values.get(name, np.nan), value, rtol=1e-6, atol=0):
                return f"its link {then.id!r} has another {name}"
    return _operation_mismatch(trained, current)


def _operation_mismatch(trained: _RoadRecord, current: _RoadRecord) -> str | None:
    if not np.isclose(trained.time_step, current.time_step, rtol=1e-9, atol=0):
        return f"its time step is {trained.time_step:g} s, not {current.time_step:g} s"
    if trained.routing != current.routing:
        return f"it needs {trained.routing} routing (--routing {trained.routing})"
    if trained.steps_per_action != current.steps_per_action:
        seconds = trained.steps_per_action * trained.time_step
        return f"its control interval is {seconds:g} s (add @control_interval={seconds:g}s)"
    if list(trained.actuators.items()) != list(current.actuators.items()):
        return f"it has other actuators or ranges ({join_names(trained.actuators, 4)})"
    if trained.detectors != current.detectors:
        return f"it observes {join_names(trained.detectors or ['the whole state'], 4)}"
    return None


def _read_layers(folder: Path, record: _Record) -> list[Layer]:
    path = folder / WEIGHTS
    data = read_bytes(path)
    if hashlib.sha256(data).hexdigest() != record.weights_sha256:
        raise InputError(f"{path} is damaged, or is not the file that {SETTINGS} was saved with")
    try:
        tensors = safetensors.numpy.load(data)
        return [
            Layer(tensors[f"{index}.weight"], tensors[f"{index}.bias"])
            for index in range(max(len(tensors) // 2, 1))
        ]
    except (safetensors.SafetensorError, KeyError) as error:
        raise InputError(f"{path} holds no network: {error}") from None


def _check_widths(folder: Path, layers: list[Layer], inputs: int, outputs: int) -> None:
    width, are_joined = inputs, True
    for weight, bias in layers:
        are_joined &= bias.ndim == 1 and weight.shape == (bias.size, width)
        width = bias.size
    if not are_joined or width != outputs:
        raise InputError(
            f"{folder / WEIGHTS}: the layers do not lead from an observation to an action"
        )
