"""The final samples, a chunk at a time: drawn, made exactly feasible, polished or refined, and joined."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbto_dist.config import PARTICLES
from sbto_dist.errors import ProblemError
from sbto_dist.geometry.base import where
from sbto_dist.geometry.retraction import tighten
from sbto_dist.lanes.compiling import in_batches, in_float64
from sbto_dist.plan.archive import Archive, with_routes
from sbto_dist.plan.executor import Workspace
from sbto_dist.plan.expansion import PATIENCE, guesses
from sbto_dist.plan.masses import route_masses
from sbto_dist.plan.result import Points, Result
from sbto_dist.plan.source import Setup, build_sampler, prepare, wants_particles
from sbto_dist.plan.verify import finite_median, verify, verify_points
from sbto_dist.problem import Target
from sbto_dist.propose.repair import repair
from sbto_dist.sampler.algorithm import Draws, draw
from sbto_dist.sampler.chain import Crew, Crews
from sbto_dist.sampler.networks import Sampler
from sbto_dist.sampler.smc import refine
from sbto_dist.sampler.state import Stream, Weights, rng_for
from sbto_dist.solver.interior_point import Outcome
from sbto_dist.solver.lbfgs import descend
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import BENT, Status
from sbto_dist.transcription.density import Measures, measure
from sbto_dist.transcription.diagnosis import blame
from sbto_dist.transcription.model import without_stand_in
from sbto_dist.transcription.parameters import as_plans
from sbto_dist.transcription.plans import Plans, put, take
from sbto_dist.transcription.trajectory_density import plans_of
from sbto_dist.transcription.transcribe import density_of

POLISHED_CHUNKS = 2
"""Of the samples of a problem with contact. Only the cheapest draw of each is polished."""


class Drawn(NamedTuple):
    """A sampler's samples, as points on the manifold."""

    sources: np.ndarray
    draws: np.ndarray
    points: np.ndarray
    """The draws, or what L-BFGS made of them."""
    status: np.ndarray
    solved: Solved | None = None
    """What the interior-point method made of them."""


class Finisher(Workspace[Any]):
    """Its setup is the sampler's `Setup`, or None if there is no sampler. Everything in and out is NumPy."""

    @cached_property
    def sampler(self) -> Sampler:
        return build_sampler(self.ladder.subject, self.config, self.setup)

    @cached_property
    def native(self) -> Sampler:
        """On MuJoCo's own engine."""
        return build_sampler(without_stand_in(self.ladder.problem), self.config, self.setup)

    @cached_property
    def exact(self) -> Any:
        """The density of the real problem, where the sampler trains on a relaxed one."""
        if not self.ladder.subject.relaxed:
            return self.sampler.density
        return density_of(self.ladder.subject, self.config.coordinates, self.setup.scales, relaxed=False)

    @in_float64
    def untrained(self, archive: Archive | None, chunk: int, count: int | None = None) -> Solved:
        """A chunk of plans that no sampler drew: the archive's, bent a little, if it leads; or else guesses."""
        ladder = self.ladder
        rng = rng_for(self.config.seed, Stream.GUESSES, 1, chunk)
        size = self.config.sampler.chunk_size
        if archive and archive.leads:
            count = count or (min(size, self.config.own_samples) if ladder.kind.dear else size)
            bent = archive.draw(count, self.config.temperature, rng)
            solved = ladder.polisher.solve(bent, ladder.options._replace(**BENT, patience=PATIENCE))
            return ladder.polisher.restarted(solved, archive.solved, rng)
        surveyed = chunk == 0 and size <= len(ladder.first_plans.outcome.cost)
        solved = (
            take(ladder.first_plans, slice(size)) if surveyed else guesses(size, ladder.attempt(rng)).plans
        )
        return ladder.polisher.restarted(solved, ladder.first_plans, rng)

    @in_float64
    def draw(self, weights: Weights, chunk: int, stream: Stream = Stream.DRAWS) -> Draws:
        return draw(self.sampler, weights, rng_for(self.config.seed, stream, 0, chunk))

    @in_float64
    def land(self, weights: Weights, chunk: int, draws: Draws) -> Drawn:
        """Make a chunk of draws exactly feasible."""
        sources, points = map(jnp.asarray, draws)
        if self.ladder.subject.relaxed:
            sources, points = repair(self.exact, sources), repair(self.exact, points)
        else:
            points = tighten(self.exact.geometry, points)
        return jax.device_get(Drawn(sources, points, points, np.full(len(points), Status.UNPOLISHED)))  # type: ignore[arg-type]

    @in_float64
    def finish(self, weights: Weights, chunk: int, draws: Draws) -> Drawn:
        drawn = self.land(weights, chunk, draws)
        method, finishing = self.ladder.method, self.config.finishing
        points, status = drawn.points, drawn.status
        if method == "interior point":
            plans, measures = self.plans(points)
            solved = self.ladder.polisher.improve(plans, np.where(measures.feasible, measures.costs, np.inf))
            rng = rng_for(self.config.seed, Stream.GUESSES, 2, chunk)
            return drawn._replace(solved=self.ladder.polisher.restarted(solved, self.ladder.first_plans, rng))
        if method == "lbfgs":
            start = jnp.asarray(points)
            if self.ladder.subject.relaxed:
                # A discrete choice has no slope, so only the relaxed problem can improve it.
                smooth = self.sampler.density
                improved = descend(smooth, tighten(smooth.geometry, jnp.asarray(draws.points)), finishing)
                repaired = repair(self.exact, improved.points)
                start = where(measure(self.exact, repaired).feasible, repaired, start)
            points, status = jax.device_get(descend(self.exact, start, finishing))
        elif method == "lbfgs, on the cheapest" and chunk < POLISHED_CHUNKS:
            # If training has done harm, a source wins.
            density, both = self.native.density, np.concatenate([points, drawn.sources])
            best = np.nan_to_num(measure(density, both).costs, nan=np.inf).argmin(0, keepdims=True)
            polished = tuple(descend(density, jnp.asarray(both[best]), finishing))
            points, status = put((points, status), best % len(points), polished)
        return drawn._replace(points=points, status=status)

    def plans(self, points: np.ndarray, density: Any = None) -> tuple[Plans, Measures]:
        trajectories, measures = in_batches(partial(plans_of, density or self.exact), points)
        return as_plans(self.ladder.problem, trajectories), measures

    @in_float64
    def assemble(
        self, drawn: Drawn | None, solved: Solved | None, archive: Archive | None, crews: Crews
    ) -> Result | Points:
        """Each route of the `archive` gets a place among polished samples. The refinement needs all the draws."""
        config, subject, claimed = self.config, self.ladder.subject, None
        drawn, solved = take((drawn, solved), slice(config.own_samples))
        diagnostics: dict[str, Any] = {"finish": config.finish, "warnings": []}
        if (count := len(jax.tree.leaves((drawn, solved))[0])) < config.own_samples:
            diagnostics["warnings"].append(f"the time ran out after {count} of {config.samples} samples")
        if drawn and config.finish == "refine":
            drawn = drawn._replace(points=self._refined(drawn, diagnostics, crews(self.setup.scales)))
        if drawn and config.finish == "none" and wants_particles(subject, config) and not self.setup.tempered:
            diagnostics["warnings"].append(
                "the SMC gave no particles to train on, so the shares of separate modes may be wrong"
            )
        if isinstance(subject, Target):
            assert drawn is not None
            points = verify_points(self.exact, drawn.points, drawn.status, diagnostics)
            for name, part in (("source", drawn.sources), ("draws", drawn.draws)):
                costs = in_batches(partial(measure, self.exact), part).costs
                diagnostics["median_cost"][name] = finite_median(costs)
            return points
        if solved is None:
            assert drawn is not None
            plans, claimed = self.plans(drawn.points)
            if not np.isfinite(claimed.costs).any():
                raise ProblemError(
                    f"no sample has a finite cost: {blame(self.exact, jnp.asarray(drawn.points[:32]))}"
                )
            solved = Solved(plans, Outcome.of(drawn.status, np.asarray(claimed.costs)))
        elif archive := self.ladder.filed(archive, solved):
            solved = with_routes(solved, archive, config.finishing.tolerance)
        allowance, mend = self.ladder.allowance, None if claimed else self.ladder.polisher.at_more_points
        result = verify(subject, solved, diagnostics, config.temperature, claimed, allowance, mend=mend)
        if (masses := self._masses(result, crews)) is not None:
            diagnostics["masses"] = masses
        if drawn is None:
            return result
        sources, at_first = self.plans(drawn.sources)
        draws, as_drawn = (result.plans, result) if config.finish == "none" else self.plans(drawn.draws)
        medians = diagnostics["median_cost"]
        medians["source"], medians["draws"] = finite_median(at_first.costs), finite_median(as_drawn.costs)
        diagnostics["source_mean"] = np.nan_to_num(sources.states).mean(axis=0).tolist()
        return replace(result, draws=draws.states)

    def _masses(self, result: Result, crews: Crews) -> list[float | None] | None:
        """From refined samples, from the particles of the training, or on request from an SMC of their own."""
        config, problem, setup = self.config, self.ladder.problem, self.setup
        if result.diagnostics.get("refinement", {}).get("trusted"):
            return [float(np.mean(result.modes == route.label)) for route in result.routes]
        if config.finishing.masses and not (setup and setup.tempered):
            setup = self._tempered_for(result, crews)
        if not (setup and setup.tempered):
            return None
        plans, measures = self.plans(setup.source.ends, density_of(problem, config.coordinates, setup.scales))
        return route_masses(problem, result, plans, np.asarray(measures.costs), config.temperature)

    def _tempered_for(self, result: Result, crews: Crews) -> Setup | None:
        problem = self.ladder.problem
        config = replace(self.config, sampler=replace(self.config.sampler, particles=PARTICLES))
        if wants_particles(problem, config):
            with suppress(ProblemError):
                seeds = take(result.plans, result.leaders)
                if (setup := prepare(replace(self.ladder, config=config), crews, seeds=seeds)).tempered:
                    return setup
        result.diagnostics["warnings"].append("the routes have no masses: the SMC failed, or cannot run")
        return None

    def _refined(self, drawn: Drawn, diagnostics: dict[str, Any], crew: Crew) -> np.ndarray:
        config, usable = self.config, in_batches(partial(measure, self.exact), drawn.points).feasible
        if not usable.any():
            return drawn.points
        draws, rng, lost = drawn.points[usable], rng_for(config.seed, Stream.REFINEMENT), int(np.sum(~usable))
        points, report, warnings = refine(
            crew, draws, drawn.sources, config.temperature, config.finishing, rng
        )
        diagnostics["warnings"] += warnings
        if lost:
            diagnostics["warnings"].append(
                f"{lost} of {len(usable)} draws were NaN or infeasible, and were replaced"
            )
        diagnostics["refinement"] = report | {"draws_replaced": lost}
        return points
