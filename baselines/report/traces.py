"""Draw what happened in one episode: densities, queues and controls over time."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from ctm_gym.drawing import DENSITY_COLOURS, DENSITY_LABEL, Renderer, density_scale, main_route
from ctm_gym.files import write_files
from ctm_gym.scenario import Floats
from ctm_gym.task import Task

from ..evaluation.episodes import Trace
from ..policies.readings import on_ramps
from .curves import line_styles, plain_text, png

Traces = Mapping[str, tuple[Task, Trace]]

_MAX_PANELS = 12
_MAX_FRAMES = 120


def _panels(count: int, width: float, height: float, columns: int = 3) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(
        figsize=(max(width * columns + 1, 7), height * rows + 0.8), layout="constrained"
    )
    grid = list(figure.subplots(rows, columns, squeeze=False).flat)
    for spare in grid[count:]:
        spare.remove()
    return figure, grid[:count]


def _minutes(task: Task, trace: Trace) -> Floats:
    return np.asarray(trace.steps, dtype=np.float64) * task.cells.time_step / 60


def _edges(task: Task, trace: Trace) -> Floats:
    return np.append(_minutes(task, trace), task.scenario.duration / 60)


def _space_time(axes: Any, task: Task, trace: Trace) -> Any:
    cells, index = task.cells, {link.id: k for k, link in enumerate(task.scenario.links)}
    route = np.concatenate(
        [np.flatnonzero(cells.road.link == index[k.id]) for k in main_route(task.scenario)]
    )
    kilometres = np.concatenate([[0.0], np.cumsum(cells.length[route])]) / 1000
    density = (trace.volumes / cells.road.critical)[:, route].T
    axes.set(xlabel="time (min)", ylabel="along the main route (km)")
    return axes.pcolormesh(
        _edges(task, trace), kilometres, density, cmap=DENSITY_COLOURS, norm=density_scale()
    )


def density_figure(traces: Traces) -> bytes:
    """A space-time diagram of the main route for each policy."""
    figure, panels = _panels(len(traces), 3.6, 2.8)
    for axes, (name, (task, trace)) in zip(panels, traces.items(), strict=True):
        mesh = _space_time(axes, task, trace)
        axes.set_title(name, size=10)
    figure.colorbar(mesh, ax=panels, label=DENSITY_LABEL, aspect=30, ticks=[0, 0.5, 1, 2, 3, 4])
    return png(figure)


def _ramps_with_longest_queues(traces: Traces, count: int) -> list[int]:
    """The on-ramps, or else the sources, with the longest queues, in the scenario's order."""
    cells = next(iter(traces.values()))[0].cells
    peak = np.max([trace.volumes.max(axis=0) for _, trace in traces.values()], axis=0)
    return sorted(
        sorted(on_ramps(cells) or cells.road.sources, key=lambda cell: -peak[cell])[:count]
    )


def queue_figure(traces: Traces, policies: list[str]) -> bytes | None:
    """A panel for each ramp, with a line for each policy."""
    if not (ramps := _ramps_with_longest_queues(traces, _MAX_PANELS)):
        return None
    (figure, panels), legend, styles = _panels(len(ramps), 2.7, 2.2, 4), {}, line_styles(policies)
    for axes, ramp in zip(panels, ramps, strict=True):
        for name, (task, trace) in traces.items():
            style = styles[name] | {"marker": "", "lw": 1.2}
            legend[name] = axes.plot(_minutes(task, trace), trace.volumes[:, ramp], **style)[0]
        if storage := task.cells.storage[ramp]:
            legend["storage"] = axes.axhline(storage, color="0.4", lw=0.8, ls=":")
        axes.set(xlabel="time (min)", ylabel="queue (veh)", ylim=(0, None))
        axes.set_title(task.cells.names[ramp], size=10)
    return png(figure, legend)


def _controls(axes: Any, task: Task, trace: Trace) -> Any:
    pairs = zip(trace.actions, trace.steps.astype(int), strict=True)
    levels = np.array([np.concatenate(task.actions.decode(*pair)) for pair in pairs]).T
    names, rows = task.actions.names, np.arange(len(levels) + 1)
    shown = rows[: -1 : math.ceil(len(names) / 12)]
    axes.set_yticks(shown + 0.5, [names[row] for row in shown], size=7)
    axes.set(xlabel="time (min)", ylabel="entry of the action")
    return axes.pcolormesh(_edges(task, trace), rows, levels, cmap="cividis", vmin=0, vmax=1)


_CONTROL_LABEL = "α or advised ratio (share of range)"


def control_figure(traces: Traces) -> bytes:
    """Every entry of the action over time, for each policy."""
    figure, panels = _panels(len(traces), 3.6, 2.6)
    for axes, (name, (task, trace)) in zip(panels, traces.items(), strict=True):
        mesh = _controls(axes, task, trace)
        axes.set_title(name, size=10)
    figure.colorbar(mesh, ax=panels, label=_CONTROL_LABEL, aspect=30)
    return png(figure)


def save_pictures(name: str, task: Task, trace: Trace, plot: Path | None, gif: Path | None) -> None:
    """Write one policy's episode as a figure, an animation or both."""
    with plain_text():
        files = {plot: _episode_figure(name, task, trace)} if plot else {}
        write_files(files | ({gif: _episode_gif(task, trace)} if gif else {}))


def _episode_figure(name: str, task: Task, trace: Trace) -> bytes:
    """One policy's densities, queues and controls, above each other."""
    figure = Figure(figsize=(9, 9), layout="constrained")
    above, middle, below = figure.subplots(3, 1, sharex=True, height_ratios=(3, 2, 2))
    _density_and_queues(figure, above, middle, name, task, trace)
    figure.colorbar(_controls(below, task, trace), label=_CONTROL_LABEL)
    figure.suptitle(f"{task.scenario.name} under {name}")
    return png(figure)


def _density_and_queues(
    figure: Figure, above: Any, below: Any, name: str, task: Task, trace: Trace
) -> None:
    figure.colorbar(
        _space_time(above, task, trace), label=DENSITY_LABEL, ticks=[0, 0.5, 1, 2, 3, 4]
    )
    ramps = {
        task.cells.names[cell]: cell
        for cell in _ramps_with_longest_queues({name: (task, trace)}, 8)
    }
    lines = [
        below.plot(
            _minutes(task, trace), trace.volumes[:, ramps[ramp]], **(style | {"marker": ""})
        )[0]
        for ramp, style in line_styles(ramps).items()
    ]
    below.legend(lines, ramps, ncols=2, fontsize=8)
    below.set(xlabel="time (min)", ylabel="queue (veh)")


def stress_figure(name: str, task: Task, trace: Trace, budget: float) -> bytes:
    """Draw a scenario's inflow factors above the densities and queues that they cause."""
    with plain_text():
        figure = Figure(figsize=(9, 9), layout="constrained")
        above, middle, below = figure.subplots(3, 1, sharex=True, height_ratios=(2, 3, 2))
        factors = {k.id: k.inflow_factor for k in task.scenario.links if k.inflow_factor}
        change = 100 * (np.array([each.values for each in factors.values()]) - 1)
        times = np.arange(change.shape[1] + 1) * next(iter(factors.values())).every
        minutes, rows = times.clip(max=task.scenario.duration) / 60, np.arange(len(change) + 1)
        mesh = above.pcolormesh(
            minutes, rows, change, cmap="RdBu_r", vmin=-100 * budget, vmax=100 * budget
        )
        stride = math.ceil(len(change) / 12)
        above.set_yticks(rows[:-1:stride] + 0.5, list(factors)[::stride], size=7)
        above.set(xlabel="time (min)", ylabel="source")
        figure.colorbar(mesh, label="change of inflow (%)")
        _density_and_queues(figure, middle, below, name, task, trace)
        figure.suptitle(f"The worst inflows found for {name} on {task.scenario.name}")
        return png(figure)


def _episode_gif(task: Task, trace: Trace) -> bytes:
    """The episode as an animation of the network."""
    renderer, stride = Renderer(task), math.ceil(len(trace.steps) / _MAX_FRAMES)
    first, *others = (
        Image.fromarray(renderer.frame(step, volume, *task.controls(action, step))).quantize()
        for step, volume, action in zip(*(part[::stride] for part in trace), strict=True)
    )
    data = io.BytesIO()
    first.save(data, "gif", save_all=True, append_images=others, duration=120, loop=0)
    return data.getvalue()
