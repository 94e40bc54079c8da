"""How any process rebuilds a run's problem: from a task's options, or from the text of a user's file."""

import sys
import traceback
import types
from pathlib import Path
from typing import Any, NamedTuple

from sbto_dist import settings
from sbto_dist.control.closing import ClosedLoop, close
from sbto_dist.control.loop import Loop
from sbto_dist.errors import InputError, ProblemError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.problem import Problem
from sbto_dist.problem.family import Family
from sbto_dist.tasks import get_task
from sbto_dist.tasks.task import RunKind
from sbto_dist.text import read_text
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.lifting import lift

MODULE = "sbto_user_problem"

Subject = Problem | Family | Loop


class Recipe(NamedTuple):
    task: dict[str, Any]
    """The config's `task` section."""
    source: str | None = None

    @classmethod
    def of(cls, task: dict[str, Any]) -> "Recipe":
        reference = split_reference(task["name"])
        return cls(task, reference and read_text(reference[0]))


def split_reference(name: str) -> tuple[Path, str] | None:
    """The two parts of `file.py:function`; None for anything else."""
    if name.endswith(".py"):
        raise InputError(f"name the function in the file too, as in {name}:problem")
    file, _, function = name.rpartition(":")
    return (Path(file).expanduser(), function) if file.endswith(".py") else None


def kind_of(subject: object) -> RunKind:
    """Of a run of it, as a user states it or as it is made ready."""
    if isinstance(subject, Loop | ClosedLoop):
        return "controller"
    return "family" if isinstance(subject, Family) or getattr(subject, "query_dim", None) else "problem"


@in_float64
def made_ready(subject: Subject) -> Any:
    """A family comes lifted, and a loop closed."""
    if isinstance(subject, Loop):
        return close(subject)
    return lift(subject) if isinstance(subject, Family) else subject


def build_problem(recipe: Recipe, subject: Subject | None = None) -> Any:
    """`made_ready`. `subject` is what the recipe builds, if that is known already."""
    return made_ready(subject or build_subject(recipe))


@in_float64
def build_frozen(recipe: Recipe, subject: Subject | None = None) -> Any:
    """With all of its functions checked."""
    ready = build_problem(recipe, subject)
    return freeze(ready) if isinstance(ready, Problem) else ready


@in_float64
def build_subject(recipe: Recipe) -> Subject:
    """A user's function is called with the task's other keys as keywords."""
    options = dict(recipe.task)
    name = options.pop("name")
    reference = split_reference(name)
    if reference is None:
        task = get_task(name)
        return task.build(settings.build(task.options, task.earlier | options, "task."))
    path, function = reference
    module = sys.modules[MODULE] = types.ModuleType(MODULE)
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(recipe.source or "", path, "exec"), module.__dict__)
        if not callable(getattr(module, function, None)):
            raise ProblemError(f"{path} has no function {function!r}")
        problem = getattr(module, function)(**options)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        raise ProblemError(f"{place}: {type(error).__name__}: {error}") from error
    if not isinstance(problem, Subject):
        raise ProblemError(f"{name} must return a Problem, a Family or a Loop, not {type(problem).__name__}")
    return problem
