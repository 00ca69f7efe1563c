"""Derivatives through the simulator, against a plain torch step and against finite differences."""

from functools import partial

import numpy as np
import pytest
import torch
import torch_step
from roads import COSTS, curved_road, episode_cost, limited_road, link, random_road, road

from ctm_baselines import DifferentiableEnv
from ctm_gym import CTMEnv, InputError
from ctm_gym.task import ROAD_PARAMETERS, build_task

RULES = ["fifo", "non-fifo", "fifo=0.4", "fifo+priority", "non-fifo+priority", "fifo=0.7+priority"]


def case(seed):
    """Options that run through every rule, diagram, cost and limit, and inputs off every kink."""
    scenario = (limited_road, lambda k: curved_road(k, exits=1), limited_road, random_road)[
        seed % 4
    ](seed)
    options = {"scenario": scenario, "junctions": RULES[seed % 6], "cost": COSTS[seed % 5]}
    options |= {
        "perturbation": {"incident": 0.6},
        "routing": "controlled" if seed % 4 == 1 else None,
    }
    task, rng = build_task(**options), np.random.default_rng(seed)
    actions = rng.uniform(-0.6, 0.9, (task.decisions, len(task.actions.names))).astype(np.float32)
    inflows = rng.uniform(100, 4000, task.cells.inflow.shape)
    initial = task.cells.road.jam_volume * rng.uniform(0.02, 0.7, task.cells.count)
    return (
        options,
        task,
        [torch.tensor(each, requires_grad=True) for each in (actions, inflows, initial)],
    )


def total_cost(env, actions, **parts):
    env.reset(3, **parts)
    return sum(env.step(action.expand(env.num_envs, -1))[1][0] for action in actions)


@pytest.mark.parametrize("seed", range(24))
def test_the_adjoint_equals_torchs_derivative_of_a_plain_step(seed):
    options, task, inputs = case(seed)
    env = DifferentiableEnv(**options, num_envs=1 + seed % 3, training=False)
    ours = total_cost(env, inputs[0], inflows=inputs[1], initial=inputs[2])
    theirs = torch_step.episode_cost(task, 3, *inputs)
    assert ours.item() == pytest.approx(theirs.item(), rel=1e-10)
    for found, expected in zip(
        *(torch.autograd.grad(each, inputs) for each in (ours, theirs)), strict=True
    ):
        assert (found - expected).abs().max() <= 1e-6 * expected.abs().max() + 1e-12


@pytest.mark.parametrize("seed", range(12))
def test_derivatives_by_the_road_agree_with_finite_differences(seed):
    options, task, (actions, inflows, initial) = case(seed)
    env, rng = DifferentiableEnv(**options, training=False), np.random.default_rng(seed)

    base = {
        name: torch.tensor([getattr(k, name) for k in task.scenario.links], dtype=torch.float64)
        for name in ROAD_PARAMETERS
    }
    base["capacity"] *= 0.99  # a capacity at the very peak of its diagram is a kink

    def cost(**parameters):
        return total_cost(env, actions, inflows=inflows, initial=initial, road=base | parameters)

    for name in ROAD_PARAMETERS:
        values = base[name].clone().requires_grad_()
        (gradient,) = torch.autograd.grad(cost(**{name: values}), values)
        change = 1e-7 * values.detach() * torch.tensor(rng.normal(size=len(values)))
        up, down = (cost(**{name: values.detach() + sign * change}).item() for sign in (1, -1))
        assert (gradient @ change).item() == pytest.approx(
            (up - down) / 2, rel=1e-4, abs=1e-13 * abs(up)
        )


@pytest.mark.parametrize("observation", ["plain", "centred"])
@pytest.mark.parametrize("seed", [0, 2, 3, 5])
def test_derivatives_pass_through_observations(seed, observation):
    options, _, (actions, inflows, initial) = case(seed)
    links = [each["id"] for each in options["scenario"]["links"]]
    detectors = {"links": links, "noise": 0.2} if seed % 2 == 0 else None
    for seen_by in {"all": "all", "some": detectors or "all"}.values():
        env = DifferentiableEnv(
            **options, observation=observation, detectors=seen_by, training=False
        )
        weights = torch.tensor(
            np.random.default_rng(0).normal(size=(5, len(env.observations.names)))
        )

        def loss(actions, inflows, initial, env=env, weights=weights):
            seen = [env.reset(3, inflows=inflows, initial=initial)]
            seen += [env.step(action[None])[0] for action in actions[:4]]
            return (torch.cat(seen) * weights).sum()

        inputs = actions, inflows, initial
        gradients = torch.autograd.grad(loss(*inputs), inputs)
        for k, gradient in enumerate(gradients):
            change = 2e-4 * inputs[k].detach().abs() * gradient.sign()
            up, down = (
                loss(*(x + sign * change * (j == k) if j == k else x for j, x in enumerate(inputs)))
                for sign in (1, -1)
            )
            assert (gradient * change).sum().item() == pytest.approx(
                (up - down).item() / 2, rel=0.02
            )


def test_at_a_kink_the_less_restricted_side_counts():
    scenario = road(link("in", "a", "b"), duration="20 s", initial_vehicles={"in": 2.5})
    env = DifferentiableEnv(scenario, cost="volume")
    slopes = []
    for entry in (-0.1, 0.0):  # at 0 the meter's rate just equals the demand
        actions = torch.full((2, 1), entry, requires_grad=True)
        slopes.append(torch.autograd.grad(total_cost(env, actions), actions)[0][0].item())
    assert slopes == [-2.5, 0]


def test_the_episodes_are_those_of_the_environment_and_training_ones_by_default():
    options = {"perturbation": {"noise": 0.2}, "observation": "centred"}
    env, single = (
        DifferentiableEnv("merge", num_envs=2, training=False, **options),
        CTMEnv("merge", **options),
    )
    assert np.array_equal(env.reset(4)[1], single.reset(seed=5)[0])
    costs = sum(env.step(torch.ones(2, 1))[1] for _ in range(150))
    assert costs[1].item() == pytest.approx(episode_cost(single, seed=5), rel=1e-12)
    actions, training = torch.ones(150, 1), DifferentiableEnv("merge", **options)
    assert total_cost(training, actions).item() == pytest.approx(
        episode_cost(single, seed=2**62 + 3 * 2**24)
    )


@pytest.mark.parametrize(
    ("options", "parts", "message"),
    [
        ({"cost": lambda volume, _: volume}, {}, "named cost"),
        ({"action_levels": 3}, {}, "continuous actions"),
        ({}, {"inflows": torch.ones(3)}, "inflows must have shape"),
        ({}, {"initial": torch.full((15,), 1e3)}, "when jammed"),
        ({}, {"road": {"lanes": torch.ones(5)}}, "unknown road parameter"),
        ({}, {"road": {"free_flow_speed": torch.full((5,), 9.0)}}, "number of cells"),
    ],
)
def test_what_has_no_derivative_or_does_not_fit_is_refused(options, parts, message):
    with pytest.raises(InputError, match=message):
        DifferentiableEnv("merge", **options).reset(0, **parts)


def test_a_backward_pass_that_stopped_short_leaves_nothing_behind():
    env = DifferentiableEnv("merge")
    speeds = torch.tensor([k.free_flow_speed for k in env.scenario.links], requires_grad=True)
    inflows = torch.full((450, 2), 3000.0, requires_grad=True)
    actions = [torch.zeros((1, 1), requires_grad=True) for _ in range(9)]
    env.reset(0, inflows=inflows, road={"free_flow_speed": speeds})
    costs = [env.step(action)[1].sum() for action in actions]
    early = partial(torch.autograd.grad, sum(costs[:3]), (speeds, inflows), retain_graph=True)
    expected = early()
    for wanted in (actions, actions[6:]):
        torch.autograd.grad(sum(costs), wanted, retain_graph=True)
        assert all(map(torch.equal, early(), expected))


def test_detach_truncates_the_gradient():
    env, level = DifferentiableEnv("merge"), torch.full((1, 1), -0.9, requires_grad=True)
    env.reset(0)
    found = [torch.autograd.grad(sum(env.step(level)[1] for _ in range(9)), level)[0]]
    env.detach()
    found += torch.autograd.grad(sum(env.step(level)[1] for _ in range(9)), level)
    env.reset(0)
    costs = [env.step(each)[1] for each in [level.detach()] * 9 + [level] * 9]
    assert found[1] == torch.autograd.grad(sum(costs), level)[0] != 0
