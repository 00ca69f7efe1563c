"""Training settings: the shipped defaults, with a user's changes on top."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import ConfigDict, Field, PositiveFloat, PositiveInt

from ctm_gym import InputError
from ctm_gym.files import PathLike
from ctm_gym.scenario.documents import Document, Section, read_yaml
from ctm_gym.scenario.load import config_folder

SettingsLike = PathLike | Mapping[str, Any]


class Settings(Section):
    """The keys of configs/training/ppo.yaml, which explains them."""

    model_config = ConfigDict(allow_inf_nan=False)

    steps: PositiveInt
    num_envs: Annotated[int, Field(ge=1, le=2**20)]
    rollout_steps: Annotated[int, Field(ge=2)]
    batch_size: Annotated[int, Field(ge=2)]
    epochs: PositiveInt
    learning_rate: PositiveFloat
    discount: Annotated[float, Field(gt=0, le=1)]
    gae_lambda: Annotated[float, Field(ge=0, le=1)]
    clip_range: PositiveFloat
    log_std: Annotated[float, Field(ge=-20, le=5)]
    hidden_layers: list[PositiveInt]
    validations: PositiveInt
    validation_episodes: PositiveInt


def load_settings(changes: SettingsLike | None) -> Settings:
    """The defaults, with the keys of a YAML file or a mapping in their place."""
    defaults = read_yaml(config_folder("training") / "ppo.yaml")
    if changes is None or isinstance(changes, Mapping):
        document = Document(changes or {}, "training settings")
    else:
        document = read_yaml(Path(changes))
    if not isinstance(document.data, Mapping):
        raise InputError(f"{document.origin}: expected settings such as 'steps: 100000'")
    with document.located_errors():
        return Settings.model_validate({**defaults.data, **document.data})
