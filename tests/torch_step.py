"""The step of docs/model.md in plain torch, written apart from the compiled one and its adjoint."""

import torch


def lesser(one, other):
    """The minimum, which at a tie takes the derivative of `one`."""
    return torch.where(other < one, other, one)


def _demand_and_supply(road, x, alpha, capacity):
    sending, supply = [], []
    for i in range(len(x)):
        jam, most = road.jam_volume[i], capacity[road.link[i]]
        sides = [x[i], jam - x[i]]
        if road.is_parabolic[i]:
            sides = [u * (1 - u / jam) for u in (each.clamp(max=jam / 2) for each in sides)]
        demand, room = road.free_rate[i] * sides[0], road.wave_rate[i] * sides[1]
        for slope, intercept in road.pieces[road.piece_cell == i].tolist():
            line = slope * x[i] + intercept
            demand, room = (
                (lesser(demand, line), room) if slope > 0 else (demand, lesser(room, line))
            )
        metered, limited = lesser(demand, alpha[i] * most), lesser(alpha[i] * demand, most)
        sending.append(metered if road.is_source[i] else limited)
        room = lesser(most, room)
        for h in road.turn_from[road.turn_to == i]:
            if road.drop[i] and not road.is_source[h]:
                queue = (2 * (x[h] / road.critical[h] - 1)).clamp(0, 1)
                room = lesser(room, most * (1 - road.drop[i] * queue))
        supply.append(room)
    return sending, supply


def step(task, x, alpha, ratios, capacity, inflow):
    """Return the next volumes and the step's cost, for one episode."""
    road, weights, fifo = task.cells.road, task.objective.weights, task.junctions.fifo
    cells, turns = range(len(x)), range(len(road.turn_to))
    sending, supply = _demand_and_supply(road, x, alpha, capacity)
    allowed = [sending[i] for i in road.turn_from]
    for j in cells:
        entering = [e for e in turns if road.turn_to[e] == j]
        wanted = sum(ratios[e] * allowed[e] for e in entering)
        if entering and wanted > supply[j]:
            if task.junctions.priority:
                _by_priority(road, entering, ratios, allowed, supply[j])
            else:
                for e in entering:
                    allowed[e] = allowed[e] * supply[j] / wanted

    changes, cost = [0.0] * len(x), 0.0
    for i in cells:
        leaving, least = [e for e in turns if road.turn_from[e] == i], sending[i]
        for e in leaving:
            least = lesser(least, allowed[e]) if ratios[e] > 0 else least
        flows = [ratios[e] * (fifo * least + (1 - fifo) * allowed[e]) for e in leaving]
        for e, flow in zip(leaving, flows, strict=True):
            changes[road.turn_to[e]] += flow
        outflow = sum(flows) if leaving else least
        changes[i] -= outflow
        cost += weights.volume[i] * x[i] + weights.squared_volume[i] * x[i] ** 2
        cost += weights.outflow[i] * outflow
        cost += weights.overflow[i] * (x[i] - weights.storage[i]).clamp(min=0) ** 2
    for source, i in enumerate(road.sources):
        changes[i] += inflow[source]
    return x + torch.stack(changes), cost


def _by_priority(road, entering, ratios, allowed, room):
    waiting = sorted(entering, key=lambda e: allowed[e].item() / road.priority[road.turn_from[e]])
    while waiting:
        level = room / sum(ratios[e] * road.priority[road.turn_from[e]] for e in waiting)
        if allowed[waiting[0]] > level * road.priority[road.turn_from[waiting[0]]]:
            break
        room = room - ratios[waiting[0]] * allowed[waiting.pop(0)]
    for e in waiting:
        allowed[e] = level * road.priority[road.turn_from[e]]


def episode_cost(task, seed, actions, inflows, initial):
    """Return the cost of `actions` (decisions, entries), with `inflows` (T, S) in veh/h."""
    cells, driven = task.cells, task.actuator_map
    capacity, x, total = torch.tensor(task.conditions(seed).capacity), initial, 0.0
    for t in range(cells.steps):
        levels = (actions[t // task.steps_per_action].double() + 1) / 2
        alpha = torch.ones(cells.count, dtype=torch.float64)
        own = torch.tensor(driven.low) + torch.tensor(driven.span) * levels[: len(driven.low)]
        alpha[driven.cells] = own[driven.entry]
        ratios, advice = torch.tensor(cells.turning_ratios.at(t)), levels[len(driven.low) :]
        for first, end in zip(driven.first_weight, driven.first_weight[1:], strict=False):
            turns, part = driven.turns[first:end], advice[first:end]
            compliance = driven.compliance[turns[0]]
            ratios[turns] = compliance * part / part.sum() + (1 - compliance) * ratios[turns]
        x, cost = step(task, x, alpha, ratios, capacity[t], inflows[t] * cells.time_step / 3600)
        total = total + cost
    return total
