"""Solving, sampling, learning and loading in the calling process, without Ray."""

import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from sbto_dist import settings
from sbto_dist.config import Config
from sbto_dist.control.controller import Controller, LearnedController
from sbto_dist.control.loop import Loop
from sbto_dist.control.tracking.tracker import Regulation
from sbto_dist.errors import InputError, ProblemError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.controller.state import controller_parts
from sbto_dist.learning.family.state import planner_parts
from sbto_dist.learning.listening import Listener
from sbto_dist.learning.loop import Staff
from sbto_dist.learning.run import complete
from sbto_dist.learning.solving import resample
from sbto_dist.learning.state import TrainingState
from sbto_dist.learning.team import Team, team_here
from sbto_dist.learning.trainer import Saved
from sbto_dist.plan.kinds import kind_for, ladder_for
from sbto_dist.plan.nearest import nearest_optima
from sbto_dist.plan.result import Points, Result, as_stated
from sbto_dist.planner import Planner
from sbto_dist.preparation import PreparedPlanner
from sbto_dist.problem import Problem, Target
from sbto_dist.problem.family import Family
from sbto_dist.problem.integrators import Integrator
from sbto_dist.runs.config_files import configure, learning_defaults, read_yaml, stopping
from sbto_dist.runs.defaults import TARGET_BY_FINISH, TARGET_DEFAULTS, defaults_by_finish
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.migrations import migrated
from sbto_dist.runs.recipe import build_subject, kind_of, made_ready
from sbto_dist.runs.recorder import FolderRecorder
from sbto_dist.tasks.task import NOUNS, RunKind
from sbto_dist.transcription.continuous import states_at, with_integrator
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.lifting import ParametricProblem

PathLike = str | os.PathLike[str]
WARM_EPOCHS = 10


@dataclass(frozen=True, eq=False)
class Run:
    """A run folder, loaded: its result, and the trained sampler."""

    config: Config
    result: Result | None
    """None if the run has not got as far as sampling."""
    state: Saved
    """The trained sampler, for `warm_start=`."""
    problem: Problem | None
    """For a family, that of one query, with the query's values as its last parameters."""
    kind: RunKind = "problem"
    """Or "family", or "controller"."""

    @cached_property
    def controller(self) -> Controller:
        """Of a loop's run: the best by its trials."""
        self._require("controller", "it has no controller; sbto.learn trains one on a Loop")
        return LearnedController(*controller_parts(self.state))

    @cached_property
    def planner(self) -> Planner:
        """Of a family's run."""
        self._require("family", "it has no planner; sbto.learn trains one on a Family")
        if not isinstance(self.problem, ParametricProblem):
            raise InputError("this run does not hold its family: give that to sbto.load, after the folder")
        return Planner(self.problem, self.config, *planner_parts(self.state))

    def sample(
        self, samples: int | None = None, seed: int | None = None, finish: str | None = None
    ) -> Result:
        """Fresh samples. The defaults are the run's own."""
        if self.kind == "family":
            raise InputError("this run is of a family: give a query to its planner")
        self._require("problem", "it has no samples; sbto.evaluate tries its controller")
        if self.problem is None:
            raise InputError("this run was made by sbto.solve, so sbto.load needs problem= to sample from it")
        config = configure(self.config, {"samples": samples, "seed": seed, "finish": finish})
        problem = in_float64(freeze)(self.problem)
        result = resample(problem, config, TrainingState.of(self.state), Staff(Team()))
        return _announced(replace(result, state=self.state))

    def _require(self, kind: RunKind, lack: str) -> None:
        if self.kind != kind:
            raise InputError(f"this run is of {NOUNS[self.kind]}, so {lack}")


def solve(
    problem: Problem,
    *,
    samples: int | None = None,
    seed: int | None = None,
    temperature: float | None = None,
    finish: str | None = None,
    coordinates: str | None = None,
    epochs: int | None = None,
    warm_start: Result | Run | PathLike | None = None,
    out: PathLike | None = None,
    config: Mapping[str, Any] | PathLike | None = None,
    seconds: float | None = None,
    on_plan: Callable[[Result], Any] | None = None,
) -> Result:
    """Many trajectories for `problem`, the quickest way: a sampler is trained only while that helps.

    `diagnostics["tried"]` says what was done.

    Args:
        samples: How many. Default 500; with a `Clear`, those are 16 and their repeats, unless this is given.
        seed: Default 0.
        temperature: The law is `prior * exp(-J / temperature)`. Default 0.1.
        finish: "polish" (the default) descends each draw to its local optimum, "refine" corrects the
            draws to the exact law, and "none" returns them as they are, from a sampler that is trained
            on an SMC's particles.
        coordinates: The sampler's: "rollout" (the default), or "double_shooting" for an unstable system.
        epochs: Of training. By default 150 without the polish. With it, training stops when it no
            longer helps, and after 60 at the most. From a trained warm start, 10.
        warm_start: An earlier result or run folder, of a problem of the same shape.
        out: A new run folder to write.
        config: Any other config keys, as a nested dict or a YAML file. The keywords above win.
        seconds: A budget of wall time, after which the best so far is returned.
        on_plan: Called with a checked `Result` each time that the search has a cheaper plan, and with the last
            result if that is cheaper still. If it returns True, the solve ends there, with that plan.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"solve takes a Problem, not a {type(problem).__name__}")
    keywords = {"samples": samples, "seed": seed, "temperature": temperature, "finish": finish}
    keywords |= {"coordinates": coordinates, "epochs": epochs, "seconds": seconds}
    listener = None if on_plan is None else Listener(on_plan)
    return _announced(
        _run(problem, _stated(config, keywords), _warm_state(warm_start), out, listener=listener)
    )


def sample(
    target: Target,
    *,
    samples: int | None = None,
    seed: int | None = None,
    temperature: float | None = None,
    finish: str | None = None,
    epochs: int | None = None,
    warm_start: Points | None = None,
    config: Mapping[str, Any] | PathLike | None = None,
) -> Points:
    """Points with the law `exp(-energy / temperature)`.

    The keywords are those of `solve`, but the temperature defaults to 1, `finish` to "refine", and
    `epochs` to 40, or to 180 with `finish="none"`.
    """
    if not isinstance(target, Target):
        raise ProblemError(f"sample takes a Target, not a {type(target).__name__}")
    keywords = {"samples": samples, "seed": seed, "temperature": temperature, "finish": finish}
    stated = _stated(config, keywords | {"epochs": epochs})
    return _announced(_run(target, stated, _warm_state(warm_start), None))


def polish(problem: Problem, result: Result, plans: Sequence[int] | None = None) -> Result:
    """The local optima of `problem` that lie nearest to some plans of a similar one, with no search.

    The steps, the duration and the constraints may differ, so it refines a coarse plan, or fits a free duration
    to a controller's step. It raises `ProblemError` if none of the plans can be made feasible.

    Args:
        plans: Indices into `result`. By default, the best plan of each route.
    """
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        raise InputError("polish takes a Problem, and then the Result of a similar one")
    indices, count = np.array(result.leaders if plans is None else plans), len(result.costs)
    if (
        indices.ndim != 1
        or indices.dtype.kind not in "iu"
        or not np.all((-count <= indices) & (indices < count))
    ):
        raise InputError(f"plans must list indices of the result's {count} plans, not {plans!r}")
    polished = nearest_optima(problem, result, indices)
    used = polished.diagnostics.get("integration")
    solved = with_integrator(
        in_float64(freeze)(problem), used and Integrator(used["method"], used["substeps"])
    )
    polished = replace(polished, feedback=Regulation(partial(ladder_for, solved, Config())))
    state = TrainingState().with_result(polished).saved()
    return _announced(replace(as_stated(polished, problem.embedding), state=state))


def learn(
    family: Family | Loop,
    *,
    seed: int | None = None,
    epochs: int | None = None,
    seconds: float | None = None,
    out: PathLike | None = None,
    config: Mapping[str, Any] | PathLike | None = None,
) -> Any:
    """Train in this process: a `Planner` for all the queries of a `Family`, or a `Controller` for a `Loop`.

    Args:
        seed: Default 0.
        epochs: By default a family stops once the draws for new queries are nearly always good, or else after 300, and
            a loop after 2,000; or either when the `seconds` are spent.
        seconds: A budget of wall time, compiling included.
        out: A new run folder to write, for `load`.
        config: Any other config keys, as a nested dict or a YAML file.
    """
    if not isinstance(family, Family | Loop):
        raise ProblemError(f"learn takes a Family or a Loop, not a {type(family).__name__}")
    stated = _stated(config, {"seed": seed, "epochs": epochs, "seconds": seconds})
    chosen = configure(
        settings.merge(learning_defaults(kind_of(family), {}, stated), stated) | {"task": {}}, {}
    )
    began, subject = time.monotonic(), made_ready(family)
    outcome = _complete(subject, chosen, out, began=began)
    return (
        outcome.controller
        if isinstance(family, Loop)
        else Planner(subject, chosen, *planner_parts(outcome.state))
    )


def prepare(
    subject: Problem | Family, *, seed: int | None = None, config: Mapping[str, Any] | PathLike | None = None
) -> Planner:
    """A `Planner` with no training. The functions are read and the scales measured once, now.

    For a `Problem`, its query is None or `{"x0": ...}`.

    Args:
        seed: Default 0.
        config: Any other config keys, as a nested dict or a YAML file.
    """
    if not isinstance(subject, Problem | Family):
        raise ProblemError(f"prepare takes a Problem or a Family, not a {type(subject).__name__}")
    return PreparedPlanner(subject, configure(_stated(config, {"seed": seed}) | {"task": {}}, {}))


def load(folder: PathLike, problem: Problem | Family | Loop | None = None) -> Run:
    """Open a run folder. One that `solve` wrote does not hold its problem: pass it to draw new samples. Likewise
    pass the family of one that `learn` wrote, for its `planner`. A `controller` needs nothing more.

    A run of `file.py:function` holds a copy of that file, and loading its problem or family runs the copy.
    """
    run = RunFolder(folder)
    config, state, kind = run.config(), run.delivered_state(warnings.warn), run.kind()
    # A family's run also takes the problem of one query, as it always has.
    if problem is not None and kind_of(problem) not in (kind, "problem" if kind == "family" else kind):
        raise InputError(f"{run.path} holds a run of {NOUNS[kind]}, not of {NOUNS[kind_of(problem)]}")
    if kind == "controller":
        return Run(config, None, state, None, kind)
    if problem is None and config.task:
        problem = build_subject(run.recipe(config))
    return _with_plans(run, config, state, problem and made_ready(problem), kind)


def _with_plans(run: RunFolder, config: Config, state: Saved, problem: Any, kind: RunKind) -> Run:
    if kind == "family":
        return Run(config, run.result(), state, problem, kind)
    result = run.result()
    if result and problem:
        solved = with_integrator(problem, TrainingState.of(state).integrator)
        feedback = Regulation(partial(ladder_for, solved, config))
        result = replace(result, feedback=feedback, motion=partial(states_at, solved))
        result = replace(result, embedding=problem.embedding)
    return Run(config, result and replace(result, state=state), state, problem)


def _run(
    subject: Problem | Target,
    stated: dict[str, Any],
    warm: TrainingState | None,
    out: PathLike | None,
    **given: Any,
) -> Any:
    defaults, by_finish = TARGET_DEFAULTS, TARGET_BY_FINISH
    if isinstance(subject, Problem):
        defaults, by_finish = {}, defaults_by_finish(subject, True, stated)
    if warm and warm.learned:
        defaults = defaults | {"epochs": WARM_EPOCHS}
        if kind_for(subject).scatters:
            # Its default networks depend on the finish, and an earlier run's may have had another.
            layers = warm.learned.sampler.control.parameters
            hidden = [layer["kernel"] for name, layer in layers.items() if "hidden" in name]
            defaults["sampler"] = {"width": hidden[0].shape[1], "depth": len(hidden)}
    config = configure(settings.merge(defaults, stopping(stated), stated) | {"task": {}}, {}, by_finish)
    frozen = in_float64(freeze)(subject) if isinstance(subject, Problem) else subject
    return _complete(frozen, config, out, warm=warm, **given)


def _complete(subject: Any, config: Config, out: PathLike | None, **given: Any) -> Any:
    if out is None:
        return complete(subject, config, Staff(team_here(subject)), **given)
    from sbto_dist.report import publish

    with (folder := RunFolder(out)).open(kind_of(subject), config):
        result = complete(subject, config, Staff(team_here(subject), FolderRecorder(folder, config)), **given)
        publish(folder, config, subject, result)
    return result


def _stated(given: Mapping[str, Any] | PathLike | None, keywords: dict[str, Any]) -> dict[str, Any]:
    if isinstance(given, str | os.PathLike):
        given = read_yaml(Path(given))
    if not isinstance(given, Mapping | None):
        raise InputError(f"config must be a dict or the path of a YAML file, not {type(given).__name__}")
    return settings.merge(given or {}, {key: value for key, value in keywords.items() if value is not None})


def _warm_state(source: Any) -> TrainingState | None:
    if isinstance(source, str | os.PathLike):
        if (folder := RunFolder(source)).kind() == "controller":
            raise InputError(f"{folder.path} holds a run of a loop, which is no warm start for a solve")
        state, result = TrainingState.of(folder.trained_state(warnings.warn)), folder.result()
        return state.with_result(result) if result and "phases" not in result.diagnostics else state
    if source is not None and getattr(source, "state", None) is None:
        raise InputError("warm_start must be a result of solve or sample, or a run folder")
    return None if source is None else TrainingState.of(migrated(source.state))


def _announced(result: Any) -> Any:
    for warning in result.diagnostics["warnings"]:
        warnings.warn(warning, stacklevel=3)
    return result
