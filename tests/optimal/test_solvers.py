import pytest

from ctm_baselines import SolverError, solve
from ctm_baselines.optimal import solvers


@pytest.fixture
def _two_solvers_give_up(monkeypatch):
    monkeypatch.setitem(solvers._SETTINGS, "highs", {"simplex_iteration_limit": 1})
    monkeypatch.setitem(solvers._SETTINGS, "clarabel", {"max_iter": 1})


@pytest.mark.usefixtures("_two_solvers_give_up")
def test_the_next_solver_takes_over():
    plan = solve("como", routing="controlled", cost="volume")
    assert (plan.solver, plan.tight) == ("piqp", True)
    assert plan.optimum == pytest.approx(252, rel=1e-7)


@pytest.mark.usefixtures("_two_solvers_give_up")
def test_a_named_solver_that_fails_is_an_error_with_a_remedy():
    with pytest.raises(SolverError, match=r"clarabel ended as .*Try solver 'auto'"):
        solve("como", solver="clarabel")


def test_a_sloppy_answer_that_calls_itself_optimal_is_turned_down(monkeypatch):
    sloppy = dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel", "tol_ktratio"], 0.1)
    monkeypatch.setitem(solvers._SETTINGS, "clarabel", sloppy)
    with pytest.raises(SolverError, match="broke a constraint"):
        solve("como", solver="clarabel")
