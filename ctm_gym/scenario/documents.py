"""Read YAML as plain text values, and report each fault with its file, line and place."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pydantic
import yaml

from ..errors import InputError, Place, PlacedError, suggestion
from ..files import read_text

MAX_VALUES = 5_000_000
MAX_DEPTH = 32
_MOST_FAULTS = 5

_EXPECTED = {
    "dict_type": "expected keys with values",
    "model_type": "expected keys with values",
    "list_type": "expected a list",
    "string_type": "expected a name",
    "string_too_short": "this must not be empty",
    "too_short": "this must not be empty",
}


class Section(pydantic.BaseModel):
    """A part of a document, in which an unknown key is an error with a suggestion."""

    model_config = pydantic.ConfigDict(frozen=True, coerce_numbers_to_str=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            known = [info.alias or name for name, info in cls.model_fields.items()]
            for key in data:
                if key not in known:
                    raise PlacedError(f"unknown key {key!r}. {suggestion(key, known)}", (key,))
        return data


@dataclass(frozen=True)
class Document:
    """Nested lists, mappings and text, with where they came from."""

    data: Any
    origin: str
    lines: Mapping[Place, int] = field(default_factory=dict)

    @contextmanager
    def located_errors(self) -> Iterator[None]:
        """Turn faults found inside the block into one error that says where they are."""
        try:
            yield
        except PlacedError as error:
            raise InputError(self._locate(error.place, str(error))) from None
        except pydantic.ValidationError as error:
            faults = [self._locate(*_reword(fault)) for fault in error.errors()]
            if len(faults) > _MOST_FAULTS:
                faults[_MOST_FAULTS:] = [f"and {len(faults) - _MOST_FAULTS} more"]
            raise InputError("\n".join(faults)) from None

    def _locate(self, place: Place, problem: str) -> str:
        known = (place[:end] for end in range(len(place), 0, -1) if place[:end] in self.lines)
        line = next((f", line {self.lines[part]}" for part in known), "")
        path, inside = "", self.data
        for key in place:
            if isinstance(inside, list) and isinstance(key, int):
                inside = inside[key]
                path += f"[{inside.get('id', key) if isinstance(inside, Mapping) else key}]"
            else:
                inside = inside.get(key) if isinstance(inside, Mapping) else None
                path += f".{key}" if path else str(key)
        return f"{self.origin}{line}: {path + ': ' if path else ''}{problem}"


def _reword(fault: Mapping[str, Any]) -> tuple[Place, str]:
    place, cause = tuple(fault["loc"]), fault.get("ctx", {}).get("error")
    if cause is not None:
        return place + getattr(cause, "place", ()), str(cause)
    if fault["type"] == "missing":
        return place[:-1], f"the key {place[-1]!r} is missing"
    return place, _EXPECTED.get(fault["type"], fault["msg"])


def read_yaml(path: Path) -> Document:
    """Read a YAML file with every scalar as text, so that ids like `no` and `010` stay as typed."""
    text = read_text(path)
    try:
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = ", ".join(filter(None, (error.context, error.problem)))
        raise InputError(f"{path}{line}: not valid YAML: {cause}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError(f"{path}: nested more than {MAX_DEPTH} deep") from None
    if root is None:
        raise InputError(f"{path}: the file is empty")
    reader = _NodeReader(path)
    return Document(reader.read(root, ()), str(path), reader.lines)


class _NodeReader:
    """Unfolds YAML nodes into plain data, within limits that aliases cannot get around."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[Place, int] = {}
        self.count = 0

    def fault(self, node: yaml.Node, problem: str) -> InputError:
        return InputError(f"{self.path}, line {node.start_mark.line + 1}: {problem}")

    def read(self, node: yaml.Node, place: Place, depth: int = 0) -> Any:
        self.count += 1
        if self.count > MAX_VALUES or depth > MAX_DEPTH:
            raise self.fault(node, f"more than {MAX_VALUES:,} values or {MAX_DEPTH} levels")
        self.lines.setdefault(place, node.start_mark.line + 1)
        if isinstance(node, yaml.MappingNode):
            return self.read_mapping(node, place, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.read(item, (*place, k), depth + 1) for k, item in enumerate(node.value)]
        return node.value.strip()

    def read_mapping(self, node: yaml.MappingNode, place: Place, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for key_node, value in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise self.fault(key_node, "a key must be a plain name")
            key = key_node.value.strip()
            if key in own:
                first = self.lines[*place, key]
                raise self.fault(key_node, f"the key {key!r} is already given on line {first}")
            self.lines[*place, key] = key_node.start_mark.line + 1
            own[key] = self.read(value, (*place, key), depth)
        inherited = own.pop("<<", [])
        for parent in inherited if isinstance(inherited, list) else [inherited]:
            if not isinstance(parent, dict):
                raise self.fault(node, "'<<' must refer to keys with values")
            own = parent | own
        return own
