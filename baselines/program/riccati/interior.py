"""A primal-dual interior-point method for multistage programs, independent of the traffic model.

    minimise    constant + linear·w + ½ curvature·x²       over w = (x, u)
    subject to  x(t) = x(t − 1) + B u(t − 1) + added(t)
                G w + slack = limit,  slack ≥ 0

A row with positive `softness` is a soft constraint: violating it by e costs e² / (2 softness).
Every iterate satisfies the dynamics exactly, so the dynamics need no multipliers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctm_gym.model import compiled
from ctm_gym.scenario import Floats

from .csr import CsrMatrix
from .newton import Dynamics, Newton

_MAX_ITERATIONS = 300
_MAX_CORRECTIONS = 4  # per factorisation, which costs as much as four to five corrections
_ACCEPTABLE_STEP = 0.7  # a longer step needs no further correction
_CENTRALITY_BAND = 2.0  # slack × dual is not corrected within this factor of its target
_FRACTION_TO_BOUNDARY = 0.95
_MIN_STEP = 1e-6  # a shorter step means that rounding errors have stopped progress
# How far a row's weight in the Newton system may exceed the first ones. Beyond this, rounding
# errors spoil the duals and with them the bound. The limit changes the path, but not the optimum.
_MAX_GROWTH = 1e10
_MAX_CENTRING, _MIN_CENTRING = 0.3, 0.03  # the target of slack × dual, as a share of its mean


class Program(NamedTuple):
    """The data of the program above."""

    dynamics: Dynamics
    matrix: CsrMatrix  # G
    newton: Newton
    limit: Floats
    softness: Floats
    linear: Floats
    curvature: Floats
    constant: float
    max_inputs: Floats  # every feasible input lies between 0 and this


class Iterate(NamedTuple):
    """One iterate of the method, with its objective value and lower bound."""

    point: Floats  # w
    price: Floats  # what one more unit of each state costs
    value: float  # the objective, plus a penalty for the point's constraint violations
    bound: float  # no feasible point costs less


class _Direction(NamedTuple):
    counts: Floats  # y
    slack: Floats
    dual: Floats
    primal_step: float  # the longest step that keeps the slacks positive, up to 1
    dual_step: float


def iterates(program: Program, inputs: Floats, initial_slack: float) -> Iterator[Iterate]:
    """Yield improving iterates, starting from `inputs`, until rounding errors stop progress.

    `initial_slack` is added to every slack at the start. It should be about as large as the
    expected changes in the variables.
    """
    states = len(program.curvature)
    point = program.dynamics.roll_out(inputs)
    slack = np.maximum(program.limit - program.matrix.times(point), 0.0) + initial_slack
    slope = np.abs(program.linear[:states] + program.curvature * point[:states])
    initial_dual = max(float(slope.mean()), 1.0)
    dual = initial_dual * initial_slack / slack
    system = _System(program, max_weight=_MAX_GROWTH * initial_dual / initial_slack)
    coupled = program.curvature.any() or program.softness.any()
    centring = _MAX_CENTRING
    for _ in range(_MAX_ITERATIONS):
        yield system.evaluate(point, slack, dual)
        if not len(slack) or not system.factorise():
            return
        best, corrections = system.direction(centring * float(slack @ dual) / len(slack))
        primal_step, dual_step = best.primal_step, best.dual_step
        if coupled:  # a quadratic objective couples the primal and dual steps
            primal_step = dual_step = min(primal_step, dual_step)
        if not max(primal_step, dual_step) > _MIN_STEP:
            return
        move = _FRACTION_TO_BOUNDARY * primal_step * program.newton.basis.times(best.counts)
        point = program.dynamics.roll_out((point + move)[states:])
        slack = slack + _FRACTION_TO_BOUNDARY * primal_step * best.slack
        dual = dual + _FRACTION_TO_BOUNDARY * dual_step * best.dual
        centring = _MAX_CENTRING if corrections > 1 else max(centring / 3, _MIN_CENTRING)


class _System:
    """The Newton system at the iterate that was last evaluated."""

    def __init__(self, program: Program, max_weight: float) -> None:
        self._program, self._newton = program, program.newton
        self._softness = program.softness + 1 / max_weight
        self._soft = np.flatnonzero(program.softness)

    def evaluate(self, point: Floats, slack: Floats, dual: Floats) -> Iterate:
        """Compute the residuals, and the lower bound that `dual` proves."""
        program, soft = self._program, self._soft
        states = len(program.curvature)
        excess = program.matrix.times(point) - program.limit
        gradient = program.linear + program.matrix.transposed_times(dual)
        gradient[:states] += program.curvature * point[:states]
        price, reduced = program.dynamics.adjoint(gradient)
        self._slack, self._dual = slack, dual
        self._gradient = self._newton.basis.transposed_times(gradient)
        self._residual = program.softness * dual - excess - slack

        objective = program.constant + program.linear @ point
        objective += program.curvature @ point[:states] ** 2 / 2
        # The Lagrangian is convex in the inputs, so it lies above its tangent plane. That plane has
        # its minimum at a corner of the box of feasible inputs. This holds for any dual ≥ 0.
        bound = objective + dual @ excess - program.softness[soft] @ dual[soft] ** 2 / 2
        bound += np.minimum(reduced, 0.0) @ program.max_inputs - reduced @ point[states:]
        penalty = dual.copy()
        penalty[soft] = excess[soft] / (2 * program.softness[soft])
        value = objective + penalty @ np.maximum(excess, 0.0)
        return Iterate(point, price, float(value), float(bound))

    def factorise(self) -> bool:
        """Factorise the system, and say whether rounding errors allowed that."""
        self._weights = self._dual / (self._slack + self._softness * self._dual)
        return self._newton.factorise(self._weights)

    def direction(self, target: float) -> tuple[_Direction, int]:
        """A direction toward slack × dual = `target`, and the corrections that it took."""
        change = target - self._slack * self._dual
        best = last = self._solve(change)
        for done in range(_MAX_CORRECTIONS):
            if min(last.primal_step, last.dual_step) > _ACCEPTABLE_STEP:
                return best, done
            _centrality_correction(self._slack, self._dual, last.slack, last.dual, target, change)
            last = self._solve(change)
            if last.primal_step * last.dual_step > best.primal_step * best.dual_step:
                best = last
        return best, _MAX_CORRECTIONS

    def _solve(self, change: Floats) -> _Direction:
        """The Newton step that changes each slack × dual by `change`, to first order."""
        newton = self._newton
        weighted_residual = _weigh(self._weights, self._residual, change, self._dual)
        move = newton.solve(newton.rows.transposed_times(weighted_residual) - self._gradient)
        dual = newton.rows.times(move)
        slack = np.empty_like(weighted_residual)
        steps = _recover_directions(
            self._slack, self._dual, self._weights, weighted_residual, change, slack, dual
        )
        return _Direction(move, slack, dual, *steps)


@compiled
def _weigh(weights: Floats, residual: Floats, change: Floats, dual: Floats) -> Floats:
    return weights * (residual - change / dual)


@compiled
def _recover_directions(
    slack: Floats,
    dual: Floats,
    weights: Floats,
    weighted_residual: Floats,
    change: Floats,
    slack_move: Floats,
    dual_move: Floats,
) -> tuple[float, float]:
    """Compute the slack and dual directions, and the step lengths that keep both positive.

    On entry, `dual_move` holds G Δw.
    """
    for row in range(len(slack)):
        dual_move[row] = weights[row] * dual_move[row] - weighted_residual[row]
        slack_move[row] = (change[row] - slack[row] * dual_move[row]) / dual[row]
    primal_step = dual_step = 1.0
    for row in range(len(slack)):
        if not slack[row] + primal_step * slack_move[row] >= 0.0:
            primal_step = -slack[row] / slack_move[row]
        if not dual[row] + dual_step * dual_move[row] >= 0.0:
            dual_step = -dual[row] / dual_move[row]
    return primal_step, dual_step


@compiled
def _centrality_correction(
    slack: Floats,
    dual: Floats,
    slack_move: Floats,
    dual_move: Floats,
    target: float,
    change: Floats,
) -> None:
    """Correct `change` so that the full step brings each slack × dual nearer to `target`.

    Mehrotra's and Gondzio's corrections grow with the square of an overshoot, so on a long horizon
    the few rows where a queue ends shorten the step for all rows. This correction grows linearly:
    it keeps the scaled difference of slack and dual, and solves for the sum that gives the target
    product.
    """
    for row in range(len(slack)):
        product = slack[row] * dual[row]
        scaled_slack = (slack[row] + slack_move[row]) * dual[row]
        scaled_dual = (dual[row] + dual_move[row]) * slack[row]
        reached = scaled_slack * scaled_dual / product
        wanted = min(max(reached, target / _CENTRALITY_BAND), target * _CENTRALITY_BAND)
        wanted_sum = np.sqrt((scaled_slack - scaled_dual) ** 2 + 4.0 * wanted * product)
        change[row] += 0.9 * (wanted_sum - (scaled_slack + scaled_dual))
