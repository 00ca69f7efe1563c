"""Time stepping beside its peers, in turns, and print the median ratios."""

import argparse
import importlib.util
import itertools
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import peers
from timing import I80, alternate, corridor, hardware, has_i80, i80, seconds

from ctm_gym import CTMEnv, CTMVectorEnv, Scenario

COMO = {"scenario": "como", "routing": "controlled", "perturbation": {"noise": 0.2}}
NOISE, BATCH = {"noise": 0.1}, 256
Measure = Callable[[], float]


def stepping(env: Any, steps: int) -> Measure:
    """Seconds for each call of `step`, resets included, under actions that were drawn before."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(16)]
    is_single = isinstance(env, gymnasium.Env)

    def run() -> None:
        for step in range(steps):
            _, _, terminated, truncated, _ = env.step(actions[step % 16])
            if is_single and (terminated or truncated):
                env.reset()

    run()
    return lambda: seconds(run) / steps


def compare(title: str, ours: Measure, peer: Measure, target: str | None, rounds: int) -> None:
    """Print both times, and how many times as fast as the peer this project is."""
    times = alternate({"ours": ours, "peer": peer}, rounds)
    mine, theirs = (f"{times[key] * 1e6:,.3f} µs" for key in ("ours", "peer"))
    aim = f" (target {target})" if target else ""
    print(f"{title}: {mine} against {theirs}, {times['peer'] / times['ours']:.2f} ×{aim}")


def installed(peer: str) -> bool:
    """Whether a peer can be imported. If not, say so."""
    if not (found := importlib.util.find_spec(peer)):
        print(f"{peer} is left out, as it is not installed: pip install '.[speed]'")
    return bool(found)


def compiled_step(road: Scenario) -> Measure:
    """Seconds for each environment and step, in an hour that never leaves the compiled loop."""
    envs = CTMVectorEnv(road, num_envs=BATCH, control_interval="1 h")
    envs.reset(seed=0)
    run = partial(envs.step, np.tile(envs.actions.encode(), (BATCH, 1)))
    return lambda: (envs.reset(seed=0), seconds(run))[1] / 360 / BATCH


def per_model_step(road: Scenario, count: int = BATCH, threads: int = 1) -> Measure:
    """Seconds for each environment and model step, with noise, observations and a 60 s interval."""
    envs = CTMVectorEnv(
        road, num_envs=count, threads=threads, perturbation=NOISE, control_interval="60 s"
    )
    measure = stepping(envs, 120)
    return lambda: measure() / count / envs.scenario.steps_per_action


def between_torch_calls(road: Scenario, threads: int, torch_threads: int) -> Measure:
    """Seconds for a step of 1,024 environments and the network that chooses their actions."""
    import torch

    envs = CTMVectorEnv(
        road, num_envs=1024, threads=threads, perturbation=NOISE, control_interval="60 s"
    )
    sizes = len(envs.observations.names), 64, len(envs.actions.names)
    network = torch.nn.Sequential(
        torch.nn.Linear(*sizes[:2]), torch.nn.Tanh(), torch.nn.Linear(*sizes[1:])
    ).requires_grad_(False)

    def run() -> None:
        torch.set_num_threads(torch_threads)
        observations = envs.reset(seed=0)[0]
        for _ in range(120):
            observations = envs.step(network(torch.from_numpy(observations)).numpy())[0]

    run()
    return lambda: seconds(run) / 120


def uncontrolled_hour(scenario: dict[str, Any], interval: str = "1 h") -> Measure:
    """Seconds for a whole episode, reset included. No control needs no more than one action."""
    env = CTMEnv(scenario, control_interval=interval)
    action = env.actions.encode()

    def run() -> None:
        for _ in range(50):
            env.reset(seed=0)
            while not env.step(action)[2]:
                pass

    run()
    return lambda: seconds(run) / 50


def share_of_training() -> None:
    """Print the part of PPO's wall time that goes to the environment and its adapter."""
    from ctm_baselines import train
    from ctm_baselines.training.training_env import TrainingEnv

    spent, step_wait = [], TrainingEnv.step_wait

    def timed(envs: TrainingEnv) -> Any:
        started = time.perf_counter()
        result = step_wait(envs)
        spent.append(time.perf_counter() - started)
        return result

    TrainingEnv.step_wait = timed  # type: ignore[method-assign, assignment]
    with tempfile.TemporaryDirectory() as folder:
        config = {"steps": 150_000, "validations": 1, "validation_episodes": 8}
        whole = train("corridor", folder, perturbation=NOISE, config=config).seconds
    print(f"PPO on corridor: the environment takes {sum(spent) / whole:.1%} (target under 15%)")


def main() -> None:
    """Run every comparison whose peer and data are at hand."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--i80", type=Path, default=I80, help="the file I80_sirius.xml")
    parser.add_argument("--rounds", type=int, default=7)
    chosen = parser.parse_args()
    row = partial(compare, rounds=chosen.rounds)
    print(hardware())
    single, pole = gymnasium.make("CTM-v0", **COMO), gymnasium.make("CartPole-v1")
    row("como beside CartPole", stepping(single, 10_000), stepping(pole, 10_000), "0.67")
    ours, poles = (
        gymnasium.make_vec("CTM-v0", BATCH, **COMO),
        gymnasium.make_vec("CartPole-v1", BATCH),
    )
    row("256 of como beside 256 of CartPole", stepping(ours, 1000), stepping(poles, 1000), "1")

    for task, copies in itertools.product(("Como", "Merge", "Corridor"), (1, BATCH)):
        make = gymnasium.make if copies == 1 else partial(gymnasium.make_vec, num_envs=copies)
        new, old = (make(f"CTM-{task}-v{version}", perturbation=NOISE) for version in (1, 0))
        steps = 10_000 if copies == 1 else 500
        row(
            f"{copies} of {task}, -v1 beside -v0",
            stepping(new, steps),
            stepping(old, steps),
            "0.87",
        )

    for road_name in ("hegyi", "merge", "corridor"):
        options = {"scenario": road_name, "perturbation": NOISE}
        second, first = (
            gymnasium.make_vec("CTM-v1", BATCH, simulator=name, **options)
            for name in ("metanet", "ctm")
        )
        row(
            f"256 of {road_name} in METANET beside the model",
            stepping(second, 500),
            stepping(first, 500),
            "0.33",
        )

    if installed("casadi"):
        options = {"simulator": "metanet", "control_interval": "10 s"}
        ours = stepping(gymnasium.make_vec("CTM-v1", BATCH, scenario="corridor", **options), 500)
        title = "a step of corridor in METANET, for each of 256, beside sym-metanet's 63 segments"
        row(title, lambda: ours() / BATCH, peers.metanet_step(), None)
    if installed("uxsim"):
        road, uxsim = corridor(peers.KILOMETRES, 1), peers.uxsim_hour()
        row("an hour of 25 km beside UXsim (another model)", uncontrolled_hour(road), uxsim, "100")
        row("the same with an action every 10 s", uncontrolled_hour(road, "10 s"), uxsim, None)
    if has_i80(chosen.i80):
        on_i80(i80(chosen.i80, "14:00", "20:00"), row)
    share_of_training()


def on_i80(road: Scenario, row: Callable[[str, Measure, Measure, str | None], None]) -> None:
    """The comparisons that need I-80."""
    plain, vector = peers.numpy_step(road), per_model_step(road)
    row("I-80's compiled step beside NumPy", compiled_step(road), plain, "60")
    row("I-80's vector environment beside NumPy", vector, plain, "30")
    if installed("casadi"):
        row("the same beside sym-metanet (another model)", vector, peers.metanet_step(), "50")
    both, one = (per_model_step(road, 1024, threads) for threads in (2, 1))
    row("1,024 of I-80 on two threads beside one", both, one, "1.6")
    for own in (1, 2):
        both, one = (between_torch_calls(road, threads, own) for threads in (2, 1))
        row(f"the same with a torch network on {own} thread(s), its time included", both, one, None)


if __name__ == "__main__":
    main()
