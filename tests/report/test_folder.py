import re

import pytest
from roads import link, road

from ctm_baselines import benchmark
from ctm_baselines.report import folder, tables
from ctm_gym import load_scenario


def test_names_from_users_stay_text_everywhere(tmp_path):
    names = ["<b>", "a_b & c", "$x$", "=1+1", "$\\frac$"]
    links = link("in", "a", "m"), link("$\\frac$", "r", "m"), link("main", "m", "z")
    scenario = road(*links, name="<i>$\\frac$", inflows={"in": "900 veh/h"})
    benchmark(scenario, dict.fromkeys(names, "uncontrolled"), episodes=1, out=tmp_path)
    page, latex = (tmp_path / "report.html").read_text(), (tmp_path / "table.tex").read_text()
    assert "&lt;b&gt;" in page
    assert not re.search("<b>|<i>|<script|https?:", page)
    assert all(text in latex for text in (r"\textless{}b", r"a\_b \& c", r"\$x\$"))
    assert r"a\_b &amp; c" in (tmp_path / "table.md").read_text()
    assert "\n'=1+1," in (tmp_path / "episodes.csv").read_text()
    assert load_scenario(tmp_path / "scenario.yaml") == load_scenario(scenario)


def test_the_papers_bound_lies_above_the_cost_where_it_is_drawn(tmp_path, monkeypatch):
    drawn, draw = {}, folder.cost_figure
    monkeypatch.setattr(
        folder, "cost_figure", lambda *given: drawn.update(given[2]) or draw(*given)
    )
    levels = [{"offset": extra} for extra in (0, 0.5, 1)]
    results = benchmark(
        "como-steady", ["open-loop-released"], perturbations=levels, episodes=1, out=tmp_path
    )
    assert len(drawn) == 3
    assert all(row.cost <= drawn[row.policy, row.perturbation] + 1e-9 for row in results.rows)


@pytest.mark.parametrize(
    ("levels", "end", "first_column"),
    [
        ([{"noise": 0.1}], "episode(s), under noise=0.1", "policy"),
        ([{}], "episode(s), with no perturbation", "policy"),
        ([{}, {"noise": 0.1}], "episode(s)", "perturbation"),
    ],
)
def test_the_caption_or_a_column_names_the_perturbation(levels, end, first_column):
    results = benchmark("como", ["uncontrolled"], perturbations=levels, episodes=1, hindsight=False)
    caption, table = tables.captioned_ranking(results)
    assert caption.endswith(end)
    assert table.header[0] == first_column
    assert table.groups[0][0][table.header.index("policy")] == "uncontrolled"
