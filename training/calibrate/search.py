"""Chooses a rule for each unit, so that little influence is hidden and the mean density stays within a limit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import TypeAlias, TypeVar

import numpy
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

Item = TypeVar("Item")
Rule = tuple[float, float]
# The index of each unit's rule.
Plan = tuple[int, ...]
# [units, rules]
Costs: TypeAlias = NDArray[numpy.float64]

INTERVALS = 5
MOST_BOUNDED_SOLVES = 10
SECONDS_PER_SOLVE = 5
GAP = 0.005
# Rules that agree at the profiled lengths can differ widely at the longest one.
OUTLOOK_WEIGHT = 0.25


def evenly_spaced(items: Sequence[Item], count: int) -> list[Item]:
    """With both ends."""
    return [items[round(place)] for place in numpy.linspace(0, len(items) - 1, min(count, len(items)))]


@dataclass(frozen=True)
class Geometry:
    block: int
    min_span: int

    def span(self, rule: Rule, length: int) -> int:
        alpha, beta = rule
        return self.block * math.ceil(max(self.min_span, min(length, math.floor(alpha + beta * length))) / self.block)

    def held(self, rules: list[Rule], lengths: list[int]) -> NDArray[numpy.int64]:
        """[lengths, rules]: entries."""
        return numpy.array([[min(self.span(rule, length), length) for rule in rules] for length in lengths])

    def distinct_rules(self, alpha_step: int, lengths: list[int]) -> list[Rule]:
        """The grid, with only the plainest of the rules that have the same spans at all these lengths."""
        grid = [(alpha * alpha_step, beta / 8) for alpha in sorted(range(-2, 9), key=abs) for beta in range(9)]
        distinct: dict[tuple[int, ...], Rule] = {}
        for rule in grid:
            distinct.setdefault(tuple(self.span(rule, length) for length in lengths), rule)
        return list(distinct.values())

    def costs(self, histogram: NDArray[numpy.float64], rules: list[Rule], length: int) -> Costs:
        """The share of all influence that each rule hides. A histogram of another length is stretched to this one."""
        beyond = numpy.pad(histogram[:, ::-1].cumsum(1)[:, ::-1], ((0, 0), (0, 1)))
        stretch = histogram.shape[1] / math.ceil(length / self.block)
        windows = [(self.span(rule, length) // self.block - 1) * stretch for rule in rules]
        hidden = numpy.array([numpy.interp(windows, range(len(unit)), unit) for unit in beyond])
        return hidden * (self.held(rules, [length]) < length) / (histogram.sum() or 1)


def cost_of(plan: Plan, costs: Costs) -> float:
    return float(costs[range(len(plan)), plan].sum())


@dataclass(frozen=True)
class Limits:
    # [lengths, rules]: the entries that a unit holds.
    held: NDArray[numpy.int64]
    # [lengths]: the most that all units may hold together.
    room: NDArray[numpy.float64]

    def allow(self, plan: Plan) -> bool:
        return bool((self.held[:, plan].sum(1) <= self.room).all())

    def best_uniform(self, costs: Costs) -> Plan:
        units, rules = costs.shape
        return min(filter(self.allow, ((rule,) * units for rule in range(rules))), key=lambda p: cost_of(p, costs))

    def solve(self, costs: Costs, ranges: Sequence[tuple[Costs, float, float]] = ()) -> Plan | None:
        """The cheapest plan that is found in time, among those whose other costs lie in the given ranges."""
        units, rules = costs.shape
        constraints = [
            LinearConstraint(sparse.kron(sparse.eye(units), numpy.ones((1, rules))), 1, 1),
            LinearConstraint(numpy.tile(self.held, units), ub=self.room),
        ]
        # The solver's tolerances are absolute.
        for other, low, high in ranges:
            constraints.append(LinearConstraint(other.ravel() / high * 1000, low / high * 1000, 1000))
        solution = milp(
            costs.ravel() / (costs.max() or 1) * 1000,
            constraints=constraints,
            integrality=1,
            bounds=Bounds(0, 1),
            options={"time_limit": SECONDS_PER_SOLVE, "mip_rel_gap": GAP, "presolve": False},
        )
        if solution.x is None:
            return None
        plan = tuple(solution.x.reshape(units, rules).argmax(1).tolist())
        return plan if self.allow(plan) else None


def undominated(plans: list[Plan], objectives: list[Costs]) -> list[Plan]:
    """Ordered by their last cost."""
    by_costs = {tuple(cost_of(plan, costs) for costs in reversed(objectives)): plan for plan in plans}
    return [
        by_costs[own]
        for own in sorted(by_costs)
        if not any(other != own and numpy.less_equal(other, own).all() for other in by_costs)
    ]


def pareto_plans(limits: Limits, profiled: list[Costs], outlook: Costs) -> list[Plan]:
    """`profiled` has the costs at each profiled length, and `outlook` a guess at those of the longest request."""
    objectives = [costs + OUTLOOK_WEIGHT * outlook for costs in profiled]
    plans = [limits.solve(costs) or limits.best_uniform(costs) for costs in objectives]
    intervals = []
    for costs in objectives:
        reached = [cost_of(plan, costs) for plan in plans]
        edges = numpy.linspace(min(reached), max(reached), INTERVALS + 1)
        intervals.append([(costs, low, high) for low, high in pairwise(edges) if low < high])
    problems = [
        (costs, ranges)
        for index, costs in enumerate(objectives)
        for ranges in product(*intervals[:index], *intervals[index + 1 :])
        if ranges
    ]
    plans += filter(None, (limits.solve(*problem) for problem in evenly_spaced(problems, MOST_BOUNDED_SOLVES)))
    return undominated(plans + [limits.best_uniform(costs) for costs in objectives], objectives)
