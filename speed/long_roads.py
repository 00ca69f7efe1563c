"""Made-up long roads, whose traffic at the peak is more than some of their merges can take."""

from itertools import product
from typing import Any

_PEAK = (0.8, 0.9, 1.0, 1.0, 1.0, 1.0, 0.9, 0.8, 0.7, 0.6)  # of the demand, in each ten minutes
_RAMP = {"length": "300 m", "lanes": 1, "initial_vehicles": 0}


class _Plan:
    """A scenario of 100 minutes in steps of 10 s, to which roads are added."""

    def __init__(self) -> None:
        defaults = {"length": "1.4 km", "lanes": 3, "free_flow_speed": "100 km/h"}
        defaults |= {"wave_speed": "20 km/h", "lane_capacity": "2000 veh/h"}
        self.scenario: dict[str, Any] = {
            "format": 1,
            "time_step": "10 s",
            "duration": "100 min",
            "link_defaults": defaults | {"lane_jam_density": "120 veh/km"},
            **{"links": [], "inflows": {}, "turning_ratios": {}, "initial_vehicles": {}},
        }

    def link(self, name: str, start: str, end: str, inflow: float = 0, **values: Any) -> None:
        """Add a link. One of the mainline starts with traffic on it."""
        self.scenario["initial_vehicles"][name] = values.pop("initial_vehicles", 55)
        self.scenario["links"].append({"id": name, "from": start, "to": end, **values})
        if inflow:
            flows = [inflow * share for share in _PEAK]
            self.scenario["inflows"][name] = {"unit": "veh/h", "every": "10 min", "values": flows}

    def freeway(self, name: str, interchanges: int, connectors: dict[int, str]) -> None:
        """Add a freeway. The exits in `connectors` lead to those nodes, and not to a town."""
        self.link(f"{name}:entry", f"{name}:start", f"{name}:merge0", 5400, length="300 m")
        for k in range(1, interchanges + 1):
            main, gap, off, on = (f"{name}:{part}{k}" for part in ("main", "gap", "off", "on"))
            last, split, merge = f"{name}:merge{k - 1}", f"{name}:split{k}", f"{name}:merge{k}"
            self.link(main, last, split)
            self.link(gap, split, merge, length="850 m", initial_vehicles=30)
            self.link(off, split, connectors.get(k, f"{name}:exit{k}"), **_RAMP)
            self.scenario["turning_ratios"][main] = {off: 0.12, gap: 0.88}
            if k not in connectors:
                self.link(on, f"{name}:town{k}", merge, 1300 if k % 4 == 0 else 600, **_RAMP)
        self.link(f"{name}:last", f"{name}:merge{interchanges}", f"{name}:end")


def long_corridor(cells: int) -> dict[str, Any]:
    """One freeway of about this many cells, with an interchange every 2.25 km."""
    plan = _Plan()
    plan.freeway("road", round((cells - 6) / 10), {})
    return plan.scenario


def crossing_freeways(count: int = 3, interchanges: int = 17) -> dict[str, Any]:
    """As many freeways to the east as to the north, with a connector each way where two cross."""
    plan, spacing = _Plan(), interchanges // (count + 1)
    plan.scenario["actuators"] = []  # under controlled routing, advice acts at the connectors
    for (way, other_way), own in product((("east", "north"), ("north", "east")), range(count)):
        connectors = {
            (other + 1) * spacing + 1: f"{other_way}{other}:merge{(own + 1) * spacing + 1}"
            for other in range(count)
        }
        plan.freeway(f"{way}{own}", interchanges, connectors)
        for k in connectors:
            plan.scenario["actuators"].append({"junction": f"{way}{own}:split{k}"})
    return plan.scenario
