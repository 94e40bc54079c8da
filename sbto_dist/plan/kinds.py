"""What is tried, and in what order, for each kind of problem. A rung is a step, and when it is taken.

After these, `course.py` may train a sampler, and polishes the samples.
"""

from functools import partial
from typing import Any

from sbto_dist.config import Config
from sbto_dist.physics.dynamics import MujocoDynamics
from sbto_dist.plan import asking, expansion, opening, search, visiting
from sbto_dist.plan.ladder import Attempt, Kind, Ladder, Rung
from sbto_dist.plan.motions import BOLD, LEAN, PATIENT, motions, slow, to_optima
from sbto_dist.problem import Problem, Target
from sbto_dist.problem.clear import Clearing
from sbto_dist.propose.expansions import clouds, from_both_ends
from sbto_dist.propose.journeys import lines, one_path, paths
from sbto_dist.propose.settings import CloudSettings, SearchSettings
from sbto_dist.propose.through_phases import through_phases
from sbto_dist.propose.tree import cloud
from sbto_dist.solver.options import CURVED
from sbto_dist.transcription.model import engine_of, is_rough

AMONG_TRAPS = Rung(search.long_search, search.among_traps, last=True)
FAILING = Rung(search.short_search, search.failing, last=True)
EXPANSION = (
    Rung(expansion.tree),
    Rung(partial(expansion.guesses, expansion.FEW), expansion.no_guess_yet),
    Rung(partial(expansion.guesses, expansion.MANY), expansion.guesses_succeed),
)
PLAIN = Kind(
    opening=(
        Rung(opening.first_guesses, Attempt.unsolved),
        # A trap is likelier than wrong units, and quicker to rule out.
        Rung(opening.trees_from_a_trap, opening.trapped),
        Rung(opening.patient_line, opening.trapped),
        Rung(opening.other_widths, Attempt.unsolved),
        Rung(opening.better_scales, opening.may_be_misjudged),
    ),
    search=(AMONG_TRAPS, FAILING, Rung(search.short_search, search.doubtful)),
    expansion=EXPANSION,
    new_query=EXPANSION,
    tree=clouds,
    first_tree=cloud,
)
NEW_QUERY = (
    Rung(partial(expansion.tree, patience=0.5), expansion.may_be_trapped),
    Rung(partial(expansion.guesses, expansion.FEW), expansion.guesses_may_help),
    Rung(expansion.line, Attempt.unsolved),
)
VISIT = (
    Rung(visiting.continuation, visiting.Tour.can_continue),
    Rung(visiting.hasty_trees),
    Rung(visiting.full_trees),
)
"""After the draws and the loans for a chunk of queries."""
QUERY = (Rung(asking.drawn), Rung(asking.eased, asking.Inquiry.may_go_on))
FALLBACK = (Rung(search.short_search, search.not_convex),)
"""A planner's: first its draws; and if those fail, the query's own opening and then this."""
MOTION = (
    motions(one_path, LEAN),
    motions(lines, BOLD, slow),
    *(motions(paths, options) for options in (PATIENT, BOLD) * 3 + (PATIENT,)),
)
"""For `Arm.plan`, and at the opening of an arm's problem. Each rung has new paths."""


def _of_a_family(kind: Kind, _: Problem) -> Kind:
    return kind._replace(tree=cloud, new_query=NEW_QUERY, curved=CURVED)


def _in_a_world(kind: Kind, _: Problem) -> Kind:
    """A cheap guess is slow to fail, and a tree is quick to grow. Clutter has rival routes without end, and a plan that
    slides along a wall is not waited for."""
    return kind._replace(
        opening=(Rung(opening.first_trees, opening.may_grow_back), *kind.opening),
        search=(Rung(search.another_side, search.hurried, last=True), *kind.search),
        tree=from_both_ends,
        settings=SearchSettings(CloudSettings(sighted=6)),
        tree_outrun=kind.tree_outrun / 2,
        rival=0.0,
        dear=True,
        defaults="in a world",
    )


def _in_a_declared_space(kind: Kind, _: Problem) -> Kind:
    return kind._replace(opening=(Rung(partial(to_optima, MOTION)), *kind.opening))


def _embedded(kind: Kind, _: Problem) -> Kind:
    return kind._replace(tree=through_phases, first_tree=through_phases)


def _with_phases(kind: Kind, _: Problem) -> Kind:
    rungs = AMONG_TRAPS, Rung(search.trusted_guesses, search.has_a_plan, last=True), FAILING
    return kind._replace(search=rungs, from_guesses=expansion.repaired_first, dear=True)


def _simulated(kind: Kind, problem: Problem) -> Kind:
    """Through contact, each gradient costs dozens of rollouts, and the search has nothing to add to a controller."""
    polish = kind.polish if problem.constraints else "lbfgs"
    kind = kind._replace(search=(AMONG_TRAPS, FAILING), probing=False, polish=polish)
    if not (engine := engine_of(problem)):
        return kind
    kind = kind._replace(guided=bool(engine.stand_in and problem.constraints and not engine.rough))
    if not is_rough(problem):
        return kind._replace(defaults="simulated" if engine.stand_in else "by differences")
    kind = kind._replace(
        polish="lbfgs, on the cheapest", scatters=True, ends_in_the_engine=bool(engine.partial)
    )
    return kind._replace(defaults="rough" if engine.stand_in and not engine.partial else "slow and rough")


TRAITS = (
    (_of_a_family, lambda problem: problem.query_dim),
    (_with_phases, lambda problem: problem.phases > 1),
    (_in_a_world, lambda problem: any(isinstance(each, Clearing) for each in problem.constraints)),
    (_in_a_declared_space, lambda problem: problem.space),
    (_embedded, lambda problem: problem.embedding),
    (_simulated, lambda problem: isinstance(problem.dynamics, MujocoDynamics)),
)


def kind_for(subject: Problem | Target) -> Kind:
    if isinstance(subject, Target):
        return PLAIN._replace(polish="lbfgs")
    kind = PLAIN
    for change, applies in TRAITS:
        kind = change(kind, subject) if applies(subject) else kind
    return kind


def ladder_for(subject: Problem | Target, config: Config, **known: Any) -> Ladder:
    return Ladder(subject, config, kind_for(subject), **known)
