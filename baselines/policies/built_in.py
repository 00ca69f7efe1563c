"""The built-in policies, their settings, and the range that tuning searches for each."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple, Protocol

from ctm_gym import InputError
from ctm_gym.errors import check_choice, error_context
from ctm_gym.scenario import number
from ctm_gym.task import Action, Task

from .adapters import LastReadingHeld
from .interface import BasePolicy
from .joint import Joint
from .open_loop import OpenLoop, Uncontrolled

if TYPE_CHECKING:
    from ..planning.plan import Plan


class PolicyContext(Protocol):
    """What a built-in policy is made from."""

    task: Task

    def plan(self, supply_margin: float) -> "Plan":
        """Return the task's optimal plan."""

    def robust_plan(self, noise: float) -> Action:
        """Return the fixed plan that is best under the perturbation, with at least this noise."""


class Setting(NamedTuple):
    """A non-negative policy setting, and the range from `low` to `high` that tuning searches.

    A range that starts above zero is searched on a log scale.
    """

    start: float  # where tuning starts, and the default unless `defaults` overrides it
    low: float
    high: float
    maximum: float = float("inf")
    optional: bool = False  # whether a policy counts as tuned without it


class BuiltIn(NamedTuple):
    """How to make a policy from a `PolicyContext` and settings."""

    make: Callable[..., BasePolicy]
    settings: dict[str, Setting]


class ParsedPolicy(NamedTuple):
    """A built-in policy's name, and the settings that were typed after it."""

    name: str
    settings: dict[str, float]


def _replay(actions: str) -> BuiltIn:
    """Declare a policy that replays the optimal plan's attribute of this name."""

    def make(factory: PolicyContext, supply_margin: float) -> BasePolicy:
        return OpenLoop(factory.task, getattr(factory.plan(supply_margin), actions))

    return BuiltIn(make, {"supply_margin": Setting(0.0, 0.0, 0.2)})


def _rule(module: str, class_name: str, **settings: Setting) -> BuiltIn:
    """Declare a feedback policy, whose module is imported only when one is made."""

    def make(factory: PolicyContext, **values: float) -> BasePolicy:
        rule_class = getattr(import_module(f".{module}", __package__), class_name)
        rule: BasePolicy = rule_class(factory.task, **values)
        # MPC's estimator deals with dark detectors itself.
        holds_readings = factory.task.scenario.detectors is not None and module != "mpc"
        return LastReadingHeld(rule) if holds_readings else rule

    return BuiltIn(make, settings)


def _with_hero(other: str, prefix: str) -> BuiltIn:
    """Declare `hero` together with another rule, whose settings get a prefix."""
    hero, second = BUILT_IN["hero"], BUILT_IN[other]

    def make(factory: PolicyContext, **values: float) -> BasePolicy:
        others = {key: values.pop(prefix + key) for key in second.settings}
        return Joint(hero.make(factory, **values), second.make(factory, **others))

    prefixed = {prefix + key: setting for key, setting in second.settings.items()}
    return BuiltIn(make, hero.settings | prefixed)


_ALINEA = {
    "set_point": Setting(0.95, 0.6, 3.0),
    "gain": Setting(0.3, 0.01, 10.0),
    "reach": Setting(500, 100, 5000),
    "headroom": Setting(400, 10, 5000),
    "queue_limit": Setting(2.0, 0.5, 10.0),
    "relief": Setting(1.2, 0.8, 3.0, optional=True),
    "queue_time": Setting(90, 20, 900, optional=True),
    "arrival_time": Setting(180, 30, 1200, optional=True),
}
_PI_ALINEA = _ALINEA | {"proportional_gain": Setting(0.3, 0.005, 4.0)}

ROBUST = "open-loop-robust"
FIXED_IN_ADVANCE = ("uncontrolled", "open-loop", "open-loop-released", ROBUST)
BUILT_IN = {
    "uncontrolled": BuiltIn(lambda factory: Uncontrolled(factory.task), {}),
    "open-loop": _replay("actions"),
    "open-loop-released": _replay("released_actions"),
    ROBUST: BuiltIn(
        lambda factory, noise: OpenLoop(factory.task, factory.robust_plan(noise)),
        {"noise": Setting(0.0, 0.0, 0.5)},
    ),
    "alinea": _rule("metering", "Alinea", **_ALINEA),
    "pi-alinea": _rule("metering", "Alinea", **_PI_ALINEA),
    "adaptive-alinea": _rule(
        "metering",
        "AdaptiveAlinea",
        **_PI_ALINEA,
        adaptation=Setting(0.2, 0.01, 2.0),
        margin=Setting(0.03, 0.0, 0.3),
        onset=Setting(0.95, 0.6, 1.3),
    ),
    "mtfc": _rule(
        "speed_control",
        "Mtfc",
        set_point=Setting(0.8, 0.4, 2.0),
        gain=Setting(0.3, 0.01, 10.0),
        proportional_gain=Setting(0.3, 0.005, 4.0),
        headroom=Setting(400, 10, 5000),
        response=Setting(0.8, 0.1, 1.0, maximum=1.0),
    ),
    "hero": _rule(
        "metering",
        "Hero",
        **_PI_ALINEA,
        activation=Setting(0.3, 0.05, 10.0),
        helpers=Setting(3, 0, 8),
        share=Setting(1.0, 0.05, 2.0),
    ),
    "back-pressure": _rule(
        "back_pressure",
        "BackPressure",
        gain=Setting(10.0, 0.2, 300.0),
        reach=Setting(3000, 200, 10_000),
        load=Setting(0.1, 0.0, 2.0),
        bias=Setting(1.0, 0.0, 3.0),
        smoothing=Setting(0.0, 0.0, 0.9, maximum=1.0),
    ),
    "mpc": _rule(
        "mpc",
        "Mpc",
        horizon=Setting(900, 300, 1200),
        memory=Setting(500, 30, 1500),
        trust=Setting(0.5, 0.0, 1.0, maximum=1.0),
        incident_time=Setting(600, 120, 1200),
        delay_weight=Setting(1.0, 0.02, 20.0),
        set_point=Setting(0.9, 0.7, 1.2),
        queue_limit=Setting(2.0, 0.5, 20.0, optional=True),
        capacity_memory=Setting(1800, 200, 7200, optional=True),
        detector_gain=Setting(0.5, 0.1, 1.0, maximum=1.0, optional=True),
        latency=Setting(0.0, 0.0, 90.0, optional=True),
    ),
}
_JOINT = {"hero-mtfc": ("mtfc", "speed_"), "hero-back-pressure": ("back-pressure", "route_")}
BUILT_IN |= {name: _with_hero(*parts) for name, parts in _JOINT.items()}

DESCRIPTIONS = {
    "uncontrolled": "No control: every meter open, and no limit or advice.",
    "open-loop": "Replays the optimal plan for the forecast inflows.",
    "open-loop-released": "The same, with needless restrictions lifted.",
    ROBUST: "The fixed plan that is best on average.",
    "alinea": "Feedback metering toward a density near each merge.",
    "pi-alinea": "ALINEA with a proportional term.",
    "adaptive-alinea": "PI-ALINEA that estimates its own set point.",
    "hero": "PI-ALINEA with ramps that share their queues.",
    "mtfc": "Feedback speed limits upstream of a bottleneck.",
    "back-pressure": "Routing advice toward the less loaded way.",
    "hero-mtfc": "Meters by hero, and speed limits by mtfc.",
    "hero-back-pressure": "Meters by hero, and advice by back-pressure.",
    "mpc": "Model predictive control, which plans at each decision.",
}

# The defaults that differ from `Setting.start`. With a capacity drop, a meter keeps the density
# below critical; without one, a short queue keeps the bottleneck at capacity.
_WITH_CAPACITY_DROP = {
    "set_point": 0.9,
    "gain": 1.0,
    "proportional_gain": 0.7,
    "queue_limit": 4.0,
    "reach": 200,
    "delay_weight": 5.0,  # with less, MPC plans a mainline queue when the ramps are full
}
_WITHOUT_CAPACITY_DROP = {"set_point": 1.15, "proportional_gain": 0.1, "reach": 200}
_NO_QUEUE_LIMIT = 1000.0  # times a ramp's storage, which no queue reaches
_ROUTING = {"load": 0.3, "bias": 0.3, "smoothing": 0.7}

_FAR = 3  # a setting that is outside its range by this factor draws a warning
_TIMES = ("queue_time", "arrival_time", "horizon", "memory", "incident_time", "capacity_memory")
_UNITS = dict.fromkeys((*_TIMES, "latency"), "seconds") | {
    "set_point": "times the critical density",
    "reach": "metres",
    "headroom": "veh/h",
    "queue_limit": "times a ramp's storage",
    "activation": "times a ramp's storage",
}


def defaults(name: str, task: Task) -> dict[str, float]:
    """Return a policy's settings on a road for which it was not tuned."""
    if name in _JOINT:
        other, prefix = _JOINT[name]
        prefixed = {prefix + key: value for key, value in defaults(other, task).items()}
        return defaults("hero", task) | prefixed
    meters = _WITH_CAPACITY_DROP if task.cells.road.drop.any() else _WITHOUT_CAPACITY_DROP
    overrides = {"back-pressure": _ROUTING, "mtfc": {}}.get(name, meters)
    overrides = overrides | {"relief": 1.0, "queue_time": 0.0, "arrival_time": 0.0}
    if name == "mpc":
        # If waiting is free, as under `distance`, moving vehicles sooner looks like a gain within
        # MPC's horizon, but is not worth a penalty. Otherwise its program weighs the two itself.
        weights = task.objective.weights
        charges_waiting = (weights.volume + weights.squared_volume).any()
        only_overflow_costs = weights.overflow.any() and not charges_waiting
        overrides["queue_limit"] = 0.9 if only_overflow_costs else _NO_QUEUE_LIMIT
        scenario_latency = task.perturbed(None).perturbation.latency
        overrides["latency"] = sum(scenario_latency) / 2
    return {
        key: overrides.get(key, setting.start) for key, setting in BUILT_IN[name].settings.items()
    }


def built_in(source: object) -> ParsedPolicy | None:
    """Parse a text such as ``alinea@gain=0.3`` into a name and settings; None if not built in."""
    if not isinstance(source, str):
        return None
    name, *changes = source.split("@")
    if name not in BUILT_IN:
        return None
    known = BUILT_IN[name].settings
    settings = {}
    for change in changes:
        key, _, value = change.partition("=")
        if not known:
            raise InputError(f"the policy {name} has no settings")
        check_choice(f"setting of {name}", key, known)
        with error_context(f"{key} of {name}"):
            settings[key] = number(value)
        if not 0 <= settings[key] <= known[key].maximum:
            raise InputError(
                f"{key} of {name} must be from 0 to {known[key].maximum:g}, not {value}"
            )
    return ParsedPolicy(name, settings)


def doubtful_settings(source: object) -> list[str]:
    """Say which settings of a built-in policy lie so far out that their unit may be mistaken."""
    name, settings = built_in(source) or ("", {})
    doubts = []
    for key, value in settings.items():
        setting = BUILT_IN[name].settings[key]
        is_switched_off = value == 0 or (key == "queue_limit" and value >= _NO_QUEUE_LIMIT)
        if is_switched_off or setting.low / _FAR <= value <= setting.high * _FAR:
            continue
        unit = f" {_UNITS[key]}" if key in _UNITS else ""
        doubts.append(
            f"{name}@{key}={value:g} is far outside that setting's usual range, "
            f"{setting.low:g} to {setting.high:g}{unit}. Check its unit."
        )
    return doubts


def is_robust(source: object) -> bool:
    """Whether `source` names the one policy that is made anew for each perturbation."""
    return isinstance(source, str) and source.partition("@")[0] == ROBUST


def policy_text(name: str, settings: dict[str, float]) -> str:
    """Format a name and settings as the text that `built_in` parses."""
    return name + "".join(f"@{key}={value:.15g}" for key, value in settings.items())
