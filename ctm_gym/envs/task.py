"""A task: a scenario with the options that make it a control problem."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError, check_choice, check_whole, listing
from ..model.cells import Cells, build_cells
from ..model.costs import COSTS, Cost, build_cost, cost_scale
from ..model.step import JUNCTIONS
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


@dataclass(frozen=True, eq=False)
class Task:
    """All that environments, optimiser and policies share. It holds no episode."""

    scenario: Scenario
    routing: str
    junctions: str
    cost_name: str
    perturbation: Perturbation
    cells: Cells
    cost: Cost
    reward_scale: float
    actions: ActionLayout
    observations: ObservationLayout

    @property
    def cost_unit(self) -> str:
        """The unit of the cost."""
        return COSTS[self.cost_name].unit

    def options(self) -> dict[str, str]:
        """The scenario's name and the options, as results record them."""
        return {
            "scenario": self.scenario.name,
            "routing": self.routing,
            "junctions": self.junctions,
            "cost_name": self.cost_name,
            "cost_unit": self.cost_unit,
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
    cost: str = "travel_time",
    perturbation: PerturbationLike | None = None,
) -> Task:
    """Check the options against the scenario, and prepare its arrays.

    A task that is already prepared passes through, with the options that it has.
    """
    if isinstance(scenario, Task):
        return scenario
    check_choice("routing", routing, ROUTINGS)
    check_choice("junction rule", junctions, JUNCTIONS)
    loaded = load_scenario(scenario)
    if routing == "controlled":
        _check_one_destination(loaded)
    cells = build_cells(loaded)
    weights = build_cost(cost, cells)
    link_ids = [link.id for link in loaded.links]
    return Task(
        scenario=loaded,
        routing=routing,
        junctions=junctions,
        cost_name=cost,
        perturbation=parse_perturbation(perturbation, loaded),
        cells=cells,
        cost=weights,
        reward_scale=cost_scale(weights, cells),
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
