"""The choice of what moves the traffic. A simulator's code is loaded only when it is chosen."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .errors import InputError, check_choice
from .task.simulator import Simulator
from .task.task import Task

SIMULATORS = ("ctm", "metanet", "sumo")

Drivers = str | Mapping[str, str | float]
SimulatorLike = str | Simulator


def choose_simulator(
    simulator: SimulatorLike, drivers: Drivers | None = None, sumo_step: str | None = None
) -> Simulator | None:
    """Check a user's choice. Return None for the Cell Transmission Model."""
    if not isinstance(simulator, str) and hasattr(simulator, "mover"):
        return simulator
    check_choice("simulator", simulator, SIMULATORS)
    if simulator == "sumo":
        from .sumo.simulator import SumoSimulator

        return SumoSimulator.choose(drivers, sumo_step)
    if drivers is not None or sumo_step is not None:
        raise InputError("the drivers and the SUMO step are settings of the simulator 'sumo'")
    if simulator == "metanet":
        from .metanet.simulator import Metanet

        return Metanet()
    return None


def in_simulator(
    task: Task,
    simulator: SimulatorLike | None,
    drivers: Drivers | None = None,
    sumo_step: str | None = None,
) -> Task:
    """Return the task in the chosen simulator, if that can run it. ``"ctm"`` leaves it as it is."""
    chosen = choose_simulator(simulator or "ctm", drivers, sumo_step)
    if chosen is None:
        return task
    chosen.check(task)
    return replace(task, simulator=chosen)


def simulator_record(task: Task) -> dict[str, Any]:
    """Return what results record of the task's simulator."""
    return task.simulator.record() if task.simulator else {"name": "ctm"}


def describe_simulator(record: Mapping[str, Any]) -> str:
    """Put the record of another simulator into words."""
    if record["name"] != "sumo":
        return str(record["name"]).upper()
    from .sumo.settings import describe_sumo

    return describe_sumo(record)
