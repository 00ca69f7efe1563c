"""A task: a scenario with the options that make it a control problem."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError, check_choice, check_whole, listing
from ..model.cells import Cells, Road, build_cells
from ..model.costs import CostLike, Objective, build_objective
from ..model.junctions import JunctionRule, parse_junctions
from ..scenario.load import ScenarioLike, load_scenario
from ..scenario.network import Scenario
from ..scenario.series import Floats
from .actions import ActionLayout
from .draws import DERIVED_SEEDS, Draws, Seeds
from .observations import ObservationLayout
from .perturbation import Perturbation, PerturbationLike, parse_perturbation

ROUTINGS = ("fixed", "controlled")


class Conditions(NamedTuple):
    """All that one episode meets, in vehicles and steps."""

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
    """All that environments, optimiser and policies share. It holds no episode."""

    scenario: Scenario
    routing: str
    junctions: JunctionRule
    perturbation: Perturbation
    cells: Cells
    objective: Objective
    actions: ActionLayout
    observations: ObservationLayout

    @property
    def optimum_is_reachable(self) -> bool:
        """Whether some policy reaches the hindsight optimum, which otherwise is a lower bound."""
        no_diverge = np.diff(self.cells.road.first_turn).max() < 2
        return bool(self.routing == "controlled" or self.junctions.fifo == 1 or no_diverge)

    def options(self) -> dict[str, str]:
        """The scenario's name and the options, as results record them."""
        return {
            "scenario": self.scenario.name,
            "routing": self.routing,
            "junctions": self.junctions.name,
            "cost_name": self.objective.name,
            "cost_unit": self.objective.unit,
        }

    def perturbed(self, settings: PerturbationLike | None) -> "Task":
        """The same task under another perturbation."""
        return replace(self, perturbation=parse_perturbation(settings, self.scenario))

    def conditions(self, seed: int) -> Conditions:
        """What the episode of `seed` meets, future included: for hindsight, not for policies."""
        cells = self.cells
        draws = Draws(cells, self.perturbation, 1)
        initial = np.empty((cells.count, 1))
        inflow = np.empty_like(cells.inflow)
        capacity = np.empty((cells.steps, len(draws.capacity)))
        draws.begin(as_seeds([seed]), initial)
        for step in range(cells.steps):
            draws.draw_inflow(step)
            draws.draw_capacity(step)
            inflow[step], capacity[step] = draws.inflow[:, 0], draws.capacity[:, 0]
        return Conditions(initial[:, 0], inflow, capacity)


def as_seeds(seeds: list[int]) -> Seeds:
    """Check users' seeds, and fold those beyond 63 bits."""
    folded = [check_whole("a seed", seed, 0) % (2 * DERIVED_SEEDS) for seed in seeds]
    return np.array(folded, dtype=np.int64)


def build_task(
    scenario: ScenarioLike | Task,
    routing: str = "fixed",
    junctions: str = "fifo",
    cost: CostLike = "travel_time",
    perturbation: PerturbationLike | None = None,
) -> Task:
    """Check the options against the scenario, and prepare its arrays.

    A task that is already prepared passes through, with the options that it has.
    """
    if isinstance(scenario, Task):
        return scenario
    check_choice("routing", routing, ROUTINGS)
    loaded = load_scenario(scenario)
    if routing == "controlled":
        _check_one_destination(loaded)
    cells = build_cells(loaded)
    link_ids = [link.id for link in loaded.links]
    return Task(
        scenario=loaded,
        routing=routing,
        junctions=parse_junctions(junctions),
        perturbation=parse_perturbation(perturbation, loaded),
        cells=cells,
        objective=build_objective(cost, cells),
        actions=ActionLayout(cells, link_ids, controlled=routing == "controlled"),
        observations=ObservationLayout(cells, link_ids),
    )


def _check_one_destination(scenario: Scenario) -> None:
    exits = [link for link in scenario.links if not scenario.downstream(link)]
    if len({link.to_node for link in exits}) > 1:
        raise InputError(
            f"controlled routing needs one destination, but {scenario.name} has exits to several "
            f"({listing(f'{link.id} to {link.to_node}' for link in exits)}). The best routing "
            "would send everyone to the nearest exit, wherever they meant to go. "
            "Use fixed routing."
        )
