"""The result file of version 2, which holds every episode's cost and a checksum."""

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pydantic
from pydantic import Field

from ctm_gym import InputError
from ctm_gym.files import read_text
from ctm_gym.storage import Document

from .definition import VERSION, Definition

FORMAT = 1
RESULT = "result.json"
PROGRESS = "progress.json"
MODEL_FREE, MODEL_BASED = TRACKS = "model-free", "model-based"
_MAX_BYTES = 50_000_000
_Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class Elsewhere(pydantic.BaseModel):
    """The costs of some episodes that are not in the score, and those of no control."""

    costs: list[_Amount] = Field(min_length=1)
    uncontrolled: list[Annotated[_Amount, Field(gt=0)]]

    @pydantic.model_validator(mode="after")
    def _check_lengths(self) -> "Elsewhere":
        if len(self.costs) != len(self.uncontrolled):
            raise ValueError("there must be as many costs as costs of no control")
        return self

    @property
    def saving(self) -> float:
        """The mean share of no control's cost that is saved."""
        return float(1 - np.mean(np.divide(self.costs, self.uncontrolled)))


class Played(pydantic.BaseModel):
    """One run of a method on one task.

    Attributes:
        settings: a built-in policy with all its settings, if that is what played.
        steps, training_seconds: what training took, where that is known.
        playing_seconds: what the scored episodes took, with making the policy for each road.
        costs: for each level, in each episode.
        worst_ramp_wait, overflow_time: means over those episodes, in seconds and in minutes.
    """

    settings: str | None
    steps: pydantic.NonNegativeInt | None
    training_seconds: _Amount | None
    playing_seconds: _Amount
    costs: list[list[_Amount]]
    worst_ramp_wait: _Amount
    overflow_time: _Amount
    metanet: Elsewhere | None
    i80: Elsewhere | None


class Entry(pydantic.BaseModel):
    """A policy or a method, with each of its runs on each task."""

    name: str = Field(min_length=1, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")
    track: Literal["model-free", "model-based"]
    runs: list[dict[str, Played]] = Field(min_length=1)
    remarks: list[Annotated[str, Field(pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]]


class ResultFile(pydantic.BaseModel):
    """All but the checksum."""

    format: int = FORMAT
    suite: int = VERSION
    versions: dict[str, str]
    entries: list[Entry] = Field(min_length=1)


def sealed(content: pydantic.BaseModel) -> str:
    """Return the text of a file, whose checksum is over its values and not their layout."""
    data = content.model_dump()
    return json.dumps(data | {"sha256": _checksum(data)}, allow_nan=False) + "\n"


def unsealed(path: Path) -> Document:
    """Read a file that `sealed` made. Refuse one that is damaged or from another version."""
    try:
        data = json.loads(read_text(path, _MAX_BYTES))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is no result file: {error}") from None
    if not isinstance(data, dict) or not {"format", "suite"} <= data.keys():
        raise InputError(f"{path} is no result file of the suite")
    if data["suite"] != VERSION:
        raise InputError(
            f"{path} is from version {data['suite']!r} of the suite, whose scores cannot be "
            f"compared with those of version {VERSION}"
        )
    if data["format"] != FORMAT:
        raise InputError(f"{path} has format {data['format']!r}, and this ctm-gym reads {FORMAT}")
    if "scores" in data:
        raise InputError(f"{path} is a summary. Give the result.json that was written with it.")
    if data.pop("sha256", None) != _checksum(data):
        raise InputError(f"{path} is damaged or has been edited: its checksum does not match")
    return Document(data, str(path))


def read_results(path: Path, suite: Definition) -> ResultFile:
    """Read a result file, or the one in a folder."""
    if (path / PROGRESS).exists() and not (path / RESULT).exists():
        raise InputError(f"{path} holds an unfinished run. Its own command resumes it.")
    document = unsealed(path / RESULT if path.is_dir() else path)
    if "progress" in document.data:
        raise InputError(f"{path} is for resuming a run. Give the {RESULT} of the finished run.")
    with document.located_errors():
        results = ResultFile.model_validate(document.data)
    whole = {task: [suite.episodes] * 2 for task in suite.tasks}
    for entry in results.entries:
        for run in entry.runs:
            if {task: [*map(len, played.costs)] for task, played in run.items()} != whole:
                raise InputError(f"{path}: {entry.name} lacks some of the suite's episodes")
            is_over = any(each.steps is None or each.steps > suite.budget for each in run.values())
            if entry.track == MODEL_FREE and is_over:
                raise InputError(f"{path}: {entry.name} is over the model-free track's budget")
    return results


def _checksum(data: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(_as_floats(data), sort_keys=True).encode()).hexdigest()


def _as_floats(value: Any) -> Any:
    """Make 1 and 1.0 the same, as other programs rewrite one as the other."""
    if isinstance(value, dict):
        return {key: _as_floats(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_floats(item) for item in value]
    return float(value) if type(value) is int and abs(value) < 2**53 else value
