"""Cut a road into METANET's segments, and derive the parameters that its file does not give.

Units are metres, seconds and vehicles, and densities are for one lane.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.cells import Cells, Indices
from ..scenario.links import Link
from ..scenario.network import Scenario
from ..scenario.series import Floats

# Hegyi's values, apart from two. His segments are longer, and his road has no lane drop. With this
# φ, the shipped merge breaks down at about its stated capacity.
_DEFAULTS = {
    "segment_length": 500.0,
    "exponent": 1.867,
    "relaxation_time": 18.0,
    "density_offset": 0.04,
    "merging": 0.0122,
    "lane_drop": 3.0,
    "noncompliance": 0.1,
    "initial_speed": math.nan,
}
_ANTICIPATION_A_METRE = 60 / 3.6  # his 60 km²/h, for segments of 1 km
_JAM_OVER_CRITICAL = 180 / 33.5
_PIECES = 2048
_LAST_POWER = 30  # the curves end where the speed is exp(−30) of the free one


class Links(NamedTuple):
    """The parameters of each of the L links. A source has no segments, and uses none of them."""

    segments: Floats
    segment_length: Floats
    lanes: Floats
    free_speed: Floats
    critical_density: Floats
    jam_density: Floats
    exponent: Floats  # a
    relaxation_time: Floats  # τ
    anticipation: Floats  # η
    density_offset: Floats  # κ
    merging: Floats  # δ
    lane_drop: Floats  # φ, times the lanes that end with the link
    noncompliance: Floats  # the share by which drivers exceed a speed limit
    initial_speed: Floats  # NaN for the speed that suits the initial density


class Overlaps(NamedTuple):
    """The pieces of road that lie in one cell and in one segment."""

    cell: Indices
    segment: Indices
    lane_metres: Floats


class Curves(NamedTuple):
    """The share of the free speed that suits a density, for each of the links' K exponents.

    It is given in cubic pieces over the root of the density's ratio to the critical one. They are
    right to about 1e-12, and faster than a power and an exponential.
    """

    of_link: Indices  # (L,)
    width: Floats  # (K,) of a piece
    coefficients: Floats  # (K, pieces, 4) from the constant term on, for a piece of width 1


class Segments(NamedTuple):
    """A road as METANET runs it."""

    links: Links
    first: Indices  # (L + 1,) link l has the segments from first[l] up to the next
    first_cell: Indices  # (L + 1,) and likewise the cells
    overlaps: Overlaps
    curves: Curves
    steps: int  # in each step of the scenario
    time_step: float


def cut_into_segments(scenario: Scenario, cells: Cells) -> Segments:
    """Make the segments, or refuse a road on which they would be unstable."""
    parameters = [_parameters(scenario, link.as_built()) for link in scenario.links]
    links = Links._make(np.array([each[name] for each in parameters]) for name in Links._fields)
    first = np.append(0, np.cumsum(links.segments)).astype(np.int64)
    first_cell = np.searchsorted(cells.road.link, np.arange(len(parameters) + 1))
    steps = _stable_steps(scenario, links)
    overlaps = _overlaps(links, first, first_cell)
    curves = _curves(links.exponent)
    return Segments(links, first, first_cell, overlaps, curves, steps, scenario.time_step / steps)


def _parameters(scenario: Scenario, link: Link) -> dict[str, Any]:
    values = _DEFAULTS | dict(link.metanet)
    count = max(round(link.length / values["segment_length"]), 1)
    length = link.length / count
    # At the critical density, the speed is exp(−1 / a) of the free one, and the flow is capacity.
    critical_speed = link.free_flow_speed * math.exp(-1 / values["exponent"])
    critical = values.setdefault("critical_density", link.capacity / link.lanes / critical_speed)
    if values.setdefault("jam_density", _JAM_OVER_CRITICAL * critical) <= critical:
        raise InputError(
            f"METANET's jam_density on link {link.id!r} must be above its critical density, which "
            f"is {1000 * critical:.4g} veh/km a lane"
        )
    values.setdefault("anticipation", _ANTICIPATION_A_METRE * length)
    ways = scenario.downstream(link)
    ending_lanes = max(link.lanes - ways[0].lanes, 0.0) if len(ways) == 1 else 0.0
    return values | {
        "segments": 0.0 if scenario.is_source(link) else float(count),
        "segment_length": length,
        "lanes": float(link.lanes),
        "free_speed": link.free_flow_speed,
        "lane_drop": values["lane_drop"] * ending_lanes,
    }


def _stable_steps(scenario: Scenario, links: Links) -> int:
    """Return the steps that METANET takes in one of the scenario's.

    In free flow, a zigzag in the speeds grows unless T v / L + T / 2τ is at most 1. Segments whose
    length a file gives never shorten the step, so that a published set-up runs as it was published.
    """
    rate = links.free_speed / links.segment_length + 0.5 / links.relaxation_time
    for index, link in enumerate(scenario.links):
        if dict(link.metanet).keys() & {"anticipation", "density_offset"}:
            rate[index] = _rate_of_waves(Links._make(values[index] for values in links))
    needed = scenario.time_step * rate * (links.segments > 0)
    is_derived = ["segment_length" not in dict(link.metanet) for link in scenario.links]
    steps = math.ceil(float(needed.max(where=is_derived, initial=1.0)))
    if needed.max() > steps:
        worst = int(needed.argmax())
        raise InputError(
            f"METANET would be unstable on link {scenario.links[worst].id!r}, whose segments of "
            f"{links.segment_length[worst]:.0f} m allow a step of at most "
            f"{math.floor(10 / rate[worst]) / 10:g} s, and not {scenario.time_step / steps:.3g} s. "
            "Shorten the time_step, lengthen the segments, or leave segment_length out."
        )
    return steps


def _rate_of_waves(link: Links) -> float:
    """Return one over the longest step in which no short wave grows that ought to fade.

    Strong anticipation needs a shorter step than the zigzag does. This takes the eigenvalues of the
    linearised model, for densities up to the critical one and waves of two to four segments.
    """
    share, a = np.linspace(0, 1, 11)[:, None], link.exponent
    density, speed = share * link.critical_density, link.free_speed * np.exp(-(share**a) / a)
    shift = np.exp(1j * np.linspace(np.pi / 2, np.pi, 9))
    behind, ahead = (1 - 1 / shift) / link.segment_length, (shift - 1) / link.segment_length
    pull = speed * share**a + link.anticipation * ahead * density / (density + link.density_offset)
    damping = 0.5 / link.relaxation_time
    root = np.sqrt(damping**2 + 2 * damping * behind * pull)
    growth = np.array([root, -root]) - speed * behind - damping
    fading = growth[growth.real < 0]
    return float(np.max(np.abs(fading) ** 2 / (-2 * fading.real)))


def _curves(exponents: Floats) -> Curves:
    distinct, of_link = np.unique(exponents, return_inverse=True)
    a = distinct[:, None]
    width = (_LAST_POWER * a) ** (0.5 / a) / _PIECES
    root = width * np.arange(_PIECES + 1)
    value = np.exp(-(root ** (2 * a)) / a)
    slope = -2 * root ** (2 * a - 1) * value * width
    rise, first, last = np.diff(value), slope[:, :-1], slope[:, 1:]
    terms = value[:, :-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise
    return Curves(of_link, width.ravel(), np.stack(terms, axis=-1))


def _overlaps(links: Links, first: Indices, first_cell: Indices) -> Overlaps:
    parts = [(first[:0], first[:0], np.zeros(0))]
    for link in np.flatnonzero(links.segments):
        segments, cells = first[link + 1] - first[link], first_cell[link + 1] - first_cell[link]
        # In these units a cell is `segments` long, and a segment is `cells` long.
        edges = np.union1d(np.arange(cells + 1) * segments, np.arange(segments + 1) * cells)
        lane_metres = np.diff(edges) / cells * links.segment_length[link] * links.lanes[link]
        starts = edges[:-1]
        parts.append(
            (first_cell[link] + starts // segments, first[link] + starts // cells, lane_metres)
        )
    return Overlaps._make(map(np.concatenate, zip(*parts, strict=True)))
