"""A signal that lets vehicles pass at a given rate: a ramp meter, or a loss of capacity."""

from typing import Any


class Signal:
    """A token bucket: the rate fills it, and each vehicle that passes takes one out.

    A lane is green while the bucket has a token for it. The others show yellow, at which a driver
    stops if there is room to. Those who cannot stop leave the bucket in debt, so the mean rate
    holds. As in the model, what one time step leaves unused is not saved up for later ones.
    """

    def __init__(self, sumo: Any, name: str, edge_after: str, lanes: int, time_step: float) -> None:
        self._sumo, self._name, self._edge, self._lanes = sumo, name, edge_after, lanes
        self._time_step, self._tokens, self._turn = time_step, 0.0, 0
        self._beyond = set(sumo.edge.getLastStepVehicleIDs(edge_after))
        self._state, self._was_on = "G" * lanes, False
        self.rate: float | None = None  # veh/s; None switches the signal off

    def update(self, seconds: float) -> None:
        """Count the vehicles that have passed, and set the lights for the coming `seconds`."""
        beyond = set(self._sumo.edge.getLastStepVehicleIDs(self._edge))
        passed, self._beyond, lanes = len(beyond - self._beyond), beyond, self._lanes
        if self.rate is None:
            green = lanes
        else:
            depth = self.rate * self._time_step + lanes * (self.rate > 0)
            tokens = self._tokens - passed if self._was_on else self.rate * self._time_step
            self._tokens = min(tokens + self.rate * seconds, depth)
            green = int(self._tokens)
            self._turn += passed > 0
        self._was_on = self.rate is not None
        state = "".join(
            "G" if (lane + self._turn) % lanes < green else "y" for lane in range(lanes)
        )
        if state != self._state:
            self._sumo.trafficlight.setRedYellowGreenState(self._name, state)
            self._state = state
