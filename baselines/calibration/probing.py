"""Measure a road in a simulator: episodes without control, read by a detector on every link."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ctm_gym import InputError, Scenario
from ctm_gym.progress import report
from ctm_gym.scenario import Day, Floats, Link, Series
from ctm_gym.simulators import describe_simulator, in_simulator
from ctm_gym.task import NOMINAL, Batch, Simulator, Task, build_task

from ..episodes.rollout import rollout
from ..episodes.seeds import probing_seeds
from .diagrams import LEAST_EVIDENCE
from .fitting import Calibration
from .layout import find_layout
from .measurements import DayReadings, Measurements
from .replay import LinkMeans

_INTERVAL = 60.0  # s between readings
_NOISE = 0.1
_HEAVY_SCALES = (1.0, 1.1)
_FIRST_STEP, _LEAST_STEP = 0.15, 0.04  # of the search for the scale at which a queue forms
_MOST_CAPACITY = 1.15  # of a bottleneck's fitted one, which its diagram can carry
_QUEUED = 0.5  # of the posted speed


def with_design_values(scenario: Scenario) -> Scenario:
    """Let each link keep what a simulator builds it with, so that its diagram is free to change."""
    links = list(scenario.links)
    for index, link in enumerate(links):
        if not scenario.is_source(link):
            built = link.as_built()
            links[index] = replace(
                link, posted_speed=built.free_flow_speed, design_capacity=built.capacity
            )
    return replace(scenario, links=tuple(links))


def with_fitted_diagrams(scenario: Scenario, calibration: Calibration) -> Scenario:
    """The scenario with the fitted diagrams. Its sources and its traffic stay as they are."""
    evidence = calibration.evidence
    links = list(scenario.links)
    for index, original in enumerate(scenario.links):
        if scenario.is_source(original):
            continue
        fitted = calibration.scenario.links[index]
        jam = max(fitted.jam_density, _most_initial(scenario, original) / original.length)
        never_queued = evidence.congested[index] < LEAST_EVIDENCE
        if evidence.discharging[index] and never_queued and fitted.diagram == "triangular":
            # No reading fixes this jam density, so it leaves room for a hidden capacity above 1.
            peak = _MOST_CAPACITY * fitted.capacity / fitted.lanes
            lane_jam = peak / fitted.free_flow_speed + peak / fitted.wave_speed
            jam = max(jam, math.ceil(1000 * lane_jam) * 1e-3 * fitted.lanes)
        links[index] = replace(
            fitted,
            turning_ratios=original.turning_ratios,
            capacity_changes=original.capacity_changes,
            initial_vehicles=original.initial_vehicles,
            jam_density=jam,
        )
    return replace(scenario, links=tuple(links))


def _most_initial(scenario: Scenario, link: Link) -> float:
    """The most vehicles with which the link starts on any day. Its fit must have room for them."""
    days = (dict(day.initial_vehicles).get(link.id, 0.0) for day in scenario.days)
    return max([link.initial_vehicles, *days])


def probe(scenario: Scenario, simulator: Simulator, episodes: int) -> Measurements:
    """Play episodes on the nominal road, with noisy inflows at several scales.

    Every other one has the scenario's traffic or a tenth more, which shows how queues discharge.
    The rest home in on the scale at which a queue just forms, which shows the capacity.
    """
    # With an action in every step, the arrivals of every step are seen.
    task = in_simulator(build_task(replace(scenario, control_interval=None)).nominal(), simulator)
    layout = find_layout(scenario, range(len(scenario.links)))
    if not layout.stations:
        raise InputError(f"{scenario.name} has no link after its entry, so there is none to fit")
    interval_steps = max(min(round(_INTERVAL / scenario.time_step), scenario.steps), 1)
    every = round(interval_steps * scenario.time_step)
    unmeasured = [link for link in range(len(scenario.links)) if link not in layout.stations]
    posted = [link.as_built().free_flow_speed for link in scenario.links]
    days = []
    onset = 1.0  # the scale at which a queue is thought to form
    step = _FIRST_STEP
    was_queued = None
    for number, seed in enumerate(probing_seeds(episodes)):
        report(f"probing episode {number + 1} of {episodes}")
        is_searching = number % 2 == 1
        scale = onset if is_searching else _HEAVY_SCALES[number // 2 % 2]
        perturbed = task.perturbed({**NOMINAL, "scale": scale, "noise": _NOISE})
        day = _measure(perturbed, seed, interval_steps)
        day.density[:, unmeasured] = np.nan
        days.append(day._replace(name=f"probe {number + 1}, × {scale:.2f}"))
        if is_searching or number == 0:
            smooth = day.smoothed(every)
            is_queued = bool((smooth.flow < _QUEUED * smooth.density * posted).any())
            if was_queued not in (None, is_queued):
                step = max(step / 2, _LEAST_STEP)
            onset *= 1 - step if is_queued else 1 + step
            was_queued = is_queued
    if not any(day.flow[:, layout.stations].any() for day in days):
        raise InputError(
            f"no vehicle drives on the mainline of {scenario.name}, so it cannot be fitted"
        )
    described = describe_simulator(simulator.record())
    note = f"The readings are from {episodes} episode(s) of {described}."
    return Measurements(days, layout, scenario.start_time or 0, every, [note])


def _measure(task: Task, seed: int, interval_steps: int) -> DayReadings:
    """Play one episode, and average its densities and flows over each interval."""
    cells, links = task.cells, task.scenario.links
    no_control = task.actions.encode()[None]
    states: list[Floats] = []
    arrivals: list[Floats] = []

    def record(batch: Batch, _: ArrayLike) -> None:
        states.append(np.array(batch.history())[:, 0, 0])
        arrivals.append(batch.state().arrivals[0] / cells.time_step)

    played = rollout(task, lambda _: no_control, [seed], record, history=True)
    intervals = cells.steps // interval_steps
    by_interval = np.reshape(
        states[: intervals * interval_steps], (intervals, interval_steps, 2, -1)
    )
    volume, outflow = by_interval.mean(axis=1).swapaxes(0, 1)
    density, flow = LinkMeans(cells)(volume, outflow)
    sources = cells.road.link[cells.road.sources]
    inflows = {
        links[source].id: Series(tuple(column.tolist()), cells.time_step)
        for source, column in zip(sources, np.transpose(arrivals), strict=True)
    }
    initial = np.bincount(cells.road.link, played.initial_volumes[0])
    as_played = tuple(
        replace(link, inflow=inflows.get(link.id), initial_vehicles=float(count))
        for link, count in zip(links, initial, strict=True)
    )
    return DayReadings("", True, flow, density, Day.of("probe", "training", as_played))
