import json

import pytest
from stable_baselines3 import PPO

from ctm_baselines import run_experiment
from ctm_baselines.training.stock import stock_ppo
from ctm_gym import InputError, load_scenario
from ctm_gym.storage import scenario_keys
from ctm_gym.task import build_task

EXPERIMENT = """
format: 1
scenario: spillback
control_interval: 2 min
perturbations: [{noise: 0.1}]
episodes: 3
hindsight: false
policies:
  none: uncontrolled
  rule: {tune: {policy: alinea, trials: 5}}
  net: {train: {base: rule, seeds: [0, 1], config: {steps: 100, num_envs: 4, validations: 1}}}
"""


def test_an_experiment_file_tunes_trains_and_pools_and_does_it_only_once(tmp_path):
    file, out = tmp_path / "study.yaml", tmp_path / "out"
    file.write_text(EXPERIMENT)
    results = run_experiment(file, out)
    assert results.methods[0].policies == ("net-0", "net-1")
    settings = {name: facts["settings"] for name, facts in results.setup["entrants"].items()}
    assert settings["net-0"] == settings["rule"]
    assert (out / "training.png").exists()
    stamp = (out / "policies/net-1/policy.json").read_bytes()
    assert run_experiment(file, out).rows == results.rows
    assert (out / "policies/net-1/policy.json").read_bytes() == stamp
    file.write_text(EXPERIMENT.replace("steps: 100", "steps: 200"))
    with pytest.raises(InputError, match="different experiment"):
        run_experiment(file, out)


@pytest.mark.parametrize("kept", ["trials: 5", "episodes: 1"])
def test_a_tuned_rule_is_not_reused_once_its_search_has_changed(tmp_path, kept):
    file = tmp_path / "study.yaml"
    head = "{format: 1, scenario: merge, episodes: 1, hindsight: false, policies: {rule: {tune: "
    file.write_text(head + "{policy: alinea, trials: 5, episodes: 1}}}}")
    run_experiment(file, tmp_path / "out")
    file.write_text(head + f"{{policy: alinea, {kept}}}" + "}}}")
    with pytest.raises(InputError, match=r"its (trials|episodes) differs"):
        run_experiment(file, tmp_path / "out")


def test_stock_ppo_is_trained_once_with_its_own_arguments(tmp_path):
    file, out = tmp_path / "study.yaml", tmp_path / "out"
    arguments = "{n_steps: 16, batch_size: 32, gamma: .9, normalize_advantage: False}"
    entry = f"{{stock_ppo: {{steps: 32, num_envs: 2, arguments: {arguments}}}}}"
    text = "{format: 1, scenario: work-zone, episodes: 2, hindsight: false, "
    text += f"policies: {{ppo: {entry}}}}}"
    file.write_text(text)
    rows, stamp = run_experiment(file, out).rows, (out / "policies/ppo/model.zip").read_bytes()
    model = PPO.load(out / "policies/ppo/model.zip")
    assert (model.n_steps, model.gamma, model.normalize_advantage) == (16, 0.9, False)
    assert (run_experiment(file, out).rows, (out / "policies/ppo/model.zip").read_bytes()) == (
        rows,
        stamp,
    )
    file.write_text(text.replace("steps: 32", "steps: 64"))
    with pytest.raises(InputError, match="different experiment"):
        run_experiment(file, out)


def test_stock_ppo_refuses_a_day_for_evaluation_and_a_bad_argument(tmp_path):
    days = {"mon": {"use": "training"}, "tue": {"use": "evaluation"}}
    task = build_task(scenario_keys(load_scenario("work-zone")) | {"days": days})
    small = {"n_steps": 16, "batch_size": 16}
    with pytest.raises(InputError, match="day=training"):
        stock_ppo(task.perturbed({"day": "tue"}), tmp_path, 16, 1, 0, small)
    with pytest.raises(InputError, match="does not take these arguments"):
        stock_ppo(task, tmp_path, 16, 1, 0, small | {"gamma": "high"})


def test_a_network_whose_record_has_no_density_noise_is_kept(tmp_path):
    config = {"algorithm": "gradient", "steps": 1, "validations": 1, "validation_episodes": 1}
    keys = {"format": 1, "scenario": "merge", "episodes": 1, "hindsight": False}
    (path := tmp_path / "e.yaml").write_text(
        json.dumps(keys | {"policies": {"a": {"train": {"config": config}}}})
    )
    first = run_experiment(path, tmp_path / "out")
    record = json.loads((stored := tmp_path / "out/policies/a/policy.json").read_text())
    del (
        record["training"]["settings"]["density_noise"],
        record["training"]["settings"]["density_bias"],
    )
    stored.write_text(json.dumps(record))
    assert run_experiment(path, tmp_path / "out").rows == first.rows
    assert json.loads(stored.read_text()) == record
