"""A one-way road between two nodes, with the traffic that enters it and turns from it."""

from dataclasses import dataclass, replace

from .diagrams import Diagram
from .series import Series


@dataclass(frozen=True)
class CapacityChange:
    """A link's capacity over all lanes (veh/s) from `start` to `end` (s)."""

    start: float
    end: float
    capacity: float


@dataclass(frozen=True)
class Link:
    """A one-way road between two nodes, in metres, seconds and vehicles over all its lanes.

    Attributes:
        id: its name, which its cells' names start with.
        from_node: where it starts. If no link ends there, it is a source.
        to_node: where it ends. If no link starts there, it is an exit.
        length: in m.
        lanes: their number.
        free_flow_speed: in m/s.
        wave_speed: in m/s, at which the end of a queue moves upstream.
        capacity: in veh/s.
        jam_density: in veh/m.
        inflow: a source's demand in veh/s. It has `values`, which each hold for `every` seconds.
        turning_ratios: pairs of a following link's id and its share, which is a series too.
        capacity_changes: planned ones, each with a `start`, an `end` and a `capacity`.
        initial_vehicles: those on the whole link at the start.
        storage: the vehicles that a source holds without a penalty, if that is limited.
        capacity_drop: the share of its capacity that is lost while there is a queue upstream.
    """

    id: str
    from_node: str
    to_node: str
    length: float
    lanes: float
    free_flow_speed: float
    wave_speed: float
    capacity: float
    jam_density: float
    inflow: Series | None = None
    turning_ratios: tuple[tuple[str, Series], ...] = ()
    capacity_changes: tuple[CapacityChange, ...] = ()
    initial_vehicles: float = 0.0
    diagram: Diagram = "triangular"
    merge_priority: float | None = None  # by default, the number of lanes
    cost_weight: float = 1.0
    storage: float | None = None
    overflow_weight: float = 1.0
    capacity_drop: float = 0.0
    inflow_factor: Series | None = None  # multiplies the inflow, unknown to plans and policies
    # What a simulator builds the link with, where the diagram above was fitted to that simulator.
    posted_speed: float | None = None
    design_capacity: float | None = None
    metanet: tuple[tuple[str, float], ...] = ()  # the parameters of METANET that a file gives

    def scaled(self, capacity: float, speed: float) -> "Link":
        """The link with these factors on its capacities and on its free-flow speed."""
        changes = tuple(
            replace(change, capacity=change.capacity * capacity) for change in self.capacity_changes
        )
        return replace(
            self,
            capacity=self.capacity * capacity,
            free_flow_speed=self.free_flow_speed * speed,
            capacity_changes=changes,
            posted_speed=self.posted_speed and self.posted_speed * speed,
            design_capacity=self.design_capacity and self.design_capacity * capacity,
        )

    def as_built(self) -> "Link":
        """The link with its posted speed and design capacity in place of any fitted ones."""
        return replace(
            self,
            free_flow_speed=self.posted_speed or self.free_flow_speed,
            capacity=self.design_capacity or self.capacity,
        )

    @property
    def crossing_time(self) -> float:
        """Seconds that the fastest wave takes from end to end: the link's largest valid step."""
        return self.length / max(self.free_flow_speed, self.wave_speed, self.posted_speed or 0.0)
