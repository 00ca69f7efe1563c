import numpy as np
import pytest
from roads import I80, curved_road, link, needs_i80, random_problem, road

from ctm_baselines import solve
from ctm_baselines.program.riccati.interior import iterates
from ctm_baselines.program.riccati.staging import Staging
from ctm_baselines.program.solution import Problem
from ctm_baselines.program.solvers import SolverChain
from ctm_gym import InputError, import_scenario
from ctm_gym.progress import listening
from ctm_gym.task.task import build_task


def problem_of(supply_margin=0.0, **options):
    task = build_task(**options)
    return Problem(task, task.conditions(0), supply_margin)


@pytest.mark.parametrize("seed", range(36))
def test_the_optimum_is_that_of_cvxpy(seed, monkeypatch):
    if seed % 4:  # in the order that a large program has
        monkeypatch.setattr("ctm_baselines.program.riccati.newton._SMALL", 0)
    problem = problem_of(**random_problem(seed))
    ours, reference = (SolverChain(problem, name).first() for name in ("riccati", "clarabel"))
    assert ours.cost == pytest.approx(reference.cost, rel=1e-6)
    assert ours.gap <= 1e-6


@pytest.mark.parametrize("seed", range(1, 11))
def test_every_iterate_proves_a_true_bound_even_from_a_bad_start(seed):
    problem = problem_of(**random_problem(seed))
    reference = SolverChain(problem, "clarabel").first()
    program = Staging(problem).program(0.0)
    start = np.random.default_rng(seed).random(len(program.max_inputs)) * program.max_inputs
    bounds = [each.bound for each, _ in zip(iterates(program, start, 1.0), range(45), strict=False)]
    best = max(bounds) * problem.task.objective.weights.unit
    assert reference.cost - 1e-3 * reference.scale < best <= reference.cost + 1e-7 * reference.scale


def test_a_sink_that_never_binds_is_left_out_and_still_counted():
    links = (
        link("in", "a", "b"),
        link("main", "b", "c"),
        link("out", "c", "d", length="300 m", lanes=4),
    )
    problem = problem_of(scenario=road(*links, inflows={"in": "2500 veh/h"}), cost="delay")
    assert Staging(problem).program(0.0).dynamics.added.shape[1] == 2
    ours, reference = (SolverChain(problem, name).first() for name in ("riccati", "highs"))
    assert ours.cost == pytest.approx(reference.cost, rel=1e-7)
    assert ours.price[5, 2] == pytest.approx(reference.price[5, 2], abs=1e-9)


def test_the_factors_of_a_road_grow_about_as_its_length():
    def size(km):
        links = link("in", "a", "b"), link("main", "b", "c", length=f"{km} km")
        scenario = road(*links, initial_vehicles={"main": 10 * km})
        return Staging(problem_of(scenario=scenario)).newton.size

    assert size(80) < 5 * size(20)


def test_what_it_cannot_take_is_named():
    with pytest.raises(InputError, match="cannot take Greenshields"):
        solve(curved_road(0), solver="riccati")


def test_a_solve_reports_its_progress_and_stops_on_an_interrupt():
    heard = []

    def listen(state):
        heard.append(state)
        if len(heard) == 3:
            raise KeyboardInterrupt

    with listening(listen), pytest.raises(KeyboardInterrupt):
        solve("spillback")
    assert [state.split(",")[0] for state in heard] == [f"iteration {k}" for k in range(3)]


@needs_i80
@pytest.mark.filterwarnings("ignore:Lengthened")
@pytest.mark.slow
def test_an_hour_of_i80():
    hour = import_scenario(I80, time_step="10s", start="15:00", end="16:00")
    assert len(hour.actuators) == 21  # of 22 entries
    plan = solve(hour, actuators="all")
    assert (plan.solver, plan.tight) == ("riccati", True)
    assert plan.optimum == pytest.approx(1946.119, rel=2e-6)
    assert plan.lower_bound <= 1946.1192 <= plan.replay_cost + 1e-4
