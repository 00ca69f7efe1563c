"""Made-up detector readings, from the environment's own simulation of a road."""

from dataclasses import replace

import numpy as np

from ctm_gym import load_scenario
from ctm_gym.files import csv_text
from ctm_gym.task import Batch, build_task

HEADER = ["time", "station", "milepost", "flow (veh/h)", "speed (km/h)"]


def simulated_readings(scenario, links, *, every=300, noise=0.05, seed=0, perturbation=None):
    """Rows for `links` without control: the flow that leaves each, and that over its density."""
    task = build_task(scenario, perturbation=perturbation, control_interval=f"{every} s")
    batch, random, cells, rows = (
        Batch(task, 1, record=True),
        np.random.default_rng(seed),
        task.cells,
        [],
    )
    batch.reset([seed])
    ids = [link.id for link in task.scenario.links]
    lengths = np.array([task.scenario.links[ids.index(name)].length for name in links])
    posts = (np.cumsum(lengths) - lengths / 2) / 1609.344
    while not batch.ended:
        minutes, seconds = divmod(round(batch.step_count * cells.time_step) + 7 * 3600, 60)
        batch.step(np.ones((1, len(task.actions.names)), np.float32))
        volume, outflow = (each[:, 0].mean(axis=0) for each in batch.history())
        for name, post in zip(links, posts, strict=True):
            own = cells.road.link == ids.index(name)
            flow = outflow[own][-1] / cells.time_step * 3600
            speed = (
                (outflow * cells.length)[own].sum() / max(volume[own].sum(), 1e-9) / cells.time_step
            )
            errors = 1 + noise * random.standard_normal(2)
            time = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
            rows.append(
                [
                    time,
                    name,
                    round(post, 4),
                    round(flow * errors[0]),
                    round(speed * 3.6 * errors[1], 2),
                ]
            )
    return rows


def write_readings(path, rows, header=HEADER):
    path.write_text(csv_text(header, rows))
    return path


def mainline_of(scenario):
    """The links of `merge` or `corridor` that are neither ramps nor the entry."""
    return [link.id for link in load_scenario(scenario).links if link.lanes > 2][1:]


def mistaken(scenario, factor):
    """The road with each mainline link's capacity, speeds and drop off by `factor(name)`."""
    road = load_scenario(scenario)

    def wrong(link):
        names = ("capacity", "free_flow_speed", "wave_speed", "capacity_drop")
        link = replace(link, **{name: getattr(link, name) * factor(name) for name in names})
        return replace(
            link, free_flow_speed=min(link.free_flow_speed, link.length / road.time_step)
        )

    return replace(road, links=tuple(wrong(k) if k.lanes > 2 else k for k in road.links))
