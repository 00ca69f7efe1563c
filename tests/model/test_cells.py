import numpy as np
import pytest
from roads import drive, link, road

from ctm_gym import CTMEnv, load_scenario
from ctm_gym.model.cells import build_cells


def cells_of(*links, **keys):
    return build_cells(load_scenario(road(*links, **keys)))


def test_the_faster_wave_cuts_a_link_and_a_source_is_one_cell():
    cells = cells_of(
        link("in", "a", "b", length="5 km"),
        link("cars", "b", "c", length="799 m"),
        link("waves", "c", "d", length="800 m", wave_speed="40 m/s"),
        initial_vehicles={"cars": 12, "in": 5000},
    )
    assert cells.names == ("in", "cars[0]", "cars[1]", "cars[2]", "waves[0]", "waves[1]")
    assert cells.initial.tolist() == [5000, 4, 4, 4, 0, 0]


def test_a_short_source_sends_no_more_than_it_holds():
    links = link("in", "a", "b", length="10 m"), link("main", "b", "c")
    env = CTMEnv(road(*links, duration="10 s", initial_vehicles={"in": 2}))
    drive(env)
    assert env.volumes.tolist() == [0, 2]


def test_a_series_off_the_step_grid_keeps_its_vehicles_and_its_last_value():
    cells = cells_of(inflows={"in": {"unit": "veh/s", "every": "15 s", "values": [1, 3, 0, 2]}})
    assert cells.inflow[:, 0] == pytest.approx([10, 20, 30, 0, 10] + [20] * 15)


def test_a_zero_ratio_is_exactly_zero_on_a_grid_that_floats_cannot_hold():
    ways = {"left": [1, 0, 1, 0], "right": [0, 1, 0, 1]}
    cells = cells_of(
        *(link("in", "a", "b"), link("left", "b", "c"), link("right", "b", "d")),
        time_step="0.1 s",
        duration="1.2 s",
        turning_ratios={"in": {way: {"every": "0.3 s", "values": ways[way]} for way in ways}},
    )
    assert cells.turning_ratios.table()[:, 0].tolist() == np.repeat(ways["left"], 3).tolist()


def test_capacity_changes_average_within_a_step_and_the_lowest_holds():
    changes = [("10 s", "50 s", 720), ("25 s", "40 s", 0), ("60 s", "1 h", 3600)]
    cells = cells_of(
        capacity_changes=[
            {"link": "main", "start": start, "end": end, "capacity": f"{flow} veh/h"}
            for start, end, flow in changes
        ]
    )
    assert cells.capacity.table()[:8, 1] == pytest.approx([5, 2, 1, 0, 2, 5, 10, 10])
