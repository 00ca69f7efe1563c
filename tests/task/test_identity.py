from dataclasses import dataclass, fields, replace

import pytest
from roads import link, road

from ctm_gym import load_scenario
from ctm_gym.scenario.links import Link
from ctm_gym.task import build_task, identity_of
from ctm_gym.task.identity import PARTS


def identity(entry=None, main=None, keys=None, **options):
    links = link("in", "a", "b", **entry or {}), link("main", "b", "c", **main or {})
    scenario = road(*links, **{"inflows": {"in": "900 veh/h"}} | (keys or {}))
    return identity_of(build_task(scenario, **options))


CLOSURE = {"link": "main", "start": "0 s", "end": "50 s", "capacity": "0 veh/h"}
INCIDENTS = {"links": ["main"], "loss": 0.5, "duration": "20 s"}


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"main": {"lanes": 2}}, "road"),
        ({"main": {"capacity_drop": 0.1}}, "road"),
        ({"entry": {"storage": 9}}, "road"),
        ({"junctions": "non-fifo"}, "road"),
        ({"keys": {"inflows": {"in": "901 veh/h"}}}, "traffic"),
        ({"keys": {"initial_vehicles": {"main": 1}}}, "traffic"),
        ({"keys": {"capacity_changes": [CLOSURE]}}, "traffic"),
        ({"actuators": [{"meter": "in"}]}, "actuators"),
        ({"control_interval": "20 s"}, "actuators"),
        ({"detectors": {"links": ["main"]}}, "observation"),
        ({"observation": lambda state: state.volumes}, "observation"),
        ({"cost": "delay"}, "cost"),
        ({"main": {"cost_weight": 2}}, "cost"),
        ({"reward": lambda state: -state.cost}, "reward"),
        ({"perturbation": {"noise": 0.1}}, "perturbation"),
        ({"keys": {"incidents": INCIDENTS}}, "perturbation"),
    ],
)
def test_a_change_shows_in_its_own_part_alone(change, part):
    stored, changed = identity().digests(), identity(**change)
    assert [name for name in PARTS if changed.digests()[name] != stored[name]] == [part]
    assert changed.differing_part(stored) == part
    assert changed.differing_part(stored, *(name for name in PARTS if name != part)) is None


def test_what_changes_no_result_changes_no_identity():
    labels = {"name": "other", "description": "text", "coordinates": {"a": [0, 1]}}
    same = identity(keys=labels, control_interval="10 s", perturbation={"scale": 1})
    assert same.digest() == identity().digest()


def test_a_setting_that_is_added_later_counts_only_when_it_is_used():
    @dataclass(frozen=True)
    class LaterLink(Link):
        toll: float = 0.0

    def digest(**more):
        scenario = load_scenario(road())
        values = [{key.name: getattr(k, key.name) for key in fields(k)} for k in scenario.links]
        links = tuple(LaterLink(**each, **more) for each in values)
        return identity_of(build_task(replace(scenario, links=links))).digest()

    assert digest() == identity_of(build_task(road())).digest() != digest(toll=1.0)


def test_ratios_are_traffic_and_an_actuators_range_is_part_of_it():
    def fork(ratio=0.5, least="0 veh/h", compliance=1):
        links = link("in", "a", "b"), link("left", "b", "c"), link("right", "b", "c")
        actuators = [
            {"meter": "in", "min_rate": least},
            {"junction": "b", "compliance": compliance},
        ]
        ratios = {"in": {"left": ratio, "right": 1 - ratio}}
        return identity_of(build_task(road(*links, turning_ratios=ratios, actuators=actuators)))

    changed = fork(ratio=0.25), fork(least="90 veh/h"), fork(compliance=0.5)
    parts = [each.differing_part(fork().digests()) for each in changed]
    assert parts == ["traffic", "actuators", "actuators"]


def test_a_scenario_may_hold_lists_in_place_of_tuples():
    scenario = load_scenario("como")
    listed = replace(scenario, links=list(scenario.links))
    assert identity_of(build_task(listed)).digest() == identity_of(build_task(scenario)).digest()
