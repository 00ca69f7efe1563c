import pytest
from roads import link, road

from ctm_baselines import SolverError, benchmark, hindsight_optimum, marginal_costs, solve
from ctm_baselines.program import general, memory, solvers
from ctm_baselines.program.riccati import interior
from ctm_baselines.program.solution import Problem
from ctm_baselines.report.notes import notes
from ctm_gym import CTMEnv
from ctm_gym.progress import listening
from ctm_gym.task.task import build_task

SPILLBACK = 107.80179  # its optimum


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
def test_a_solver_that_stalls_gives_the_bound_that_it_proved_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("CTM_GYM_CACHE", str(tmp_path))
    for _from_the_cache in (False, True):
        with pytest.warns(UserWarning, match="stalled at a gap of"):
            plan = solve("spillback", solver="riccati")
        assert plan.optimum == plan.lower_bound < SPILLBACK < plan.replay_cost
        assert plan.gap > 1e-3
        assert not plan.tight


@pytest.mark.usefixtures("_three_solvers_give_up")
def test_a_stalled_answer_counts_only_with_a_bound_and_as_the_last_resort():
    task = build_task("como", routing="controlled", cost="volume")
    chain = solvers.SolverChain(Problem(task, task.conditions(0)))
    for progress_reward in (0.0, 1e-5):
        assert [answer.solver for answer in chain.answers(progress_reward)] == ["piqp"]
    with pytest.raises(SolverError, match="stalled"):
        solvers.SolverChain(chain.problem, "riccati").first(progress_reward=1e-5)


def test_after_a_stall_on_a_huge_program_no_general_solver_runs_for_hours(monkeypatch):
    monkeypatch.setattr(interior, "_MAX_ITERATIONS", 8)
    monkeypatch.setattr(solvers, "_HUGE", 1000)
    with pytest.warns(UserWarning, match="stalled"):
        assert 0 < hindsight_optimum(CTMEnv("spillback"), 0, cache=False) < SPILLBACK
    results = benchmark("spillback", ["uncontrolled"], episodes=1, cache=False)
    assert any("solver stalled, at gaps of up to" in note for note in notes(results))
    assert results.hindsight_label == "hindsight lower bound"
    heard = []
    with listening(heard.append), pytest.warns(UserWarning, match="stalled"):
        solve("spillback", cache=False)
    assert len(heard) == 8  # nor is it solved again to break ties
    with pytest.raises(SolverError, match="riccati stalled at a gap of"):
        marginal_costs("spillback")


def test_factors_too_large_for_memory_are_refused_before_the_first_iteration(monkeypatch):
    monkeypatch.setattr(solvers, "_NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(memory, "needed", lambda *_: 1.0)
    monkeypatch.setattr(memory, "available", lambda: 1e5)
    heard = []
    with listening(heard.append), pytest.raises(SolverError, match="12 cells over 240 steps"):
        solve("spillback", cache=False)
    assert not heard


def test_a_program_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2e9)
    long = road(link("in", "a", "b"), link("main", "b", "c", length="200 km"), duration="24 h")
    for run in (solve, benchmark):
        with pytest.raises(SolverError, match=r"1,001 cells over 8,640 steps .* GB .* shorter"):
            run(long)
