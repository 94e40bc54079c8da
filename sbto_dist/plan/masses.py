"""The mass of each route under the stated law."""

import numpy as np

from sbto_dist.plan.result import Result
from sbto_dist.plan.routes import clear_of_obstacles, find_routes
from sbto_dist.problem import Problem
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans, take


def route_masses(
    problem: Problem, result: Result, particles: Plans, costs: np.ndarray, temperature: float
) -> list[float | None]:
    """The share of the law's `particles` that is on each of the result's routes. Some may be on none of them.

    It is None for routes that cannot be told apart among the particles.
    """
    if not (routes := result.routes):
        return []
    clear = clear_of_obstacles(problem, particles.states)
    leaders, others = take(result.plans, result.leaders), take(particles, clear)
    # The cheapest plan that is left leads the next route, so these costs put the result's leaders first.
    first = np.minimum([route.cost for route in routes], np.nextafter(costs.min(), -np.inf))
    labels = find_routes(
        build_model(problem),
        np.concatenate([leaders.seen, others.seen]),
        np.concatenate([leaders.controls, others.controls]),
        np.concatenate([first, costs[clear]]),
        temperature,
    )
    own, theirs = np.split(labels, [len(routes)])
    return [
        float(np.sum(theirs == label) / len(costs)) if np.sum(own == label) == 1 else None for label in own
    ]
