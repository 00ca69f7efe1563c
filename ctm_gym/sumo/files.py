"""Write the files from which SUMO runs one episode."""

import re
import subprocess
from collections.abc import Iterable
from functools import cached_property, lru_cache
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.sax.saxutils import quoteattr

import numpy as np

from ..errors import InputError
from ..files import escape_controls
from ..scenario.series import Floats
from ..task.task import Task
from .process import sumo_home
from .road import Edge, build_road, check_task
from .settings import Sumo
from .vehicles import Fleet

CONFIGURATION = "episode.sumocfg"
DECIMALS = 4  # of the lengths and speeds in the network
_NETWORK, _ROUTES, _DRIVERS = "road.net.xml", "traffic.rou.xml", "drivers.add.xml"
_MOST_VEHICLES = 2_000_000


class SumoEpisode:
    """One episode as SUMO gets it.

    Attributes:
        restricted: the links whose capacity changes at some time.
        edge_ids: SUMO's name for each edge. A signal has the name of the edge that ends at it.
        full_capacity: (L,) each link's capacity as built, in vehicles per step.
    """

    def __init__(self, task: Task, seed: int, sumo: Sumo) -> None:
        check_task(task, sumo)
        self.task, self.sumo = task, sumo
        realised = task.realised(seed)
        conditions = task.as_built().conditions(seed)
        count = conditions.inflow.sum() + conditions.initial.sum()
        if count > _MOST_VEHICLES:
            raise InputError(
                f"{count:,.0f} vehicles are too many for SUMO; the limit is {_MOST_VEHICLES:,}"
            )
        self.full_capacity = realised.as_built().cells.capacity.base
        is_changed = ~np.isclose(conditions.capacity, self.full_capacity, rtol=1e-9, atol=0)
        self.restricted = np.flatnonzero(is_changed.any(axis=0)).tolist()
        self.road = build_road(task, realised, sumo, self.restricted)
        random = np.random.default_rng(seed)
        self._sumo_seed = int(random.integers(2**31))
        self.vehicles = Fleet(realised.cells, self.road, conditions, sumo, random)
        link_ids = _valid_ids(link.id for link in self.road.links)
        self.edge_ids = [
            f"{link_id}#{number}"
            for link_id, edges in zip(link_ids, self.road.edges_of, strict=True)
            for number in range(len(edges))
        ]

    def files(self) -> dict[str, str]:
        """The content of each file, by name."""
        options = {
            "net-file": _NETWORK,
            "route-files": _ROUTES,
            "additional-files": _DRIVERS,
            "step-length": self.sumo.step,
            "end": self.task.scenario.duration + self.sumo.step,  # its first step only inserts
            "seed": self._sumo_seed,
            # No vehicle is ever moved ahead or taken away.
            "time-to-teleport": -1,
            "collision.action": "none",
            "xml-validation": "never",
            "no-step-log": "true",
            "duration-log.disable": "true",
        }
        settings = (_tag(name, value=value) for name, value in options.items())
        return {
            CONFIGURATION: _document("configuration", settings),
            _NETWORK: _netconvert(*self._nodes_and_edges(), self._connections(), self._signals()),
            _DRIVERS: _document("additional", self._drivers()),
            _ROUTES: _document("routes", self._routes()),
        }

    def _nodes_and_edges(self) -> tuple[str, str]:
        """The documents of the nodes and of the edges, as netconvert reads them."""
        road = self.road
        nodes: dict[str, str] = {}
        edges = []
        for link, numbers, line in zip(road.links, road.edges_of, _lines(self.task), strict=True):
            link_length = sum(road.edges[number].length for number in numbers)
            for number in numbers:
                edge = road.edges[number]
                start, end = self._edge_ends[number]
                shape = _shape(edge, line, link_length)
                nodes.setdefault(start, _node(start, shape[0], has_signal=False))
                nodes[end] = _node(end, shape[-1], edge.has_signal)
                attributes = {
                    "id": self.edge_ids[number],
                    "from": start,
                    "to": end,
                    "numLanes": edge.lanes,
                    "speed": link.free_flow_speed,
                    "length": edge.length,
                    "shape": " ".join(f"{x},{y}" for x, y in shape),
                }
                edges.append(_tag("edge", **attributes))
        return _document("nodes", nodes.values()), _document("edges", edges)

    @cached_property
    def _edge_ends(self) -> list[tuple[str, str]]:
        """Each edge's two nodes. A node inside a link is named after the edge that ends there."""
        links = self.road.links
        junctions = dict.fromkeys(node for link in links for node in (link.from_node, link.to_node))
        node_ids = dict(zip(junctions, _valid_ids(junctions), strict=True))
        ends: list[tuple[str, str]] = []
        for link, edges in zip(links, self.road.edges_of, strict=True):
            inner = [self.edge_ids[edge] for edge in edges[:-1]]
            ends += pairwise([node_ids[link.from_node], *inner, node_ids[link.to_node]])
        return ends

    def _connections(self) -> str:
        edges, ids = self.road.edges, self.edge_ids
        tags = (
            _tag(
                "connection",
                **{"from": ids[connection.edge], "to": ids[connection.to_edge]},
                fromLane=edges[connection.edge].from_right(connection.lane),
                toLane=edges[connection.to_edge].from_right(connection.to_lane),
            )
            for connection in self.road.connections
        )
        return _document("connections", tags)

    def _signals(self) -> str:
        """The signals' programs, which stay green until the simulator changes them."""
        programs = []
        for edge, name in zip(self.road.edges, self.edge_ids, strict=True):
            if edge.has_signal:
                phase = _tag("phase", duration=10**7, state="G" * edge.lanes)
                programs.append(
                    f'<tlLogic id="{name}" type="static" programID="0">{phase}</tlLogic>'
                )
        return _document("tlLogics", programs)

    def _type_id(self, link: int) -> str:
        suffix = "_at_meter" if link in self.road.metered else ""
        return f"tau_{self.road.tau[link]:g}{suffix}"

    def _drivers(self) -> Iterable[str]:
        """The vehicle types, and a calibrator wherever drivers change theirs."""
        road, model = self.road, self.task.cells.road
        types = np.array([self._type_id(link) for link in range(len(road.links))])
        link_of_type = {name: link for link, name in enumerate(types)}
        for name, link in link_of_type.items():
            attributes = {**dict(self.sumo.drivers), "tau": road.tau[link]}
            if link in road.metered:
                attributes["sigma"] = 0  # with dawdling, a meter cannot reach its highest rates
            yield _tag("vType", id=name, **attributes)
        before, after = model.link[model.turn_from], model.link[model.turn_to]
        end = self.task.scenario.duration + 10
        for link in np.unique(after[types[before] != types[after]]):
            edge = self.edge_ids[road.edges_of[link][0]]
            flow = _tag("flow", begin=0, end=end, type=self._type_id(link))
            yield f'<calibrator id="{edge}" edge="{edge}" pos="0">{flow}</calibrator>'

    def _routes(self) -> Iterable[str]:
        """The vehicles in order of departure, with each route before its first vehicle."""
        fleet = self.vehicles
        links = self.task.cells.road.link[fleet.cell].tolist()
        departures = fleet.departure.tolist()
        route_ids: dict[tuple[int, bytes], int] = {}
        for vehicle in np.argsort(fleet.departure, kind="stable").tolist():
            link = links[vehicle]
            edge, insertion = self._insertion(vehicle, link)
            route = edge, fleet.ways[vehicle].tobytes()
            if route not in route_ids:
                route_ids[route] = len(route_ids)
                yield _tag("route", id=route_ids[route], edges=" ".join(self.route(vehicle, edge)))
            yield (
                f'<vehicle id="{vehicle}" type="{self._type_id(link)}" route="{route_ids[route]}" '
                f'depart="{departures[vehicle]:.3f}" {insertion}/>'
            )

    def _insertion(self, vehicle: int, link: int) -> tuple[int, str]:
        """A vehicle's first edge, and the XML attributes that say how SUMO inserts it there."""
        road = self.road
        if vehicle not in self.vehicles.placements:
            return road.edges_of[link][0], 'departLane="free" departSpeed="avg"'
        edge, lane, position, speed = self.vehicles.placements[vehicle]
        pace = "desired" if speed == road.links[link].free_flow_speed else f"{speed:.2f}"
        return edge, (
            f'departLane="{road.edges[edge].from_right(lane)}" departPos="{position:.2f}" '
            f'departSpeed="{pace}" insertionChecks="none"'
        )

    def route(self, vehicle: int, edge: int) -> list[str]:
        """The names of the edges that a vehicle takes from `edge` on."""
        return [self.edge_ids[number] for number in self.vehicles.route(vehicle, edge)]


def _lines(task: Task) -> list[Floats]:
    """Each link's line in the plane, at the scale of the road. It only shows in SUMO's windows."""
    from ..drawing.layout import layout, line_length  # their folder loads Matplotlib

    lines = layout(task.scenario)
    drawn = np.array([line_length(line) for line in lines])
    lengths = [link.length for link in task.scenario.links]
    scale = 1 / (np.quantile(drawn / lengths, 0.5) or 1.0)
    return [line * scale for line in lines]


def _shape(edge: Edge, line: Floats, link_length: float) -> Floats:
    """The piece of a link's line that an edge covers."""
    from ..drawing.layout import line_segment

    end = edge.start + edge.length
    return line_segment(line, edge.start / link_length, end / link_length).round(2)


def _node(name: str, point: Floats, has_signal: bool) -> str:
    kind = "traffic_light" if has_signal else "unregulated"
    return _tag("node", id=name, x=point[0], y=point[1], type=kind)


def _valid_ids(names: Iterable[str]) -> list[str]:
    """Distinct names without the characters that SUMO refuses, and without #."""
    ids: dict[str, None] = {}
    for name in names:
        valid = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)
        while valid in ids:
            valid += "_"
        ids[valid] = None
    return list(ids)


def _tag(tag: str, /, **attributes: object) -> str:
    pairs = (f"{key}={quoteattr(escape_controls(str(value)))}" for key, value in attributes.items())
    return f"<{tag} {' '.join(pairs)}/>"


def _document(root: str, elements: Iterable[str]) -> str:
    return "".join([f"<{root}>\n", *(f"    {line}\n" for line in elements), f"</{root}>\n"])


@lru_cache(16)
def _netconvert(nodes: str, edges: str, connections: str, signals: str) -> str:
    """Run netconvert. Junctions get no lanes of their own, so every vehicle is always in a cell."""
    documents = {"node": nodes, "edge": edges, "connection": connections, "tllogic": signals}
    command = [str(sumo_home() / "bin/netconvert"), "--output-file", _NETWORK]
    command += ["--precision", str(DECIMALS)]
    command += ["--no-internal-links", "--no-turnarounds", "--xml-validation", "never"]
    with TemporaryDirectory(prefix="ctm-gym-") as folder:
        for kind, text in documents.items():
            Path(folder, f"{kind}.xml").write_text(text, encoding="utf-8")
            command += [f"--{kind}-files", f"{kind}.xml"]
        done = subprocess.run(
            command, cwd=folder, capture_output=True, encoding="utf-8", errors="replace"
        )
        if done.returncode:
            errors = [line for line in done.stderr.splitlines() if not line.startswith("Warning")]
            raise InputError(f"SUMO's netconvert cannot build the road: {' '.join(errors[:3])}")
        text = Path(folder, _NETWORK).read_text(encoding="utf-8")
    return re.sub(r"<!-- generated on.*?-->\s*", "", text, count=1, flags=re.DOTALL)
