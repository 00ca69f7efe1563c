"""The scenario file's JSON Schema, for editors. Loading checks far more than it can express."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from ..scenario.diagrams import SHAPES
from .schema import FORMAT, METANET_QUANTITIES, ScenarioFile

_QUANTITY = {
    "type": "string",
    "pattern": r"\d\s*[A-Za-z]",
    "description": "A number with its unit.",
}
_NUMBER = {"type": ["number", "string"]}
_QUANTITIES = (
    *("time_step", "duration", "control_interval", "every", "start", "end", "capacity"),
    *("length", "free_flow_speed", "wave_speed", "lane_capacity", "lane_jam_density"),
    *("min_rate", "max_rate", "min_speed", "posted_speed", "design_lane_capacity"),
    *METANET_QUANTITIES,
)


class _InputSchemaGenerator(GenerateJsonSchema):
    """Describes values as users type them, whereas the models describe the parsed values."""

    def str_schema(self, schema: Any) -> dict[str, Any]:
        return {"type": ["string", "number", "boolean"]}  # an editor may read an id as any of these

    def float_schema(self, schema: Any) -> dict[str, Any]:
        return dict(_NUMBER)

    def nullable_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def json_schema() -> dict[str, Any]:
    """The schema, in draft 2020-12."""
    whole = ScenarioFile.model_json_schema(schema_generator=_InputSchemaGenerator)
    sections, top = whole["$defs"], whole["properties"]
    for section in (whole, *sections.values()):
        keys = section["properties"]
        keys |= {key: _QUANTITY for key in _QUANTITIES if key in keys}
        if "diagram" in keys:
            points = {"type": "array", "items": {"type": "array", "items": _QUANTITY}}
            keys["diagram"] = {"anyOf": [{"enum": list(SHAPES)}, points]}
        if "column" in keys:
            keys["start"] = {"type": ["string", "number"], "description": "A time of day."}
    incidents = sections["IncidentsEntry"]["properties"]
    for key, kind in (("loss", _NUMBER), ("duration", _QUANTITY)):
        incidents[key] = {"anyOf": [kind, {"type": "array", "items": kind}]}
    for series, constant in (
        (top["inflows"], _QUANTITY),
        (top["inflow_factors"], _NUMBER),
        (top["turning_ratios"]["additionalProperties"], _NUMBER),
    ):
        series["additionalProperties"] = {"anyOf": [constant, series["additionalProperties"]]}
    for key in ("actuators", "detectors"):
        top[key] = {"anyOf": [{"const": "all"}, top[key]]}
    top["format"] = {"enum": [FORMAT, str(FORMAT)]}
    return {"$schema": _InputSchemaGenerator.schema_dialect, **whole, "title": "ctm-gym scenario"}
