"""A primal-dual interior-point method for staged programs. It knows nothing of traffic.

    minimise    constant + linear·w + ½ curvature·x²       over w = (x, u)
    subject to  x(t) = x(t − 1) + B u(t − 1) + added(t)
                G w + slack = limit,  slack ≥ 0

A row with some `softness` is soft: it may be broken by e at the cost e² / (2 give). Every iterate
obeys the dynamics exactly, so these need no multipliers of their own.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ctm_gym.model import compiled
from ctm_gym.scenario import Floats

from .recursion import Factors, Stages, adjoint, factorise, roll_out, substitute

_MOST_ITERATIONS = 300
_CORRECTIONS = 4  # for each factorisation, which costs as much as four to five of them
_LONG_ENOUGH = 0.7  # a step that needs no further correction
_BAND = 2.0  # products of slack and dual within this factor of their target are left alone
_TO_BOUNDARY = 0.95


class Program(NamedTuple):
    """The data of the program above."""

    stages: Stages
    matrix: Any  # G
    limit: Floats
    softness: Floats
    added: Floats  # (T, N)
    linear: Floats
    curvature: Floats
    constant: float
    most: Floats  # every feasible input lies between 0 and this


class Iterate(NamedTuple):
    """A point on the way to the optimum."""

    point: Floats  # w
    price: Floats  # what one more unit of each state costs
    value: float  # the objective, plus what its small breaches of the constraints are worth
    bound: float  # no feasible point costs less


class _Direction(NamedTuple):
    point: Floats
    slack: Floats
    dual: Floats
    primal_step: float  # the longest that keeps the slacks positive, up to 1
    dual_step: float


def iterates(program: Program, inputs: Floats, room: float) -> Iterator[Iterate]:
    """Ever better points from a start at `inputs`, until rounding allows no better one.

    `room` is added to every slack at the start. It should be as large as the moves to come.
    """
    states = len(program.curvature)
    point = np.concatenate([np.zeros(states), inputs])
    roll_out(program.stages, program.added, point)
    slack = np.maximum(program.limit - program.matrix @ point, 0.0) + room
    slope = np.abs(program.linear[:states] + program.curvature * point[:states])
    dual = max(float(slope.mean()), 1.0) * room / slack
    system = _System(program)
    coupled = program.curvature.any() or program.softness.any()
    centring = 0.3
    for _ in range(_MOST_ITERATIONS):
        yield system.assess(point, slack, dual)
        if not len(slack) or not system.factorise():
            return
        best, corrections = system.direction(centring * (slack @ dual) / len(slack))
        primal, dual_step = best.primal_step, best.dual_step
        if coupled:  # a curved objective ties the duals to the point
            primal = dual_step = min(primal, dual_step)
        if not max(primal, dual_step) > 1e-6:
            return
        point = point + _TO_BOUNDARY * primal * best.point
        slack = slack + _TO_BOUNDARY * primal * best.slack
        dual = dual + _TO_BOUNDARY * dual_step * best.dual
        centring = 0.3 if corrections > 1 else max(centring / 3, 0.03)


class _System:
    """The Newton system at the iterate that was last assessed."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._factors = Factors.empty(program.stages)
        self._transposed = program.matrix.T
        self._soft = np.flatnonzero(program.softness)

    def assess(self, point: Floats, slack: Floats, dual: Floats) -> Iterate:
        """Find the residuals, and the bound that `dual` proves."""
        program, soft = self._program, self._soft
        states = len(program.curvature)
        excess = program.matrix @ point - program.limit
        gradient = program.linear + self._transposed @ dual
        gradient[:states] += program.curvature * point[:states]
        adjoint(program.stages, gradient)
        price, reduced = gradient[:states].copy(), gradient[states:]
        gradient[:states] = 0.0
        self._slack, self._dual, self._gradient = slack, dual, gradient
        self._residual = program.softness * dual - excess - slack

        plain = program.constant + program.linear @ point
        plain += program.curvature @ point[:states] ** 2 / 2
        # The Lagrangian is convex in the inputs, so it lies above its tangent; and that is least
        # at a corner of the box that holds all feasible inputs. This is true of any dual ≥ 0.
        bound = plain + dual @ excess - program.softness[soft] @ dual[soft] ** 2 / 2
        bound += np.minimum(reduced, 0.0) @ program.most - reduced @ point[states:]
        worth = dual.copy()
        worth[soft] = excess[soft] / (2 * program.softness[soft])
        return Iterate(point, price, float(plain + worth @ np.maximum(excess, 0.0)), float(bound))

    def factorise(self) -> bool:
        """Factorise, with no more damping than rounding calls for."""
        program = self._program
        self._weights = self._dual / (self._slack + program.softness * self._dual)
        return any(
            factorise(program.stages, program.curvature, self._weights, damping, self._factors)
            for damping in (1e-15, 1e-13, 1e-11, 1e-9)
        )

    def direction(self, target: float) -> tuple[_Direction, int]:
        """A direction toward slack × dual = `target`, and the corrections that it took."""
        change = target - self._slack * self._dual
        best = last = self._solve(change)
        for done in range(_CORRECTIONS):
            if min(last.primal_step, last.dual_step) > _LONG_ENOUGH:
                return best, done
            _correct(self._slack, self._dual, last.slack, last.dual, target, change)
            last = self._solve(change)
            if last.primal_step * last.dual_step > best.primal_step * best.dual_step:
                best = last
        return best, _CORRECTIONS

    def _solve(self, change: Floats) -> _Direction:
        """The Newton step that changes each slack × dual by `change`, to first order."""
        pull = self._weights * (self._residual - change / self._dual)
        move = self._transposed @ pull - self._gradient
        substitute(self._program.stages, self._factors, move)
        dual, slack = self._program.matrix @ move, np.empty_like(pull)
        steps = _complete(self._slack, self._dual, self._weights, pull, change, slack, dual)
        return _Direction(move, slack, dual, *steps)


@compiled
def _complete(
    slack: Floats,
    dual: Floats,
    weights: Floats,
    pull: Floats,
    change: Floats,
    slack_move: Floats,
    dual_move: Floats,
) -> tuple[float, float]:
    """From G Δw in `dual_move`, find both moves and how much of each keeps all positive."""
    for row in range(len(slack)):
        dual_move[row] = weights[row] * dual_move[row] - pull[row]
        slack_move[row] = (change[row] - slack[row] * dual_move[row]) / dual[row]
    primal_step = dual_step = 1.0
    for row in range(len(slack)):
        if not slack[row] + primal_step * slack_move[row] >= 0.0:
            primal_step = -slack[row] / slack_move[row]
        if not dual[row] + dual_step * dual_move[row] >= 0.0:
            dual_step = -dual[row] / dual_move[row]
    return primal_step, dual_step


@compiled
def _correct(
    slack: Floats,
    dual: Floats,
    slack_move: Floats,
    dual_move: Floats,
    target: float,
    change: Floats,
) -> None:
    """Amend `change` so that the full step brings each slack × dual nearer to `target`.

    Mehrotra's and Gondzio's corrections grow with the square of an overshoot, so on a long horizon
    the few rows where a queue ends spoil the step for all. This one grows linearly: it keeps the
    scaled difference of slack and dual, and asks for the sum that gives the wanted product.
    """
    for row in range(len(slack)):
        now = slack[row] * dual[row]
        a = (slack[row] + slack_move[row]) * dual[row]
        b = (dual[row] + dual_move[row]) * slack[row]
        wanted = min(max(a * b / now, target / _BAND), target * _BAND)
        change[row] += 0.9 * (np.sqrt((a - b) ** 2 + 4.0 * wanted * now) - (a + b))
