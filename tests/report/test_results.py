"""Results in Python: printed, as DataFrames, read back, and put into words."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from roads import freeway

from ctm_baselines import benchmark, load_results, simulate
from ctm_baselines.evaluation.results import Row
from ctm_baselines.report.results import BenchmarkResults
from ctm_baselines.report.verdict import verdict
from ctm_gym import CTMEnv, InputError

RELEASED = Path(__file__).parent / "released"  # a made-up benchmark that version 0.1 wrote
NOISE = {"perturbation": {"noise": 0.1}}


class Broken:
    def predict(self, *_, **__):
        raise ValueError("a,\n'b'")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    policies = {
        "=none": "uncontrolled",
        "a name that is much too long for a narrow terminal": "open-loop@episodes=2",
        "one": {"policy": "open-loop-released", "method": "m"},
        "two": {"policy": "open-loop-released@supply_margin=0.1", "method": "m"},
        "broken": Broken(),
    }
    levels = [{"noise": 0.1}, {"noise": 0.3}]
    with pytest.warns(UserWarning, match="failed"):
        results = benchmark(
            "como",
            policies,
            routing="controlled",
            perturbations=levels,
            episodes=12,
            hindsight_episodes=4,
            out=folder,
        )
    return folder, results


def test_a_folder_reads_back_as_the_results_that_wrote_it(study):
    folder, results = study
    loaded = load_results(folder)
    for part in ("rows", "summaries", "comparisons", "methods"):
        assert getattr(loaded, part) == getattr(results, part) != ()
    assert json.dumps(loaded.as_dict(), sort_keys=True) == json.dumps(
        results.as_dict(), sort_keys=True
    )
    assert str(loaded) == str(results)


def test_a_folder_of_the_first_release_opens_whole():
    results, stored = load_results(RELEASED), json.loads((RELEASED / "summary.json").read_text())
    with (RELEASED / "episodes.csv").open(encoding="utf-8") as file:
        for row, written in zip(results.rows, csv.DictReader(file), strict=True):
            assert {
                key: str(getattr(row, key) if written[key] else "") for key in written
            } == written
    found = json.loads(json.dumps(results.as_dict()))
    for key, value in stored.items():
        if key in ("results", "comparisons"):
            assert [
                {k: new[k] for k in old} for old, new in zip(value, found[key], strict=True)
            ] == value
        else:
            assert found[key] == value
    assert "984.9" in str(results)
    assert len(results.to_dataframe("summaries")) == 3


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("summary.json", lambda text: text[:200], "damaged"),
        ("summary.json", lambda text: "[]", "not the summary of a benchmark"),
        ("summary.json", lambda text: text.replace('"format": 1', '"format": 2'), "not 2"),
        ("episodes.csv", lambda text: text.rsplit("\n", 2)[0], "damaged"),
        ("episodes.csv", lambda text: text.replace("941.3", "841.3"), "different means"),
        ("episodes.csv", lambda text: text.partition("\n")[0], "damaged"),
        ("episodes.csv", lambda text: text.replace("941.3200874590973", "nan"), "2, has 'nan'"),
        ("episodes.csv", lambda text: text.replace("0.1,0,", "0.1,1,", 1), "repeats a seed"),
        ("episodes.csv", lambda text: text.replace(",", ";"), "commas between"),
        ("summary.json", lambda text: text.replace('"cost_unit"', '"unit"'), "cost_unit"),
    ],
)
def test_a_damaged_folder_is_refused(tmp_path, file, change, message):
    shutil.copytree(RELEASED, tmp_path / "copy")
    (tmp_path / "copy" / file).write_text(change((RELEASED / file).read_text()))
    with pytest.raises(InputError, match=message):
        load_results(tmp_path / "copy")
    with pytest.raises(InputError, match="no summary"):
        load_results(tmp_path)


def test_rows_that_a_spreadsheet_sorted_are_still_paired_by_seed(tmp_path):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    header, *lines = (RELEASED / "episodes.csv").read_text().splitlines()
    lines.sort(key=lambda line: float(line.split(",")[3]))
    (tmp_path / "episodes.csv").write_text("\r\n".join([header, *lines]), "utf-8-sig")
    results = load_results(tmp_path)
    assert [(row.policy, row.seed) for row in results.rows] == [
        (policy, seed) for policy in ("uncontrolled", "rule", "es") for seed in range(3)
    ]


def test_dataframes_agree_with_each_other(study):
    results = study[1]
    rows, summaries = results.to_dataframe(), results.to_dataframe("summaries")
    means = rows.groupby(["perturbation", "policy"], sort=False).cost.mean()
    assert summaries.cost.to_numpy() == pytest.approx(means.to_numpy(), nan_ok=True)
    known = summaries.dropna(subset="cost")
    assert ((known.cost_low < known.cost) & (known.cost < known.cost_high)).all()
    assert {"difference", "difference_high"} < set(results.to_dataframe("comparisons"))
    assert rows.best_found.dtype == float


def test_the_printed_table_fits_80_columns_and_gives_the_share_above_the_bound(study):
    results = study[1]
    text, rows = str(results), results.to_dataframe().query("policy == '=none' and seed < 4")
    assert max(map(len, text.splitlines())) <= 80
    shares = (
        rows.groupby("perturbation").cost.sum() / rows.groupby("perturbation").hindsight.sum() - 1
    )
    printed = re.findall(r"^=none .* (\d+)%", text, re.M)
    assert printed == [f"{100 * share:.0f}" for share in shares]
    assert "% (n=2)" in text
    assert "<table" in results._repr_html_()


def test_the_verdict_names_the_winner_its_margin_and_how_sure_that_is():
    results = benchmark(
        "merge", ["uncontrolled", "pi-alinea"], **NOISE, episodes=30, hindsight=False
    )
    none, rule = np.reshape([row.cost for row in results.rows], (2, -1))
    (text,) = verdict(results)
    assert text.startswith(f"pi-alinea has the lowest mean cost, {rule.mean():.2f} veh·h.")
    assert f"{1 - rule.mean() / none.mean():.0%} below no control" in text
    assert f"uncontrolled, costs {(none - rule).mean():.2f} more" in text
    assert f"pi-alinea wins {(rule < none).sum()} of their 30 episodes." in text


@pytest.mark.parametrize(
    ("policies", "options", "words"),
    [
        (["alinea", "pi-alinea"], NOISE | {"episodes": 2}, "do not tell the two apart"),
        (["alinea", "pi-alinea"], NOISE | {"episodes": 1}, "a single episode cannot show"),
        (["alinea", "uncontrolled"], {"episodes": 3}, "more in every episode"),
        ({"a": "alinea", "b": "alinea"}, NOISE | {"episodes": 3}, "b costs the same"),
        (["alinea", "alinea@control_interval=60s"], {"episodes": 1}, "not all have the same"),
    ],
)
def test_the_verdict_claims_no_more_than_the_episodes_show(policies, options, words):
    assert words in verdict(benchmark("merge", policies, hindsight=False, **options))[0]


def made_up(*levels, idle=200.0, bounds=(), runs=()):
    """Results with these costs for each policy at each level, and these first bounds."""
    setup, rows = load_results(RELEASED).setup, []
    for level, costs in enumerate(levels):
        for name, values in costs.items():
            for seed, cost in enumerate(values):
                bound = bounds[seed] if seed < len(bounds) else None
                regret = None if bound is None else cost - bound
                rows.append(Row(name, f"L{level}", seed, cost, bound, regret, *[0] * 4, idle, None))
    facts = setup["entrants"]["uncontrolled"]
    changes = {
        "policies": list(levels[0]),
        "entrants": {name: facts | {"method": "m" if name in runs else None} for name in levels[0]},
        "perturbations": {f"L{level}": {} for level in range(len(levels))},
        "episodes": max(map(len, levels[0].values())),
        "hindsight_episodes": len(bounds),
    }
    return BenchmarkResults(setup | changes, tuple(rows))


def test_the_verdict_ranks_no_mean_over_fewer_episodes():
    costs = {"a": [150, 152, 50, 48], "b": [140, 140, 64, 64], "slow": [147, 147]}
    (text,) = verdict(made_up(costs))
    assert "a has the lowest mean cost of the policies with 4 episodes, 100.00 veh·h." in text
    assert "The next best, b, costs 2.00 more." in text
    # The differences are 3 and 5, and Student's t for one degree of freedom is 12.706.
    assert text.endswith(
        "slow played only the first 2 episodes, and there costs 4.00 less than a. The 95% interval "
        "of that lead is -8.71 to 16.71, so those episodes do not tell the two apart."
    )
    (text,) = verdict(made_up({"a": costs["a"], "slow": [153, 157]}))
    assert "slow, costs 4.00 more on the first 2 episodes." in text


def test_the_printed_table_pairs_a_short_run_and_hides_its_cost():
    text = str(made_up({"a": [150, 152, 50, 48], "slow": [153, 157]}))
    assert re.search(r"^slow \(n=2\) +\+4\.00$", text, re.M)


def test_a_share_above_the_bound_names_its_episodes():
    results = made_up({"a": [110, 110, 150, 150]}, bounds=[100, 100])
    assert verdict(results) == [
        "a has a mean cost of 130.00 veh·h. That is 35% below no control. On the first 2 episodes, "
        "it is 10% above the hindsight lower bound."
    ]
    assert "bound (n=2)\n" in str(results)


def test_the_verdict_counts_no_tie_as_a_win():
    (text,) = verdict(made_up({"a": [100] * 8, "b": [100, 100, *[110] * 6]}))
    assert text.endswith("a wins 6 of their 8 episodes and ties in 2.")
    same, ahead = {"a": [100], "b": [100]}, {"a": [100], "b": [90]}
    assert verdict(made_up(same, same, same, ahead))[0] == (
        "Of the 4 levels, the lowest mean cost is that of b at 1. The best policies tie at 3."
    )


def test_the_verdict_says_that_a_winner_is_the_luckiest_of_several_runs():
    costs = {"a0": [100, 100], "a1": [104, 104], "a2": [156, 156], "rule": [110, 110]}
    (text,) = verdict(made_up(costs, runs=["a0", "a1", "a2"]))
    assert "It is the best of 3 runs of one method, whose mean cost is 120.00 [" in text
    assert text.endswith("The best of another method, rule, costs 10.00 more in every episode.")


def test_the_verdict_doubts_a_saving_that_the_episodes_do_not_show():
    assert "10% below no control (which may be chance)" in verdict(made_up({"a": [100, 260]}))[0]
    assert "10% below no control." in verdict(made_up({"a": [179, 181]}))[0]
    assert "no control" not in verdict(made_up({"a": [1, 1]}, idle=1e-15))[0]


def test_a_trajectory_is_the_environments_episode_and_conserves_vehicles():
    episode, env = simulate("merge", "pi-alinea", seed=2, **NOISE), CTMEnv("merge", **NOISE)
    env.reset(seed=2)
    total = 0.0
    for step in range(0, 450, 3):
        assert np.array_equal(env.volumes, episode.volumes[step])
        total += env.step(episode.actions[step])[4]["cost"]
    assert episode.cost == pytest.approx(total)
    assert episode.uncontrolled_cost == simulate("merge", seed=2, **NOISE).cost > episode.cost
    cells, controls = episode.to_dataframe(), episode.to_dataframe("controls")
    assert cells.vehicles.sum() * 10 / 3600 == pytest.approx(episode.cost - episode.penalty)
    assert cells.query("cell == 'bottleneck[2]'").flow.sum() / 360 == pytest.approx(
        episode.vehicles.exited
    )
    flows, rates = cells.query("cell == 'ramp'").flow.to_numpy(), controls.value.to_numpy()
    assert (flows <= rates + 1e-6).all()
    assert np.isclose(flows, rates).mean() > 0.1
    assert f"{episode.uncontrolled_cost:.2f}" in str(episode)


class Fixed:
    def __init__(self, *action):
        self.action = np.array(action)

    def predict(self, *_, **__):
        return self.action, None


def test_advice_is_in_percent():
    controls = simulate("detour", Fixed(1, -0.5, -1, 0)).to_dataframe("controls")[:4]
    assert controls.value.tolist() == pytest.approx([80, 20, 0, 100])
    assert set(controls.unit) == {"%"}


def test_a_free_road_has_its_speed_while_empty_and_no_blocking():
    episode = simulate(freeway(inflows={"in": "1100 veh/h"}))
    cells = episode.to_dataframe().dropna()
    assert cells.vehicles.iloc[0] == 0
    assert cells.speed.to_numpy() == pytest.approx(100)
    assert re.search(r"^worst blocking +0%$", str(episode), re.M)


def test_a_trajectory_is_in_an_engineers_units():
    road = freeway(
        inflows={"in": "1100 veh/h"}, actuators=[{"speed_limit": "main", "min_speed": "40 km/h"}]
    )
    episode = simulate(road, Fixed(-0.5))
    last = episode.to_dataframe().iloc[-1]
    assert (last.time, last.link, last.flow, last.speed, last.density) == (
        890,
        "main",
        *map(pytest.approx, (1100, 55, 20)),
    )
    assert episode.to_dataframe("controls").iloc[0].tolist() == [
        0,
        "speed:main",
        pytest.approx(55),
        "km/h",
    ]
