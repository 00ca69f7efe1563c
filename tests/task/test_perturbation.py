import numpy as np
import pytest
from roads import drive, link, random_action, road

from ctm_gym import CTMEnv, InputError
from ctm_gym.task.disturbances import splitmix64
from ctm_gym.task.task import build_task

MERGE = link("a", "x", "m"), link("b", "y", "m"), link("main", "m", "z", length="600 m")
STEADY = road(*MERGE, duration="1000 s", inflows={"a": "720 veh/h", "b": "360 veh/h"})
PEAK = road(inflows={"in": {"unit": "veh/s", "every": "10 s", "values": [0, 0, 0, 0, 1, 0]}})


def conditions(scenario, seed=0, **perturbation):
    return build_task(scenario, perturbation=perturbation).conditions(seed)


def test_the_generator_is_splitmix64():
    # The reference implementation's first outputs for the seed 1234567.
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [splitmix64(np.uint64(1234567), position) for position in range(3)] == expected


def test_scale_and_offset_combine_and_never_go_below_zero():
    assert conditions(STEADY, scale=1.5, offset=0.25).inflow[7] == pytest.approx([3.25, 1.75])
    assert conditions(STEADY, offset="-540 veh/h").inflow[7] == pytest.approx([0.5, 0])


@pytest.mark.parametrize(
    ("shift", "expected"), [(30, {7: 10}), ("-0.5 min", {1: 10}), (2.5, {4: 7.5, 5: 2.5})]
)
def test_a_shift_moves_the_peak(shift, expected):
    inflow = conditions(PEAK, shift=shift).inflow[:, 0]
    assert {step: inflow[step] for step in np.flatnonzero(inflow)} == expected


@pytest.mark.parametrize(("size", "memory"), [(0.2, 60), (0.6, 20)])
def test_noise_has_the_stated_mean_spread_and_memory_at_each_source(size, memory):
    task = build_task(STEADY, perturbation={"noise": size, "noise_time": memory})
    factor = np.array([task.conditions(seed).inflow for seed in range(600)]) / [2, 1]
    logs = np.log(factor)
    assert factor.mean() == pytest.approx(1, abs=0.01)
    assert factor.std() == pytest.approx(size, rel=0.03)
    assert factor[:, 0].std() == pytest.approx(size, rel=0.1)
    in_time = np.corrcoef(logs[:, 1:].ravel(), logs[:, :-1].ravel())[0, 1]
    assert in_time == pytest.approx(np.exp(-10 / memory), abs=0.01)
    assert abs(np.corrcoef(logs[..., 0].ravel(), logs[..., 1].ravel())[0, 1]) < 0.03


def test_a_surge_raises_one_source_for_a_while_where_there_is_traffic():
    places = set()
    for seed in range(30):
        factor = conditions(STEADY, seed, surge=0.5).inflow / [2, 1]
        steps, sources = np.nonzero(factor > 1.01)
        assert factor[steps, sources] == pytest.approx([1.5] * 10)
        assert (np.ptp(steps), np.ptp(sources)) == (9, 0)
        assert conditions(PEAK, seed, surge=0.5).inflow.sum() == 15
        places.add((steps[0], sources[0]))
    assert len(places) > 20


def test_an_incident_takes_capacity_from_one_link_and_passes():
    starts = set()
    for seed in range(30):
        capacity = conditions(STEADY, seed, incident=0.8, incident_duration="2 min").capacity
        steps, links = np.nonzero(capacity < 5)
        assert capacity[steps, links] == pytest.approx([1] * 12)
        assert (np.ptp(steps), set(links)) == (11, {2})
        starts.add(steps[0])
    assert len(starts) > 15


def test_initial_vehicles_have_the_stated_mean_and_fit_their_cells():
    drawn = [conditions(STEADY, seed, initial=4).initial for seed in range(200)]
    assert np.mean(drawn) == pytest.approx(4, rel=0.06)
    assert conditions(STEADY, initial=1e6).initial[2:].tolist() == [30] * 3


def test_a_range_is_drawn_anew_in_each_episode_and_its_seed_replays_it():
    env = CTMEnv(STEADY, perturbation={"scale": (0.5, 1.5)})
    episodes = [drive(env, seed=None if k else 0) for k in range(40)]
    scales = np.array([[info["entered"] / 3 for info in infos] for infos in episodes])
    assert np.ptp(scales, axis=1).max() == 0
    assert 0.5 <= scales.min() < 0.7 < 1.3 < scales.max() <= 1.5
    assert drive(env, seed=episodes[5][0]["seed"]) == episodes[5]


def test_neither_the_policy_nor_other_perturbations_change_a_draw():
    env, rng = CTMEnv(STEADY, perturbation={"noise": 0.3}), np.random.default_rng(0)
    entered = [info["entered"] for info in drive(env, lambda _: random_action(env, rng), seed=5)]
    others = conditions(STEADY, 5, noise=0.3, incident=0.5, initial=2, scale=2)
    assert entered == pytest.approx(others.inflow.sum(axis=1) / 2, rel=1e-14)


@pytest.mark.parametrize(
    ("perturbation", "message"),
    [
        ({"nois": 0.1}, "Did you mean 'noise'"),
        ({"scale": -1}, "scale: must be at least 0"),
        ({"noise": float("nan")}, "expected a number"),
        ({"incident": 1.5}, "at most 1"),
        ({"scale": (1.2, 0.8)}, "low to high"),
        ({"scale": [1, 2, 3]}, "two ends"),
        ({"shift": "5 km"}, "not a unit of time"),
        ({"noise_time": 5}, "without noise"),
        (0.2, "a mapping"),
    ],
)
def test_a_bad_perturbation_is_refused(perturbation, message):
    with pytest.raises(InputError, match=message):
        CTMEnv("como", perturbation=perturbation)
