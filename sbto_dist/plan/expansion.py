"""How each proposer's guesses are solved, and the rungs of one expansion of the search."""

from functools import partial

import numpy as np

from sbto_dist.plan.ladder import Attempt
from sbto_dist.propose.expansions import cheap_guesses, straight_line
from sbto_dist.solver.local import HOPELESS, LocalSolver, Solved
from sbto_dist.solver.options import REPAIR, SolverOptions, Status
from sbto_dist.transcription.jumps import jump_warnings
from sbto_dist.transcription.plans import Plans, put, take

PATIENCE, TRAPPED, REPAIRING = 180, 60, 100
"""The iterations for a guess to come near feasibility: a tree's, a cheap one among obstacles, and with phases."""
FAILING = 1 / 3
"""Cheap guesses are not worth repeating if a smaller share of the first ones led to a feasible plan."""
MANY, FEW = 16, 4
"""Cheap guesses beside a tree. The few are for a world, and for a family, which has other queries waiting."""


def tree(at: Attempt, patience: float = 1.0) -> Attempt:
    return at.solving(at.ladder.kind.tree(at.prompt), partial(from_a_tree, share=patience))


def guesses(count: int, at: Attempt) -> Attempt:
    return at.solving(cheap_guesses(count, at.prompt), from_guesses)


def line(at: Attempt) -> Attempt:
    return at.solving(straight_line(at.prompt), from_the_line)


def guesses_succeed(at: Attempt) -> bool:
    return at.survey.success >= FAILING


def no_guess_yet(at: Attempt) -> bool:
    return at.survey.by_trees


def may_be_trapped(at: Attempt) -> bool:
    return not at.survey.probe.convex


def guesses_may_help(at: Attempt) -> bool:
    """A new query, unlike the one that was surveyed, has had none."""
    return guesses_succeed(at) or not (at.solved and at.survey.probe.obstacles)


def from_a_tree(at: Attempt, plans: Plans, share: float = 1.0) -> Solved:
    """With this share of the usual patience."""
    options = at.ladder.options._replace(patience=share * PATIENCE, outrun=at.ladder.kind.tree_outrun)
    return at.solver.optimize(plans, options)


def from_guesses(at: Attempt, plans: Plans, deadline: float = np.inf) -> Solved:
    """Among obstacles, one that is not feasible soon is most likely trapped."""
    options = at.ladder.options._replace(
        patience=TRAPPED if at.survey.probe.obstacles else np.inf, deadline=deadline
    )
    return at.ladder.kind.from_guesses(at.solver, plans, options)


def from_the_line(at: Attempt, plan: Plans) -> Solved:
    return unless_jumping(at, at.solver.optimize(plan, at.ladder.options), 0)


def repaired_first(solver: LocalSolver, plans: Plans, options: SolverOptions) -> Solved:
    """With phases, the cost would shrink the durations faster than the states can come to follow their dynamics."""
    repaired = solver.run(plans, REPAIR._replace(iterations=REPAIRING))
    if not (near := repaired.outcome.violation < HOPELESS).any():
        return solver.optimize(plans, options._replace(patience=min(options.patience, 2 * REPAIRING)))
    failed = repaired.outcome._replace(status=np.full(len(near), Status.ABANDONED))
    return put(repaired._replace(outcome=failed), near, solver.optimize(take(repaired.plans, near), options))


def unless_jumping(at: Attempt, solved: Solved, row: int) -> Solved:
    """The straight line has no side to fall to where it meets an obstacle head on, and may jump it. That is no plan."""
    plans, outcome = solved
    suspect = at.survey.probe.obstacles and outcome.feasible[row]
    if not (suspect and jump_warnings(at.solver.shooting.model, plans.seen[row], plans.controls[row])):
        return solved
    feasible, status = put((outcome.feasible, outcome.status), row, (False, Status.ABANDONED))
    return Solved(plans, outcome._replace(feasible=feasible, status=status))
