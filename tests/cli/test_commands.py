import csv
import json
import re
import shlex
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest
from PIL import Image
from roads import replay_cost

from ctm_baselines.cli import main
from ctm_baselines.policies.built_in import BUILT_IN, DESCRIPTIONS
from ctm_gym import CTMEnv

FORK = Path(__file__).parents[1] / "importers" / "fork.xml"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line):
        with pytest.raises(SystemExit) as exit_:
            main(shlex.split(line))
        return exit_.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def answer(run):
    def answer(line):
        code, out, err = run(f"{line} --json")
        assert code == 0, err
        return json.loads(out)

    return answer


def test_help_loads_no_heavy_library():
    code = "import sys, ctm_baselines.cli; print({'cvxpy', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_scenarios_are_listed(run, answer):
    assert "spillback" in run("scenarios")[1]
    cells = {each["name"]: each["cells"] for each in answer("scenarios")["scenarios"]}
    assert cells["como"] == 10


def test_simulate_accounts_for_every_vehicle(run, answer):
    found = answer("simulate spillback --perturb scale=1.1")
    count = found["vehicles"]
    assert found["cost"] == pytest.approx(175.345985, rel=1e-7)
    assert (count["initial"], count["entered"]) == pytest.approx((56, 2575 * 1.1))
    assert count["exited"] + count["remaining"] == pytest.approx(56 + 2575 * 1.1)
    assert re.search(r"veh·h\) +117.71\n", run("simulate spillback")[1])


def test_the_written_plan_reaches_the_optimum_when_read_in_its_units(answer):
    found = answer("solve como --routing controlled --cost volume --out plan.csv")
    assert (found["optimum"], found["replay_cost"]) == pytest.approx((252, 252))
    assert (found["uncontrolled_cost"], found["tight"]) == (pytest.approx(284.527778), True)
    header, *rows = csv.reader(Path("plan.csv").read_text().splitlines())
    assert header[:3] == ["time (s)", "meter:c1 (veh/h)", "speed:c2 (km/h)"]
    env = CTMEnv("como", routing="controlled", cost="volume")
    table = np.array(rows, dtype=float)
    alpha = table[:, 1:11] / ([2 * 2160] + [54.864] * 9)
    actions = map(env.actions.encode, alpha.clip(0, 1), table[:, 11:])
    assert replay_cost(env, actions) == pytest.approx(252, rel=1e-5)


@pytest.mark.filterwarnings("default:Training never improved")
def test_an_imported_road_trains_and_benchmarks(run, answer):
    assert answer(f"import {FORK} --time-step 10s --end 00:05 --out fork.yaml")["steps"] == 30
    Path("quick.yaml").write_text("num_envs: 4\nvalidation_episodes: 4\n")
    trained = answer("train fork.yaml --perturb scale=1:2 --steps 200 --config quick.yaml --out p")
    assert trained["validation_cost"] <= trained["uncontrolled_cost"]
    grid = "--perturb scale=1,1.1 --perturb noise=0,0.1,0.2 --episodes 2"
    found = answer(f"benchmark fork.yaml --policy p --policy open-loop {grid} --out b")
    assert len(found["results"]) == 12
    assert found == json.loads(Path("b/summary.json").read_text())


def test_the_table_shows_a_users_own_policy_and_its_prints_stay_off_the_output(run):
    Path("own_policy.py").write_text(
        "from ctm_baselines import make_policy\n"
        "def make(env):\n    print('chatter')\n    return make_policy('uncontrolled', env)\n"
    )
    code, out, err = run("benchmark como --policy own_policy:make --cost volume --episodes 2")
    assert code == 0
    assert out.count(" 284.53 ") >= 2
    assert "own_policy:make" in out
    assert "chatter" in err
    assert "chatter" not in out


def test_bounds_and_marginal_costs_print_as_tables_and_as_json(run, answer):
    line = "bounds como-steady --perturb offset=1"
    found = answer(line)
    assert found["bounds"]["l1"]["values"][:3] == [0, 1, 2]
    assert found["bounds"]["log10_lipschitz"]["values"][0] is None
    assert "no: it is a heuristic" in run(line)[1]
    assert all(answer("marginal como")["merge_control_premises"].values())
    assert "c1" in run("marginal como --cost volume --out duals.csv")[1]
    assert Path("duals.csv").read_text().startswith("time (s),arrival:c1 (veh·steps per veh)")


def test_the_template_imports_and_checks_as_its_hint_says(run, answer):
    hint = run("template")[1].partition("ctm-gym ")[2].replace("\\\n", "")
    assert "No jam density" in run(hint)[2]
    found = answer("check road.yaml --plot road.png")
    assert (found["bottlenecks"][0]["link"], found["no_exit"]) == ("bridge", [])
    assert found["bottlenecks"][0]["ratio"] == pytest.approx((5400 - 550 + 1400) / 6000)
    assert found["largest_time_step"] == pytest.approx(14.4)
    assert Path("road.png").exists()


def test_simulate_draws_a_figure_and_an_animation(run):
    assert run("simulate como --policy open-loop --plot a.png --gif a.gif")[0] == 0
    with Image.open("a.png") as figure, Image.open("a.gif") as animation:
        assert (figure.format, animation.n_frames) == ("PNG", 25)


def test_solve_says_when_its_optimum_is_only_a_bound(run, answer):
    words = " ".join(run("solve merge --out p.csv")[1].split())
    assert "capacity drop, the optimum is only a lower bound" in words
    assert Path("p.csv").read_text().splitlines()[:2] == ["time (s),meter:ramp (veh/h)", ANY]
    assert answer("solve spillback --control-interval 1min")["optimum_is_reachable"] is False


def test_the_cache_is_shown_and_cleared(answer, monkeypatch, tmp_path):
    monkeypatch.setenv("CTM_GYM_CACHE", str(tmp_path))
    answer("solve como")
    answer("solve como --cost delay --no-cache")
    assert (answer("cache")["entries"], answer("cache --clear")["entries"]) == (1, 0)


def test_reproduce_sets_published_beside_computed_values(run):
    code, out, _ = run("reproduce --out paper")
    summary = json.loads(Path("paper/summary.json").read_text())
    assert code == 0
    assert ["1393.5", "1476.38"] in [line.split()[-2:] for line in out.splitlines()]
    computed = [284.527778, 252, 284.527778, 1958.196759, 1476.383327, 1650.562371]
    assert [row["computed"] for row in summary["costs"]] == pytest.approx(computed, rel=1e-5)
    assert len(list(Path("paper").glob("*.png"))) == 5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate nowhere.yaml", "neither a file nor"),
        ("simulate .", "cannot read"),
        ("simulate como --cost dely", "Did you mean 'delay'"),
        ("simulate como --perturb scale", "NAME=VALUE"),
        ("simulate como --perturb scale=1,2", "one value"),
        ("simulate como --perturb scale=1 --perturb scale=2", "twice"),
        ("simulate como --seed -1", "seed"),
        ("simulate como --policy openloop", "Did you mean 'open-loop'"),
        ("simulate como --policy absent:make", "No module named 'absent'"),
        ("simulate como --policy .", "not a policy folder"),
        ("simulate como --policy pretrained", "corridor"),
        ("simulate como --policy alinea", "no metered on-ramp"),
        ("simulate merge --policy alinea@gain=-1", "gain of alinea must be"),
        ("simulate merge --control-interval 25s", "not a whole number"),
        ("simulate detour --routing fixed", "nothing to control"),
        ("simulate como --plot a.jpg", "must end in .png"),
        ("tune merge --policy uncontrolled --out p", "unknown policy to tune"),
        ("benchmark detour --policy uncontrolled@actuators=all", "no bound for it"),
        ("experiment absent --out b", "neither a file nor"),
        ("solve spillback --routing controlled --out plan.csv", "one destination"),
        ("solve como --solver magic --out plan.csv", "unknown solver"),
        ("solve como --out .", "is a folder"),
        ("bounds como --policy mine:make", "fixed in advance"),
        ("train como --steps 0 --out p", "steps"),
        ("train como --config absent.yaml --out p", "cannot read absent.yaml"),
        ("benchmark como --episodes 0 --out b", "episodes"),
        ("benchmark como --workers 0 --out b", "workers"),
        ("benchmark como --perturb noise=0.1,-1 --out b", "at least 0"),
        ("benchmark como --policy open-loop --policy open-loop --out b", "twice"),
        ("import absent.xml --time-step 10s --out x.yaml", "cannot read absent.xml"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(run, tmp_path, line, message):
    code, out, err = run(line)
    assert code != 0
    assert message in err
    assert not out
    assert not list(tmp_path.iterdir())


def test_all_help_fits_80_columns_and_explains_every_option(run):
    overview = run("--help")[1]
    names = re.findall(r"^  (\w[\w-]*) ", overview, re.M)
    assert {"benchmark", "policies", "export-sumo"} < set(names)
    for text in (overview, *(run(f"{name} --help")[1] for name in names)):
        assert max(map(len, text.splitlines())) <= 80
        assert "<" not in text
        assert "--help" in text.split()
        assert "Default: .." not in text
        assert not re.search(r"^  --\S+( \S+)?\n(?!   )", text, re.M)
    assert "0.1 is 10%" in run("simulate --help")[1]


def test_the_version_and_every_policy_are_listed(run, answer):
    assert run("--version")[:2] == (0, f"ctm-gym {metadata.version('ctm-gym')}\n")
    assert [each["name"] for each in answer("policies")["policies"]] == [
        *sorted(BUILT_IN, key=list(DESCRIPTIONS).index),
        "pretrained",
        "general",
    ]


@pytest.mark.parametrize(
    "line",
    [
        "scenarios",
        "policies",
        "check corridor",
        "solve como",
        "bounds como --perturb offset=1",
        "marginal como",
        "experiment suite --out s",
        "simulate merge --policy pi-alinea@set_point=0.889@gain=1.16@reach=245@headroom=154",
    ],
)
def test_output_fits_80_columns(run, line):
    code, out, _ = run(line)
    assert (code, max(map(len, out.splitlines())) <= 80) == (0, True)


def test_the_hint_of_stress_fits_80_columns_and_replays_its_episode(run, answer):
    _, out, err = run("stress como --policy uncontrolled --episodes 4 --out runs/stress")
    hint = err.partition("To replay:\n")[2]
    assert max(map(len, hint.splitlines())) <= 80
    cost = answer(hint.replace("\\\n", "").replace("ctm-gym", ""))["cost"]
    assert re.search(rf"worst found +{cost:.7g} ", out)


def test_simulate_shows_no_control_and_says_when_a_rule_is_untuned(run, answer):
    idle = answer("simulate spillback")["cost"]
    out = run("simulate spillback --policy hero")[1]
    assert re.search(rf"veh·h\) +[\d.]+ +{idle:.2f}\n", out)
    assert "hero is untuned" in out
    assert "untuned" not in run("simulate merge --policy alinea")[1]


def test_a_share_that_looks_like_a_percentage_is_questioned():
    with pytest.warns(UserWarning, match="For 10%, write noise=0.1"):
        CTMEnv("como", perturbation={"noise": 10})
