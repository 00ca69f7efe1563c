import pytest
from roads import link, road

from ctm_baselines import SolverError, benchmark, solve
from ctm_baselines.program import general, memory
from ctm_baselines.program.riccati import interior


@pytest.fixture
def _three_solvers_give_up(monkeypatch):
    monkeypatch.setattr(interior, "_MAX_ITERATIONS", 4)
    monkeypatch.setitem(general._SETTINGS, "highs", {"simplex_iteration_limit": 1})
    monkeypatch.setitem(general._SETTINGS, "clarabel", {"max_iter": 1})


@pytest.mark.usefixtures("_three_solvers_give_up")
def test_the_next_solver_takes_over():
    plan = solve("como", routing="controlled", cost="volume")
    assert (plan.solver, plan.tight) == ("piqp", True)
    assert plan.optimum == pytest.approx(252, rel=1e-7)


@pytest.mark.usefixtures("_three_solvers_give_up")
def test_a_named_solver_that_fails_is_an_error_with_a_remedy():
    with pytest.raises(SolverError, match=r"clarabel ended as .*Try solver 'auto'"):
        solve("como", solver="clarabel")


def test_a_sloppy_answer_that_calls_itself_optimal_is_turned_down(monkeypatch):
    sloppy = dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel", "tol_ktratio"], 0.1)
    monkeypatch.setitem(general._SETTINGS, "clarabel", sloppy)
    with pytest.raises(SolverError, match="broke a constraint"):
        solve("como", solver="clarabel")


@pytest.mark.usefixtures("_three_solvers_give_up")
def test_an_unfinished_answer_is_never_called_optimal():
    with pytest.raises(SolverError, match="riccati stalled at a gap of"):
        solve("spillback", solver="riccati")


def test_a_program_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2e9)
    long = road(link("in", "a", "b"), link("main", "b", "c", length="200 km"), duration="24 h")
    for run in (solve, benchmark):
        with pytest.raises(SolverError, match=r"1,001 cells over 8,640 steps .* GB .* shorter"):
            run(long)
