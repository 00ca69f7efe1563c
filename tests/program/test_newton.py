"""The sparse factorisation, its order and its variables, against dense linear algebra."""

import numpy as np
import pytest
from scipy import linalg, sparse

from ctm_baselines.program.riccati import cholesky
from ctm_baselines.program.riccati.cholesky import Cholesky
from ctm_baselines.program.riccati.dissection import dissect
from ctm_baselines.program.riccati.newton import Dynamics, Newton


@pytest.mark.parametrize(("seed", "groups"), list(enumerate([1, 2, 7, 40, 500])))
def test_any_groups_give_the_solution(seed, groups, monkeypatch):
    monkeypatch.setattr(cholesky, "_WORK_AT_ONCE", 1e3)
    rng, size = np.random.default_rng(seed), 120
    rows = sparse.random_array((200, size), density=0.02, rng=rng)
    matrix = sparse.vstack([rows, sparse.eye_array(size)], "csr")
    factors = Cholesky(matrix, rng.integers(groups, size=size), np.zeros(size, bool))
    for _ in range(2):
        weights, vector = rng.uniform(0.1, 10, matrix.shape[0]), rng.normal(size=size)
        assert factors.factorise(weights, damping=0.0)
        dense = matrix.T @ (weights[:, None] * matrix.toarray())
        assert factors.solve(vector) == pytest.approx(np.linalg.solve(dense, vector), abs=1e-10)
    assert not factors.factorise(-weights, damping=0.0)


def test_a_system_without_variables_reads_nothing_out_of_bounds(monkeypatch):
    """An empty road has none. Compiled code would not notice a bad index, but Python does."""
    monkeypatch.setattr(cholesky, "_find_borders", cholesky._find_borders.py_func)
    factors = Cholesky(sparse.csr_array((0, 0)), np.zeros(0, int), np.zeros(0, bool))
    assert factors.size == 0


@pytest.mark.parametrize("seed", range(12))
def test_the_newton_step_is_that_of_the_dense_system(seed, monkeypatch):
    """Here B changes at times, some inputs are held at zero, and some states have no constraint."""
    rng, (steps, states, inputs) = np.random.default_rng(seed), (14, 5, 6)
    monkeypatch.setattr("ctm_baselines.program.riccati.newton._SMALL", 0)
    pattern = rng.random((states, inputs)) < 0.35
    blocks = [rng.normal(size=pattern.shape) * pattern]
    for _ in range(steps - 1):
        blocks.append(blocks[-1] * rng.choice([1, 0.7, 0], pattern.shape, p=[0.9, 0.08, 0.02]))
    is_free = rng.random((steps, inputs)) < 0.8
    effects = sparse.csr_array(linalg.block_diag(*blocks))
    dynamics = Dynamics(effects, is_free, np.zeros((steps, states)))
    width = steps * states + is_free.sum()
    matrix = sparse.eye_array(width, format="csr")[2 * states * (seed % 3) :]
    curvature = rng.random(steps * states) * (seed % 2)
    size = 1 if seed % 3 else 1e6  # of the prices, under which the ties must still hold
    weights, gradient = size * rng.uniform(0.1, 10, matrix.shape[0]), size * rng.normal(size=width)

    newton = Newton(dynamics, matrix, curvature)
    assert newton.factorise(weights)
    step = newton.basis.times(newton.solve(newton.basis.transposed_times(gradient)))

    moves = np.array([dynamics.roll_out(unit) for unit in np.eye(is_free.sum())]).T
    diagonal = matrix.T @ weights + np.pad(curvature, (0, is_free.sum()))
    expected = moves @ np.linalg.solve(moves.T * diagonal @ moves, moves.T @ gradient)
    assert step == pytest.approx(expected, abs=1e-7)
    assert dynamics.adjoint(gradient)[1] == pytest.approx(moves.T @ gradient)


def factor_bytes(cells, steps, roads=1):
    """The size of the factors where each variable touches its neighbours in space and time."""
    cliques = [{k, k + 1} for k in range(roads * cells) if (k + 1) % cells]
    groups = dissect(cliques, steps, roads * cells).ravel()
    along, onward = (
        sparse.eye_array(n - 1, n) + sparse.eye_array(n - 1, n, k=1) for n in (cells, steps)
    )
    matrix = sparse.kron(onward, sparse.block_diag([along] * roads), "csr")
    return Cholesky(matrix, groups, np.zeros(len(groups), bool)).size


def test_the_factors_grow_about_as_the_road_does():
    one = factor_bytes(100, 60)
    assert factor_bytes(800, 60) < 9.5 * one
    assert factor_bytes(100, 480) < 11 * one
    assert factor_bytes(100, 60, roads=8) < 8 * one
