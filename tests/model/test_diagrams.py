import numpy as np
import pytest
from roads import link, road

from ctm_gym import InputError, load_scenario
from ctm_gym.model.cells import build_cells
from ctm_gym.model.step import demand_and_supply

POLYGON = [(0, 0), (10, 720), (30, 1500), (50, 1700), (70, 1700), (110, 1200), (150, 0)]


def with_diagram(diagram, **values):
    if not isinstance(diagram, str):
        diagram = [[f"{k} veh/km", f"{q} veh/h"] for k, q in diagram]
    main = link("main", "b", "c", lanes=2, diagram=diagram, **values)
    return load_scenario(road(link("in", "a", "b"), main))


@pytest.mark.parametrize(
    ("diagram", "flow", "critical"),
    [
        ("greenshields", lambda k: 72 * k * (1 - k / 150), 75),
        (POLYGON, lambda k: np.interp(k, *zip(*POLYGON, strict=True)), 60),
    ],
)
def test_demand_and_supply_are_the_two_sides_of_the_diagram(diagram, flow, critical):
    cells = build_cells(with_diagram(diagram))
    capacity = cells.capacity.base
    for density in np.linspace(0, 150, 31):
        demand, supply = demand_and_supply(cells.road, np.array([0, density * 0.4]), capacity)
        assert min(demand[1], capacity[1]) * 180 == pytest.approx(flow(min(density, critical)))
        assert supply[1] * 180 == pytest.approx(flow(max(density, critical)), abs=1e-9)


@pytest.mark.parametrize(
    ("diagram", "values", "message"),
    [
        ([(0, 0), (10, 200), (30, 1500), (150, 0)], {}, r"links\[main\].*not concave at point 2"),
        ([(0, 0), (30, 1500), (20, 900), (150, 0)], {}, "densities must increase"),
        ([(0, 0), (30, 1500), (150, 100)], {}, "ends at zero flow"),
        ("greenshield", {}, "Did you mean 'greenshields'"),
        ("greenshields", {"lane_capacity": "9 veh/h"}, "decides its lane_capacity"),
    ],
)
def test_a_bad_diagram_is_refused_by_name(diagram, values, message):
    with pytest.raises(InputError, match=message):
        with_diagram(diagram, **values)
