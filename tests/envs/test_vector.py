import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from roads import random_action, random_road

from ctm_gym import CTMEnv, CTMVectorEnv, InputError

ROUGH = {"scale": (0.5, 2), "noise": 0.3, "shift": (-40, 40), "initial": 3, "incident": 1}


@pytest.mark.parametrize("seed", range(8))
def test_the_vector_environment_equals_single_ones_through_resets(seed):
    arguments = {
        "scenario": random_road(seed, exits=seed % 2),
        "routing": "controlled" if seed % 2 else "fixed",
        "perturbation": ROUGH,
        "num_envs": 11,
    }
    native = gymnasium.make_vec("ctm_gym:CTM-v0", **arguments)
    singles = gymnasium.make_vec("ctm_gym:CTM-v0", vectorization_mode="sync", **arguments)
    assert isinstance(native, CTMVectorEnv)
    assert native.metadata["autoreset_mode"] == singles.metadata["autoreset_mode"]
    assert native.observation_space == singles.observation_space
    rng = np.random.default_rng(seed)
    ours, theirs = native.reset(seed=seed), singles.reset(seed=seed)
    for _ in range(90):
        for one, other in zip(ours[:-1], theirs[:-1], strict=True):
            assert one.dtype == other.dtype
            assert np.array_equal(one, other)
        assert ours[-1].keys() == theirs[-1].keys()
        assert all(np.array_equal(ours[-1][key], theirs[-1][key]) for key in ours[-1])
        actions = random_action(native, rng)
        ours, theirs = native.step(actions), singles.step(actions)


def test_each_copy_can_have_its_own_seed():
    envs = CTMVectorEnv("como", num_envs=3, perturbation={"initial": 2})
    observations, info = envs.reset(seed=[7, 9, 7])
    assert info["seed"].tolist() == [7, 9, 7]
    assert observations[0].tolist() == observations[2].tolist() != observations[1].tolist()
    with pytest.raises(InputError, match="3 seeds"):
        envs.reset(seed=[1, 2])


def test_one_bad_action_moves_no_copy():
    envs = CTMVectorEnv("spillback", num_envs=3)
    envs.reset(seed=0)
    before, actions = envs.volumes, np.ones((3, 12))
    actions[2, 5] = np.nan
    with pytest.raises(InputError, match="environment 2 is NaN"):
        envs.step(actions)
    assert np.array_equal(envs.volumes, before)


def _last_observations(threads):
    envs = CTMVectorEnv("corridor", num_envs=300, threads=threads, perturbation=ROUGH)
    envs.reset(seed=0)
    return [envs.step(np.linspace(-np.ones(8), np.ones(8), 300))[0] for _ in range(9)][-1]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_blocks_and_threads_change_no_bit_even_in_a_forked_child():
    threaded = _last_observations(2)
    assert np.array_equal(threaded, _last_observations(1))
    last = CTMEnv("corridor", perturbation=ROUGH)
    last.reset(seed=299)
    assert np.array_equal([last.step(np.ones(8))[0] for _ in range(9)][-1], threaded[-1])
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(not np.array_equal(threaded, _last_observations(2)))
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_a_spawned_worker_goes_on_with_a_threaded_episode():
    envs = CTMVectorEnv("corridor", num_envs=300, threads=2, perturbation=ROUGH)
    envs.reset(seed=0)
    actions = np.linspace(-np.ones(8), np.ones(8), 300)
    envs.step(actions)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        theirs = pool.submit(envs.step, actions).result(120)
    ours = envs.step(actions)
    assert np.array_equal(theirs[0], ours[0])
    assert np.array_equal(theirs[1], ours[1])


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("limit", [None, 7])
def test_every_autoreset_mode_and_time_limit_matches_gymnasiums_own_vector(mode, limit):
    given = {
        "num_envs": 3,
        "max_episode_steps": limit,
        "disable_env_checker": True,
        "action_levels": 5,
    }
    ours = gymnasium.make_vec("CTM-Como-v1", autoreset_mode=mode, **given)
    theirs = gymnasium.make_vec(
        "CTM-Como-v1", vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **given
    )
    assert ours.metadata["autoreset_mode"] is mode
    ours.reset(seed=2), theirs.reset(seed=2), ours.action_space.seed(0)
    for _ in range(30):
        actions = ours.action_space.sample()
        found, expected = ours.step(actions), theirs.step(actions)
        assert data_equivalence(found, expected, exact=True)
        if mode is AutoresetMode.DISABLED and (found[2] | found[3]).any():
            mask = {"reset_mask": found[2] | found[3]}
            assert np.array_equal(ours.reset(options=dict(mask))[0], theirs.reset(options=mask)[0])
    for name in ("volumes", "cell_names", "action_space"):
        assert data_equivalence(ours.get_attr(name), theirs.get_attr(name))


def test_what_needs_separate_copies_says_how_to_get_them():
    envs = gymnasium.make_vec("CTM-Como-v1", num_envs=2)
    for attempt in (
        lambda: envs.call("reset"),
        lambda: envs.set_attr("scenario", 1),
        lambda: envs.reset(options={"reset_mask": np.array([True, False])}),
    ):
        with pytest.raises(InputError, match="vectorization_mode='sync'"):
            attempt()
