"""Model predictive control: solve the relaxation from the measured state at every decision."""

import math

import numpy as np

from ctm_gym import InputError
from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Conditions, Observation, Task

from ..planning.operating_limits import Shaping
from ..planning.plan import single_solve_controls
from ..program.solution import Problem
from .interface import BasePolicy
from .readings import ObservationReader, Readings

_TARGET_GAP = 1e-4  # the solver's target gap under operating limits, far below the forecast error
_PROGRESS_REWARD, _FLOW_TOLERANCE = 1e-6, 1e-4


class Mpc(BasePolicy):
    """MPC that forecasts each source's inflow as nominal × (recent actual / recent nominal).

    Args:
        horizon: the prediction horizon in seconds; 0 means the rest of the episode.
        memory: the seconds over which recent inflow is averaged.
        trust: the weight of that correction in the forecast; 0 gives the nominal inflow.
        incident_time: the seconds for which an unplanned loss of capacity is expected to last.
        delay_weight, set_point: see `Shaping`. They apply only under operating limits.
        queue_limit: the multiple of a ramp's storage at which an override opens its meter.
    """

    def __init__(
        self,
        task: Task,
        horizon: float,
        memory: float,
        trust: float,
        incident_time: float,
        delay_weight: float,
        set_point: float,
        queue_limit: float,
    ) -> None:
        if task.scenario.detectors is not None:
            raise InputError(
                "mpc needs the whole state, which detectors do not give. Use mpc@detectors=all."
            )
        cells = task.cells
        super().__init__(task, np.zeros(2 * len(cells.road.sources)))
        self._steps = max(
            math.ceil(horizon / cells.time_step) or cells.steps, task.steps_per_action + 1
        )
        self._decay = math.exp(-task.steps_per_action * cells.time_step / memory) if memory else 0.0
        self._trust, self._incident_steps = trust, math.ceil(incident_time / cells.time_step)
        self._shaping, self._reader = Shaping(delay_weight, set_point), ObservationReader(task)
        self._queue_limit = np.where(cells.storage > 0, queue_limit * cells.storage, np.inf)
        self._nominal = Problem(
            task, Conditions(cells.initial, cells.inflow, cells.capacity.table())
        )

    def act(self, observations: Observation, memory: Floats) -> Action:
        task, readings = self.task, self._reader.read(observations)
        steps = np.minimum(task.observations.step_of(observations), task.cells.steps - 1)
        actions = []
        for row, step in enumerate(steps.tolist()):
            arrived, expected = memory[row].reshape(2, -1)
            if step:
                recent = task.cells.inflow[max(step - task.steps_per_action, 0) : step].mean(axis=0)
                arrived[:] = self._decay * arrived + readings.inflow[row]
                expected[:] = self._decay * expected + recent
            factor = np.divide(arrived, expected, out=np.ones_like(arrived), where=expected > 1e-6)
            problem = self._window(step, readings.volume[row], readings.capacity[row], factor)
            controls = single_solve_controls(
                problem, self._shaping, _TARGET_GAP, _PROGRESS_REWARD, _FLOW_TOLERANCE, decisions=1
            )
            actions.append(controls.released[0])
        return self._override(np.array(actions), readings)

    def _override(self, actions: Action, readings: Readings) -> Action:
        """Raise each meter's rate as far as it takes to bring its queue back to the limit."""
        task, road, driven = self.task, self.task.cells.road, self.task.actuator_map
        meters = np.flatnonzero(np.isfinite(self._queue_limit[driven.first_cells]))
        cells = driven.first_cells[meters]
        excess = (readings.volume - self._queue_limit)[:, cells] / task.steps_per_action
        rate = readings.inflow[:, np.searchsorted(road.sources, cells)] + excess
        alpha = rate / task.cells.capacity.base[road.link[cells]]
        least = (2 * (alpha - driven.low[meters]) / driven.span[meters] - 1).clip(-1, 1)
        actions[:, meters] = np.maximum(actions[:, meters], least)
        return actions

    def _window(self, step: int, volume: Floats, capacity: Floats, factor: Floats) -> Problem:
        window = self._nominal.window(step, self._steps, volume)
        initial, inflow, planned = window.conditions
        planned, struck = planned.copy(), np.flatnonzero(capacity < planned[0] * (1 - 1e-6))
        planned[: max(self._incident_steps, 1), struck] *= capacity[struck] / planned[0, struck]
        forecast = inflow * (1 + self._trust * (factor - 1))
        return window._replace(conditions=Conditions(initial, forecast, planned))
