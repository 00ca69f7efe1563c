"""What a benchmark's results record about each of its policies."""

from typing import Any

from pydantic import BaseModel

from ctm_gym.task import Perturbation

UNTUNED_ADVICE = "For ramp meters, the policy general needs no tuning."


class EntrantRecord(BaseModel):
    """One entry of `entrants` in summary.json, which has only the fields that were set."""

    # What it may do and see.
    actuators: str
    control_interval: float
    observes: str
    observation: str | None = "plain"  # None for a user's function
    action: str = "absolute"
    action_levels: int | None = None
    terms_sha256: str  # equal for policies with the same authority and knowledge
    wrappers_get_true_info: bool = False

    # What it is, as far as that is known.
    settings: str | None = None  # a built-in policy, or a network's base, with all its settings
    weights_sha256: str | None = None
    plan_sha256: str | None = None  # of a table that it replays
    made_by: str | None = None
    task_is_recorded: bool = True
    untuned: bool = False
    tuned_under: dict[str, list[float]] | None = None
    made_in: str | None = None  # the simulator it was made in; "ctm" only when it plays in METANET
    sumo_episodes: int | None = None  # that went into making it
    has_fitted_model: bool = False

    # How it takes part.
    episodes: int | None = None  # if it plays only the first ones
    method: str | None = None

    def as_dict(self) -> dict[str, Any]:
        """Return the entry as JSON values."""
        return self.model_dump(exclude_unset=True)

    @property
    def training_perturbation(self) -> Perturbation | None:
        """The perturbation that it was tuned or trained under, if that is recorded."""
        return Perturbation.from_record(self.tuned_under) if self.tuned_under else None

    @property
    def is_uncontrolled(self) -> bool:
        """Whether it is no control, with no network on top."""
        return self.settings == "uncontrolled" and not self.weights_sha256

    @property
    def runs_mpc(self) -> bool:
        """Whether it is MPC, or a correction to it."""
        return (self.settings or "").startswith("mpc")
