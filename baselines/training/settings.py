"""Training settings: the shipped defaults, with a user's changes on top."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from ctm_gym import InputError
from ctm_gym.errors import check_choice
from ctm_gym.files import PathLike
from ctm_gym.storage import Document, Section, config_folder, read_yaml

from ..policies.folder import general_folder, load_general

SettingsLike = PathLike | Mapping[str, Any]


class Settings(Section):
    """The keys that all algorithms have. The files in configs/training explain them."""

    model_config = ConfigDict(allow_inf_nan=False)

    algorithm: str
    base: str | None = None
    observation: Literal["plain", "centred"] = "centred"
    reward: Literal["cost", "refund"] = "refund"
    steps: PositiveInt
    num_envs: Annotated[int, Field(ge=1, le=2**20)]
    learning_rate: PositiveFloat
    validations: PositiveInt
    validation_episodes: PositiveInt


class GradientSettings(Settings):
    """The keys of gradient.yaml."""

    hidden_layers: list[PositiveInt]
    start_rate: PositiveFloat
    density_noise: Annotated[float, Field(ge=0, le=10)]
    density_bias: Annotated[float, Field(ge=0, le=10)]

    @model_validator(mode="after")
    def _check_errors(self) -> Self:
        if self.observation != "centred" and (self.density_noise or self.density_bias):
            raise InputError("density_noise and density_bias need the centred observation")
        return self


class GeneralSettings(Settings):
    """The keys of general.yaml."""

    algorithm: Literal["gradient"]
    observation: Literal["centred"] = "centred"
    roads: Annotated[int, Field(ge=1, le=2**24)]
    roads_per_update: PositiveInt
    delay: Annotated[int, Field(ge=0, le=100)]
    weight_decay: NonNegativeFloat
    hidden_layers: Annotated[list[PositiveInt], Field(min_length=1)]
    memory: PositiveInt
    noise: NonNegativeFloat
    queue_weight: Annotated[list[NonNegativeFloat], Field(min_length=2, max_length=2)]
    closing: NonNegativeFloat
    steepest_episode: PositiveFloat
    steepest_road: PositiveFloat
    validation_roads: PositiveInt


class NoisySettings(Settings):
    """The keys of the algorithms that explore by noise."""

    log_std: Annotated[float, Field(ge=-20, le=5)]


class EsSettings(NoisySettings):
    """The keys of es.yaml."""

    num_envs: Annotated[int, Field(ge=2, le=2**20, multiple_of=2)]
    hidden_units: PositiveInt


class Sb3Settings(NoisySettings):
    """The keys that PPO and SAC share."""

    imitation_episodes: NonNegativeInt
    batch_size: Annotated[int, Field(ge=2)]
    discount: Annotated[float, Field(gt=0, le=1)]
    reward_scale: PositiveFloat
    hidden_layers: list[PositiveInt]


class PpoSettings(Sb3Settings):
    """The keys of ppo.yaml."""

    epochs: PositiveInt
    gae_lambda: Annotated[float, Field(ge=0, le=1)]
    clip_range: PositiveFloat


class SacSettings(Sb3Settings):
    """The keys of sac.yaml."""

    buffer_size: PositiveInt
    gradient_steps: PositiveInt
    return_steps: PositiveInt
    entropy: PositiveFloat
    reach: PositiveFloat


ALGORITHMS: dict[str, type[Settings]] = {
    "ppo": PpoSettings,
    "sac": SacSettings,
    "es": EsSettings,
    "gradient": GradientSettings,
}


def load_settings(
    changes: SettingsLike | None,
    id_options: Mapping[str, Any] | None = None,
    on_freeways: bool = False,
    **overrides: object,
) -> Settings:
    """Apply `changes` to the algorithm's defaults, and then the `overrides` that are not None.

    `changes` is a shipped name, a YAML file or a mapping. An environment's id gives the observation
    and the reward that neither states.
    """
    folder = config_folder("training")
    if changes is None or isinstance(changes, Mapping):
        document = Document(changes or {}, "training settings")
    else:
        shipped = {path.stem: path for path in folder.glob("*.yaml")}
        document = read_yaml(shipped.get(str(changes), Path(changes)))
    if not isinstance(document.data, Mapping):
        raise InputError(f"{document.origin}: expected settings such as 'steps: 100000'")
    data = {
        **document.data,
        **{key: value for key, value in overrides.items() if value is not None},
    }
    has_general_base = general_folder(data.get("base")) is not None
    algorithm = data.get("algorithm", "gradient" if on_freeways or has_general_base else "ppo")
    check_choice("algorithm", algorithm, ALGORITHMS)
    if algorithm == "gradient" and data.get("base") is not None and not has_general_base:
        raise InputError(
            "the gradient algorithm takes no base but general or a folder of its kind, as a rule "
            "has no derivative"
        )
    kind, files = ALGORITHMS[algorithm], [algorithm]
    if on_freeways or has_general_base:
        if algorithm != "gradient":
            raise InputError(f"the general network learns by --algorithm gradient, not {algorithm}")
        kind = GeneralSettings
        files = ["general"] if on_freeways else ["general", "general-one-road"]
    elif id_options:
        data = {key: id_options[key] for key in ("observation", "reward")} | data
    defaults: dict[str, Any] = {}
    for name in files:
        defaults |= read_yaml(folder / f"{name}.yaml").data
    if base := general_folder(data.get("base")):
        *hidden_layers, outputs = (layer.bias.size for layer in load_general(base))
        for key, value in (("hidden_layers", hidden_layers), ("memory", outputs - 1)):
            if data.setdefault(key, value) != value:
                raise InputError(f"{key} must stay {value}, as in the base {data['base']}")
    with document.located_errors():
        return kind.model_validate(defaults | data)
