"""Run episodes in SUMO: set its signals, speed limits and routes, and count its vehicles."""

import os
import shutil
import tempfile
import warnings
import weakref
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from ..errors import InputError, join_names
from ..model.cells import Indices
from ..scenario.operation import SpeedLimit
from ..scenario.series import Floats
from ..task import engine
from ..task.actions import Action, level_of
from ..task.disturbances import Seeds
from ..task.task import Task
from . import process
from .files import CONFIGURATION, DECIMALS, SumoEpisode
from .road import check_task
from .settings import Sumo
from .signals import Signal
from .vehicles import GONE

_SIGN_DISTANCE = 600.0  # m before a junction, where drivers get its advice
_DEADLOCK = 300.0  # s of standing before a free road


class StepControls(NamedTuple):
    """What holds during one model step."""

    levels: Floats  # (A,) each actuator's place in its range, from 0 to 1
    alpha: Floats  # (N,)
    ratios: Floats  # (E,) with any advice
    capacity: Floats  # (L,) vehicles per step


class StepCounts(NamedTuple):
    """The vehicles that were counted at the end of a model step."""

    volume: Floats  # (N,)
    outflow: Floats  # (N,)
    inflow: Floats  # (S,)


class SumoSimulator(Sumo):
    """The `Simulator`."""

    title: ClassVar[str] = "SUMO"
    is_microscopic: ClassVar[bool] = True

    def check(self, task: Task) -> None:
        """Refuse a task that SUMO cannot run, and name the cause."""
        check_task(task, self)

    def mover(self, task: Task, block: engine.Block) -> "SumoMover":
        """Make what moves the traffic of a block of one episode."""
        return SumoMover(self, task, block)


class SumoMover:
    """The `Mover` of an environment. It holds libsumo from a reset to that episode's end."""

    def __init__(self, settings: Sumo, task: Task, block: engine.Block) -> None:
        self._settings, self._task, self._block = settings, task, block
        self._run: _RunningEpisode | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_run": None}

    def state_arrays(self) -> tuple[np.ndarray, ...]:
        """Refuse, as the state is inside SUMO."""
        raise InputError(
            "get_state and set_state do not work in SUMO. The same seed and actions give the same "
            "episode again."
        )

    def start(self, seeds: Seeds) -> None:
        """Begin an episode."""
        self.close()
        process.check_free()
        self._run = _RunningEpisode(SumoEpisode(self._task, seeds.item(), self._settings))
        self._block.traffic.volume[:, 0] = self._run.episode.vehicles.initial

    def advance(self, handle: Any, actions: Action, number: int, held: int) -> None:
        """Make one step, first in the model, which gives the volumes' cost and congestion factor.

        SUMO's counts then replace all that the model moved.
        """
        block, traffic, weight = self._block, self._block.traffic, self._block.cost.outflow
        if len(block.episode_roads.extra_weight):
            weight = weight + block.episode_roads.extra_weight[:, 0]
        levels = level_of(actions[0, : len(block.actuator_map.low)].astype(np.float64))
        engine.move_traffic(handle, actions, number, held)
        counts = self._advance(
            StepControls(levels, block.alpha[:, 0], block.ratios[:, 0], block.draws.capacity[:, 0])
        )
        traffic.cost[0] += weight @ (counts.outflow - traffic.outflow[:, 0])
        traffic.volume[:, 0], traffic.outflow[:, 0], block.draws.inflow[:, 0] = counts
        traffic.exited[0] = counts.outflow[self._task.cells.sinks].sum()

    def _advance(self, controls: StepControls) -> StepCounts:
        if self._run is None or not process.is_running(self._run):
            raise ResetNeeded(
                "The episode is no longer in SUMO, as the environment was closed or copied. Call "
                "reset()."
            )
        counts = self._run.advance(controls)
        if self._run.step == self._run.episode.task.cells.steps:
            blocked = self._run.deadlocked_cells()
            self.close()
            if blocked:
                warnings.warn(
                    f"SUMO's drivers were in a deadlock at the end of {join_names(blocked)}, each "
                    "waiting for another's lane. The episode's cost counts that standstill. Give "
                    "them a longer link to change lanes on.",
                    stacklevel=2,
                )
        return counts

    def close(self) -> None:
        """End the episode, if one is running."""
        if self._run is not None:
            self._run.close()
        self._run = None


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked process leaves its parent's files alone
        shutil.rmtree(folder, ignore_errors=True)


class _SpeedRange(NamedTuple):
    """The speeds, in m/s, between which an entry of the action sets an edge's limit."""

    entry: int
    slowest: float
    fastest: float


class _RunningEpisode:
    """One episode in libsumo."""

    def __init__(self, episode: SumoEpisode) -> None:
        self.episode = episode
        self.step = 0
        folder = Path(tempfile.mkdtemp(prefix="ctm-gym-"))  # SUMO reads the routes as it goes
        self._remove_files = weakref.finalize(self, _remove, folder, os.getpid())
        for name, text in episode.files().items():
            (folder / name).write_text(text, encoding="utf-8")
        self._sumo = process.claim(self, folder / CONFIGURATION)
        edges, ids, cells = episode.road.edges, episode.edge_ids, episode.task.cells
        model, driven = cells.road, episode.task.actuator_map
        self._edge_cells = np.array([edge.cell for edge in edges])
        self._signals = {
            edge.cell: Signal(self._sumo, ids[number], ids[number + 1], edge.lanes, cells.time_step)
            for number, edge in enumerate(edges)
            if edge.has_signal
        }
        self._metered = {cell for cell in driven.cells.tolist() if model.is_source[cell]}
        self._limits = self._speed_ranges()
        advised_links = np.unique(model.link[model.turn_from[driven.turns]]).tolist()
        self._signs = {link: self._sign_edges(link) for link in advised_links}
        self._advised = {link: set[str]() for link in advised_links}
        self._counted_in = episode.vehicles.cell.copy()  # each vehicle's cell at the last count
        self._exited = 0

    def _speed_ranges(self) -> dict[str, _SpeedRange]:
        """The range of each edge that has a speed limit, by the edge's name."""
        task, road = self.episode.task, self.episode.road
        min_speeds = {
            actuator.link: actuator.min_speed
            for actuator in task.scenario.actuators or ()
            if isinstance(actuator, SpeedLimit)
        }
        driven = task.actuator_map
        entry_of = dict(zip(driven.cells.tolist(), driven.entry.tolist(), strict=True))
        ranges = {}
        for edge, name in zip(road.edges, self.episode.edge_ids, strict=True):
            if edge.cell in entry_of and edge.cell not in self._metered:
                link = road.links[task.cells.road.link[edge.cell]]
                slowest = min(min_speeds.get(link.id, 0.0), link.free_flow_speed)
                ranges[name] = _SpeedRange(entry_of[edge.cell], slowest, link.free_flow_speed)
        return ranges

    def _sign_edges(self, link: int) -> list[int]:
        """The edges on which drivers get the advice for the end of `link`."""
        road = self.episode.road
        edges = road.edges_of[link]
        sign = road.links[link].length - _SIGN_DISTANCE
        first = max((edge for edge in edges if road.edges[edge].start <= sign), default=edges[0])
        return list(range(first, edges.stop)[:2])  # nobody skips two edges in one step

    def close(self) -> None:
        process.release(self)
        self._remove_files()

    def advance(self, controls: StepControls) -> StepCounts:
        sumo, sumo_step = self._sumo, self.episode.sumo.step
        self._set_rates(controls)
        for edge, (entry, slowest, fastest) in self._limits.items():
            speed = slowest + float(controls.levels[entry]) * (fastest - slowest)
            sumo.edge.setMaxSpeed(edge, round(speed, DECIMALS))
        for _ in range(round(self.episode.task.cells.time_step / sumo_step)):
            for signal in self._signals.values():
                signal.update(sumo_step)
            for link in self._signs:
                self._advise(link, controls.ratios)
            sumo.simulationStep()
            self._exited += sumo.simulation.getArrivedNumber()
        self.step += 1
        return self._count()

    def _set_rates(self, controls: StepControls) -> None:
        episode = self.episode
        for cell, signal in self._signals.items():
            link = episode.task.cells.road.link[cell]
            share = controls.capacity[link] / episode.full_capacity[link]
            if cell in self._metered:
                share *= controls.alpha[cell]
            is_on = cell in self._metered or share < 1 - 1e-9
            signal.rate = share * episode.road.links[link].capacity if is_on else None

    def _advise(self, link: int, ratios: Floats) -> None:
        """Let the drivers who have just reached a sign choose their way again."""
        sumo, episode, advised = self._sumo, self.episode, self._advised[link]
        time = self.step * episode.task.cells.time_step
        for edge in self._signs[link]:
            on_edge = sumo.edge.getLastStepVehicleIDs(episode.edge_ids[edge])
            new = [vehicle for vehicle in on_edge if vehicle not in advised]
            if new:
                advised.update(new)
                diverted = episode.vehicles.follow_advice(
                    np.array(new, np.int64), link, ratios, time
                )
                for vehicle in diverted:
                    sumo.vehicle.setRoute(str(vehicle), episode.route(vehicle, edge))

    def deadlocked_cells(self) -> list[str]:
        """The names of the cells that have a deadlocked lane."""
        episode = self.episode
        names = (
            episode.task.cells.names[edge.cell]
            for edge, name in zip(episode.road.edges, episode.edge_ids, strict=True)
            if any(self._is_deadlocked(f"{name}_{lane}") for lane in range(edge.lanes))
        )
        return list(dict.fromkeys(names))

    def _is_deadlocked(self, lane: str) -> bool:
        """Whether the first driver has long stood in a wrong lane, with a free road ahead."""
        sumo = self._sumo
        vehicles = sumo.lane.getLastStepVehicleIDs(lane)
        if not vehicles:
            return False
        first = vehicles[-1]
        ahead = sumo.vehicle.getRoute(first)[sumo.vehicle.getRouteIndex(first) + 1 :]
        reachable = {sumo.lane.getEdgeID(to_lane) for to_lane, *_ in sumo.lane.getLinks(lane)}
        return bool(
            sumo.vehicle.getWaitingTime(first) >= _DEADLOCK
            and sumo.lane.getMaxSpeed(lane) > 1
            and ahead
            and ahead[0] not in reachable
            and not any(map(sumo.edge.getLastStepHaltingNumber, ahead))
        )

    def _locate(self) -> Indices:
        """The cell of each vehicle that has arrived so far, or `GONE`."""
        sumo, fleet = self._sumo, self.episode.vehicles
        on_edges = list(map(sumo.edge.getLastStepVehicleIDs, self.episode.edge_ids))
        on_road = np.fromiter(map(int, chain.from_iterable(on_edges)), np.int64)
        waiting = np.fromiter(map(int, sumo.simulation.getPendingVehicles()), np.int64)
        # Vehicles are numbered as they arrive, but a full source holds their departure back.
        arrived = fleet.initial.sum() + fleet.arrivals[: self.step].sum()
        is_held = fleet.departure[:arrived] > self.step * self.episode.task.cells.time_step + 1e-6
        cells = np.where(is_held, fleet.cell[:arrived], GONE)
        cells[on_road] = np.repeat(self._edge_cells, [len(vehicles) for vehicles in on_edges])
        cells[waiting] = fleet.cell[waiting]
        lost = np.count_nonzero(cells == GONE) - self._exited
        if lost:
            raise RuntimeError(f"SUMO has lost {lost} vehicle(s). Please report this.")
        return cells

    def _count(self) -> StepCounts:
        """Count each vehicle into its cell, and out of every cell that it has passed."""
        fleet, cell_count = self.episode.vehicles, self.episode.task.cells.count
        now_in = self._locate()
        counted_in = self._counted_in
        outflow = np.zeros(cell_count)
        moving = np.flatnonzero(counted_in[: len(now_in)] != now_in)
        while len(moving):
            outflow += np.bincount(counted_in[moving], minlength=cell_count)
            counted_in[moving] = fleet.next_cells(moving, counted_in[moving])
            moving = moving[counted_in[moving] != now_in[moving]]
        volume = np.bincount(now_in[now_in != GONE], minlength=cell_count).astype(np.float64)
        return StepCounts(volume, outflow, fleet.arrivals[self.step - 1].astype(np.float64))
