"""The general network's gradient, and the runs that train it."""

import json

import numpy as np
import pytest

from ctm_baselines import benchmark, train
from ctm_baselines.cli import main
from ctm_baselines.policies.folder import general_folder, load_general, save_general
from ctm_baselines.policies.general import General, Meters
from ctm_baselines.policies.learned import Layer
from ctm_baselines.training import general_run
from ctm_baselines.training.general_gradient import Guidance, _queue_charges, relative_gradient
from ctm_baselines.training.scoring import policy_cost
from ctm_baselines.training.settings import load_settings
from ctm_baselines.training.soap import Soap
from ctm_gym import InputError, load_scenario
from ctm_gym.storage import scenario_keys
from ctm_gym.task import build_task

FREEWAYS = "CTM-Freeways-v1"
TINY = {
    "steps": 3000,
    "num_envs": 2,
    "hidden_layers": [8],
    "memory": 2,
    "validations": 2,
    "validation_roads": 2,
    "validation_episodes": 1,
}


def record(folder):
    return json.loads((folder / "policy.json").read_text())


def first_layers():
    settings = load_settings({"hidden_layers": [12, 8], "memory": 8}, on_freeways=True)
    generator = np.random.default_rng(0)
    layers = general_run._first_layers(settings, generator)
    layers[-1].weight[0] += generator.normal(0, 0.2, 8)  # so that every input counts
    return layers


@pytest.mark.parametrize(
    ("name", "cost"), [("corridor", "delay"), ("corridor-uncertain", "volume")]
)
def test_the_gradient_is_that_of_finite_differences(name, cost):
    meters = Meters(build_task(name, cost=cost, perturbation={"noise": 0.1, "scale": 0.85}))
    layers, seeds = first_layers(), [1, 2]
    gradient = relative_gradient(meters, layers, seeds, Guidance())
    for index, part in enumerate(gradient):
        # The outputs for the memory, and the inputs from it, are checked on their own.
        memory = np.zeros_like(part)
        memory[:, -25:-1] = index == 0
        memory[1:] += index == 2
        for direction in (part, part * memory) if memory.any() else (part,):
            step = 2e-4 * direction / np.linalg.norm(direction)
            costs = []
            for sign in (1, -1):
                moved = np.column_stack(layers[index]) + sign * step
                changed = [
                    *layers[:index],
                    Layer(moved[:, :-1], moved[:, -1]),
                    *layers[index + 1 :],
                ]
                costs.append(policy_cost(meters.task, General(meters, changed), seeds))
            assert np.log(costs[0] / costs[1]) / 2 == pytest.approx(np.sum(part * step), rel=0.03)


def test_an_open_meter_has_a_gradient_only_with_closing():
    meters, layers = Meters(build_task("corridor")), first_layers()
    layers[-1].weight[0] = 0.0
    layers[-1].bias[0] = 2.0
    exact, guided = (
        relative_gradient(meters, layers, [0], guidance)[-1][0, -1]
        for guidance in (Guidance(), Guidance(closing=1))
    )
    assert abs(exact) < 0.1 * guided


def test_only_a_queue_at_an_active_capacity_drop_is_charged():
    task = build_task("merge")
    cell, critical = task.cells.names.index, task.cells.road.critical
    queue = [cell("approach[8]"), cell("merge_area")]
    volumes = np.tile(0.9 * critical, (3, 1, 1))
    volumes[1:, 0, queue] = critical[queue] + 25  # 50 vehicles, which pass in 30 s
    volumes[1:, 0, cell("approach[2]")] *= 2
    volumes[2, 0, cell("bottleneck[0]")] *= 2  # a queue from further on
    expected = np.zeros_like(volumes)
    expected[1, 0, queue] = 30 / 3600 / 2
    assert _queue_charges(task, [0], volumes) == pytest.approx(expected)


def test_soap_steps_alike_in_steep_and_shallow_directions_whatever_the_axes():
    generator = np.random.default_rng(0)
    axes = np.linalg.qr(generator.normal(size=(4, 4))).Q
    optimiser, sizes = Soap(3, 4), np.array([1, 0.3, 0.1, 0.03])
    gradients = generator.normal(size=(2000, 3, 4)) * sizes @ axes
    steps = np.array([optimiser.direction(gradient) for gradient in gradients])[500:] @ axes.T
    # The mean of white noise, with a weight of 0.1 on the newest, has this deviation.
    assert steps.std(axis=(0, 1)) == pytest.approx([(0.1 / 1.9) ** 0.5] * 4, rel=0.15)


def test_training_meets_no_test_road_and_its_folder_plays_anywhere(tmp_path, monkeypatch):
    made, generate = [], general_run.generate_freeway
    monkeypatch.setattr(
        general_run, "generate_freeway", lambda seed: made.append(seed) or generate(seed)
    )
    train(FREEWAYS, tmp_path, config=TINY | {"roads": 2})
    assert min(made) >= 2**61
    assert len({seed for seed in made if seed >= 2**62}) == 2
    assert record(tmp_path)["format"] == 3
    for road in ("merge", "freeway:3"):
        results = benchmark(road, {"mine": tmp_path}, episodes=1, hindsight=False)
        assert not results.entrants["mine"].untuned


def test_gradients_come_from_training_episodes_that_never_repeat(tmp_path, monkeypatch):
    played = []

    def gradient(meters, layers, seeds, guidance):
        played.extend(seeds)
        return relative_gradient(meters, layers, seeds, guidance)

    monkeypatch.setattr(general_run, "relative_gradient", gradient)
    train("merge", tmp_path, base="general", steps=1200, config={"validations": 1})
    assert min(played) >= 2**62
    assert len(set(played)) == len(played) == 8


def test_base_general_refuses_a_day_for_evaluation(tmp_path):
    days = {"mon": {"use": "training"}, "tue": {"use": "evaluation"}}
    road = scenario_keys(load_scenario("merge")) | {"days": days}
    with pytest.raises(InputError, match="day=training"):
        train(road, tmp_path, base="general", steps=600, perturbation={"day": "tue"})


def test_a_run_from_a_base_has_and_records_the_layers_of_that_base(tmp_path):
    base = tmp_path / "base"
    save_general(base, first_layers(), {})
    train("merge", tmp_path / "out", base=base, steps=600, config={"validations": 1})
    settings = record(tmp_path / "out")["training"]["settings"]
    assert (settings["hidden_layers"], settings["memory"]) == ([12, 8], 8)
    with pytest.raises(InputError, match=r"hidden_layers must stay \[12, 8\]"):
        train("merge", tmp_path / "other", base=base, steps=600, config={"hidden_layers": [4]})


def test_an_interrupted_run_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    config = TINY | {"steps": 6000, "validations": 3, "delay": 0, "roads_per_update": 1}
    train(FREEWAYS, tmp_path / "whole", config=config)
    save = general_run.GeneralRun._save_policy

    def interrupt(run, facts):
        save(run, facts)
        if len(facts["validation_curve"]) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(general_run.GeneralRun, "_save_policy", interrupt)
        with pytest.raises(KeyboardInterrupt):
            train(FREEWAYS, tmp_path / "parts", config=config)
    with pytest.raises(InputError, match="another seed"):
        train(FREEWAYS, tmp_path / "parts", config=config, resume=True, seed=1)
    train(FREEWAYS, tmp_path / "parts", config=config, resume=True)
    whole, parts = (record(tmp_path / name)["training"] for name in ("whole", "parts"))
    assert parts["validation_curve"] == whole["validation_curve"]


@pytest.mark.slow
def test_workers_change_nothing(tmp_path):
    for workers in (1, 2):
        train(FREEWAYS, tmp_path / str(workers), config=TINY, workers=workers)
    one, two = (record(tmp_path / name)["training"]["validation_curve"] for name in "12")
    assert one == two


def test_base_general_goes_on_from_the_shipped_network(tmp_path, capsys):
    line = "train merge --perturb noise=0.1 --algorithm gradient --base general --steps 6000 --json"
    with pytest.raises(SystemExit, match="0"):
        main([*line.split(), "--out", str(tmp_path)])
    meters = Meters(build_task("merge", perturbation={"noise": 0.1}))
    shipped = General(meters, load_general(general_folder("general")))
    start = policy_cost(meters.task, shipped, range(2**61, 2**61 + 32))
    curve = record(tmp_path)["training"]["validation_curve"]
    assert curve[0] == [0, pytest.approx(start)]
    assert curve[-1][1] != curve[0][1]
    assert json.loads(capsys.readouterr().out)["validation_cost"] <= start
    for road, is_untuned in (("merge", False), ("corridor", True)):
        results = benchmark(road, {"mine": tmp_path}, episodes=1, hindsight=False)
        assert results.entrants["mine"].untuned == is_untuned


@pytest.mark.parametrize(
    ("scenario", "options", "cause"),
    [
        (FREEWAYS, {"algorithm": "ppo"}, "learns by --algorithm gradient"),
        (FREEWAYS, {"cost": "delay"}, "takes no cost"),
        ("merge", {"base": "general", "algorithm": "es"}, "learns by --algorithm gradient"),
        ("merge", {"workers": 2}, "only training on"),
        ("work-zone", {"base": "general"}, "no metered on-ramp"),
    ],
)
def test_what_cannot_be_trained_is_refused(scenario, options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        train(scenario, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
