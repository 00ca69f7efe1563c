"""A task: a scenario with the options that make it a control problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, check_choice, check_whole, join_names
from ..model.cells import Cells, Indices, Road, build_cells
from ..model.costs import Objective, build_objective
from ..model.junctions import JunctionRule, parse_junctions
from ..scenario.links import Link
from ..scenario.network import Scenario
from ..scenario.operation import Junction
from ..scenario.perturbation import NOMINAL, Perturbation, PerturbationLike, parse_perturbation
from ..scenario.series import Floats, Series
from ..storage.ids import arguments_of
from ..storage.loading import ScenarioLike, load_scenario, with_operation
from .actions import Action, ActionLayout, ActuatorMap, ControlRange
from .disturbances import DERIVED_SEEDS, Disturbances, Draws, Seeds, begin, unroll
from .interface import AgentInterface
from .observations import ObservationLayout
from .options import DEFAULTS, OPERATION_KEYS, ROUTINGS
from .refereeing import referee
from .rewards import refund_scale
from .sensors import Sensors
from .simulator import Simulator
from .variation import Variation


class Conditions(NamedTuple):
    """The initial state, inflows and capacities of one episode, in vehicles and steps."""

    initial: Floats  # (N,)
    inflow: Floats  # (T, S)
    capacity: Floats  # (T, L)

    def added(self, road: Road) -> Floats:
        """The vehicles from outside that each step finds in each cell, shape (T, N)."""
        added = np.zeros((len(self.inflow), len(self.initial)))
        added[0] = self.initial
        added[1:, road.sources] = self.inflow[:-1]
        return added


@dataclass(frozen=True, eq=False)
class Task:
    """All that environments, optimiser and policies share. It holds no episode.

    If it was named by an environment's id, `id_options` holds what that id stands for. With a
    `simulator`, its episodes run in that, and not in the Cell Transmission Model.
    """

    scenario: Scenario
    routing: str
    junctions: JunctionRule
    perturbation: Perturbation
    cells: Cells
    objective: Objective
    actions: ActionLayout
    interface: AgentInterface
    id_options: Mapping[str, Any] = field(default_factory=dict)
    simulator: Simulator | None = None

    @cached_property
    def observations(self) -> ObservationLayout:
        """The entries of the observation; under a user's function, those of the plain one."""
        form = self.interface.observation
        return ObservationLayout(self.scenario, self.cells, "custom" if callable(form) else form)

    @property
    def actuator_map(self) -> ActuatorMap:
        """What the entries of an action drive."""
        return self.actions._actuator_map

    @property
    def sensors(self) -> Sensors:
        """Where the detectors are, and how their readings are scaled."""
        return self.observations._sensors

    @cached_property
    def steps_per_action(self) -> int:
        """The model steps for which an action holds; the last action may have fewer."""
        return self.scenario.steps_per_action

    @property
    def decisions(self) -> int:
        """The actions in an episode."""
        return math.ceil(self.cells.steps / self.steps_per_action)

    @cached_property
    def reward_scale(self) -> float:
        """What costs are divided by to give rewards."""
        if self.interface.reward == "refund":
            return refund_scale(self.objective, self.cells, self.steps_per_action)
        return self.objective.scale * self.steps_per_action

    @property
    def is_microscopic(self) -> bool:
        """Whether it runs in a simulator of single vehicles, which is slow and random."""
        return self.simulator is not None and self.simulator.is_microscopic

    @property
    def has_independent_turns(self) -> bool:
        """Whether a diverge can send along its turns in other ratios than any action sets."""
        road = self.cells.road
        diverging = np.diff(road.first_turn)[road.turn_from] > 1
        return bool(self.junctions.fifo < 1 and (self.actuator_map.compliance[diverging] < 1).any())

    @property
    def operating_limits(self) -> list[str]:
        """The limits of the road's operation that the relaxation ignores."""
        limits = {
            "limited actuators": self.scenario.actuators is not None,
            "held actions": self.steps_per_action > 1,
            "capacity drop": self.cells.road.drop.any(),
        }
        return [name for name, applies in limits.items() if applies]

    @property
    def lower_bound_reasons(self) -> list[str]:
        """The reasons for which the hindsight optimum is only a lower bound."""
        diverges = ["diverges that are not FIFO"] if self.has_independent_turns else []
        return self.operating_limits + diverges

    @property
    def optimum_is_reachable(self) -> bool:
        """Whether some policy reaches the hindsight optimum, which otherwise is a lower bound."""
        return not self.lower_bound_reasons

    def controls(self, action: ArrayLike, step: int) -> tuple[Floats, Floats]:
        """The model's α (N,) and turning ratios (E,) under an action."""
        return self.actions._controls(self.actuator_map, action, step)

    @property
    def setting_range(self) -> ControlRange:
        """Each actuator's range (A,) in veh/h or km/h."""
        return self.actions._nominal_range

    def settings_at(self, steps: Indices) -> ControlRange:
        """Those ranges (M, A) at some steps, as a meter's moves with its ramp's capacity."""
        return self.actions._setting_range(np.array([*map(self.cells.capacity.at, steps)]))

    def check_actions(self, actions: ArrayLike, batch: int | None) -> Action:
        """Return one action, or a `batch` of them, as float32 rows. Refuse anything else."""
        return self.actions._checked(actions, batch)

    @property
    def cost_label(self) -> str:
        """What tables call the cost, which includes any penalty for overflowing a ramp."""
        penalty = " + overflow penalty" if self.objective.weights.overflow.any() else ""
        return self.objective.name + penalty

    def options(self) -> dict[str, str]:
        """The scenario's name and the options, as results record them."""
        return {
            "scenario": self.scenario.name,
            "routing": self.routing,
            "junctions": self.junctions.name,
            "cost_name": self.objective.name,
            "cost_label": self.cost_label,
            "cost_unit": self.objective.unit,
        }

    def perturbed(self, settings: PerturbationLike | None) -> "Task":
        """The same task under another perturbation, on top of the scenario's."""
        return replace(self, perturbation=parse_perturbation(settings, self.scenario))

    def perturbed_or_default(self, settings: PerturbationLike | None) -> "Task":
        """The same task under `settings`, or if there are none, under those of its id."""
        return self.perturbed(settings or self.id_options.get("perturbation"))

    def nominal(self) -> "Task":
        """The same task with no perturbation, not even the scenario's, and no inflow factors."""
        return self.perturbed(NOMINAL).forecast()

    def forecast(self) -> "Task":
        """The same task without its inflow factors, which no plan or policy may foresee."""
        return self.with_inflow_factors({})

    @cached_property
    def inflow_factors(self) -> dict[str, Series]:
        """What multiplies the inflow of each source that has such a factor."""
        return {link.id: link.inflow_factor for link in self.scenario.links if link.inflow_factor}

    def with_inflow_factors(self, factors: Mapping[str, Series]) -> "Task":
        """The same task with these factors, by source, in place of any that it has."""
        if factors == self.inflow_factors:
            return self
        links = (replace(link, inflow_factor=factors.get(link.id)) for link in self.scenario.links)
        return replace(self, scenario=replace(self.scenario, links=tuple(links)))

    def with_operation(self, **keys: object) -> "Task":
        """The same task with other `actuators`, `control_interval` or `detectors`."""
        scenario = with_operation(self.scenario, **keys)
        if scenario is self.scenario:
            return self
        actions = _actions(scenario, self.cells, self.routing)
        return replace(self, scenario=scenario, actions=actions)

    def with_interface(self, **changes: Any) -> "Task":
        """The same task with other fields of `AgentInterface`."""
        if "observation" in changes:
            changes.setdefault("observation_bounds", None)
        return replace(self, interface=replace(self.interface, **changes))

    def standard(self) -> "Task":
        """The same task with the plain observation, the cost reward and the standard action."""
        return replace(self, interface=AgentInterface())

    def for_training(self) -> "Task":
        """The same task, with the training days in place of any for evaluation."""
        first, end = map(int, self.perturbation.day)
        if all(day.use == "training" for day in self.scenario.days[first:end]):
            return self
        days = parse_perturbation({"day": "training"}, self.scenario).day
        return replace(self, perturbation=replace(self.perturbation, day=days))

    def disturbances(self) -> Disturbances:
        """The distributions from which episodes draw their disturbances."""
        return self._disturbances

    @cached_property
    def _disturbances(self) -> Disturbances:
        cells = self._multiplied_by_factors(self.cells)
        days = [self._multiplied_by_factors(day) for day in self._days]
        return Disturbances.of(cells, self.perturbation, self.scenario, days)

    @cached_property
    def _days(self) -> list[Cells]:
        """The cells of each day that episodes draw from."""
        first, end = map(int, self.perturbation.day)
        days = [day.applied(self.scenario.links) for day in self.scenario.days[first:end]]
        return [build_cells(self.scenario.with_links(links)) for links in days]

    def _multiplied_by_factors(self, cells: Cells) -> Cells:
        links = self.scenario.links
        if not self.inflow_factors:
            return cells
        inflow = cells.inflow.copy()
        for column, link in enumerate(cells.road.link[cells.road.sources]):
            if factor := links[link].inflow_factor:
                inflow[:, column] *= factor.per_step(cells.time_step, cells.steps)
        return replace(cells, inflow=inflow)

    @cached_property
    def variation(self) -> Variation:
        """What draws each episode's road."""
        return Variation(self.scenario, self.cells, self.objective, self.perturbation, self._days)

    def realised(self, seed: int) -> "Task":
        """The task on the road that the episode of `seed` really has. No policy may use it."""
        if not self.variation.is_active:
            return self
        return self.with_links(self.variation.links(int(as_seeds([seed])[0])))

    def with_links(self, links: tuple[Link, ...]) -> "Task":
        """The unperturbed task with other values on its links, which keep their cells."""
        task = self.perturbed(NOMINAL)._with_scenario(self.scenario.with_links(links))
        if self.objective.custom is not None:
            return task
        outflow = build_objective(self.objective.name, task.cells).weights.outflow
        weights = self.objective.weights._replace(outflow=outflow)
        return replace(task, objective=self.objective._replace(weights=weights))

    def with_model(self, links: tuple[Link, ...]) -> "Task":
        """The same task with fitted values on its links. The cells and the perturbation stay."""
        return self._with_scenario(replace(self.scenario, links=links))

    def as_built(self) -> "Task":
        """The same task without any values that were fitted to a simulator."""
        links = tuple(link.as_built() for link in self.scenario.links)
        return self if links == self.scenario.links else self.with_model(links)

    def in_model(self) -> "Task":
        """The same task in the Cell Transmission Model, which is all that plans and rules know."""
        return replace(self, simulator=None) if self.simulator else self

    def _with_scenario(self, scenario: Scenario) -> "Task":
        cells = build_cells(scenario, like=self.cells)
        actions = ActionLayout(scenario, cells, self.routing == "controlled")
        return replace(self, scenario=scenario, cells=cells, actions=actions)

    def conditions(self, seed: int) -> Conditions:
        """Draw the whole episode of `seed`. This shows the future, so no policy may use it."""
        seeds = as_seeds([seed])
        referee().on_episodes(self, seeds)
        disturbances = self.disturbances()
        hidden = self.variation.draw(seeds).capacity_factor
        draws = Draws.empty(disturbances, 1)._replace(capacity_factor=hidden)
        initial = np.empty((self.cells.count, 1))
        inflow = np.empty_like(self.cells.inflow)
        capacity = np.empty((self.cells.steps, len(draws.capacity)))
        begin(disturbances, seeds, draws, initial)
        unroll(disturbances, draws, inflow, capacity)
        return Conditions(initial[:, 0], inflow, capacity)


def as_seeds(seeds: list[int]) -> Seeds:
    """Check users' seeds, and fold those beyond 63 bits."""
    folded = [check_whole("a seed", seed, 0) % (2 * DERIVED_SEEDS) for seed in seeds]
    return np.array(folded, dtype=np.int64)


def build_task(scenario: ScenarioLike | Task, **options: Any) -> Task:
    """Check the `TaskOptions` against the scenario, and prepare its arrays.

    A task that is already prepared passes through, with the options that it has.
    """
    if "simulator" in options:
        raise InputError(
            "this works in the Cell Transmission Model alone. The environments, simulate, "
            "benchmark, tune, train and calibrate take a simulator."
        )
    for name in options:
        check_choice("argument", name, DEFAULTS)
    if isinstance(scenario, Task):
        return scenario
    id_options = arguments_of(scenario)
    options = DEFAULTS | id_options | options
    for name in id_options.keys() - {"perturbation"}:  # for which None means none, and not unset
        options[name] = options[name] or id_options[name]
    stated = load_scenario(scenario)
    operated = with_operation(stated, **{name: options[name] for name in OPERATION_KEYS})
    routing = options["routing"]
    if routing is None:
        # With an actuator on every cell, the scenario's list still decides the routing.
        is_routable = _names_junctions(stated if operated.actuators is None else operated)
        routing = "controlled" if is_routable else "fixed"
    check_choice("routing", routing, ROUTINGS)
    forms = {form.name: options[form.name] for form in fields(AgentInterface)}
    interface = AgentInterface(**{name: form for name, form in forms.items() if form is not None})
    cells = build_cells(operated)
    return Task(
        scenario=operated,
        routing=routing,
        junctions=parse_junctions(options["junctions"]),
        perturbation=parse_perturbation(options["perturbation"], operated),
        cells=cells,
        objective=build_objective(options["cost"], cells),
        actions=_actions(operated, cells, routing),
        interface=interface,
        id_options=id_options,
    )


def _names_junctions(scenario: Scenario) -> bool:
    return any(isinstance(actuator, Junction) for actuator in scenario.actuators or ())


def _actions(scenario: Scenario, cells: Cells, routing: str) -> ActionLayout:
    if routing == "controlled" and not _names_junctions(scenario):
        _check_one_destination(scenario)
    return ActionLayout(scenario, cells, controlled=routing == "controlled")


def _check_one_destination(scenario: Scenario) -> None:
    exits = [link for link in scenario.links if not scenario.downstream(link)]
    if len({link.to_node for link in exits}) > 1:
        raise InputError(
            f"controlled routing needs one destination, but {scenario.name} has exits to several "
            f"({join_names(f'{link.id} to {link.to_node}' for link in exits)}). The best routing "
            "would send everyone to the nearest exit, wherever they meant to go. "
            "Use fixed routing, or name the routable junctions under the scenario's actuators."
        )
