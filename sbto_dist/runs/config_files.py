"""From YAML files, `--set` and keywords to a complete `Config`."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from sbto_dist import settings
from sbto_dist.config import BALANCED, Config
from sbto_dist.errors import InputError
from sbto_dist.runs.defaults import CONTROLLER_DEFAULTS, FAMILY_DEFAULTS, defaults_by_finish
from sbto_dist.runs.recipe import Recipe, Subject, build_subject, kind_of, split_reference
from sbto_dist.runs.task_files import with_files_read
from sbto_dist.tasks import TASK_NAMES, get_task
from sbto_dist.tasks.task import NOUNS, RunKind
from sbto_dist.text import parse_yaml, read_text

UNLIMITED = 100_000
"""Epochs."""
FILE_KEYS = ("map", "scene")
"""The keys of tasks that name a file."""
LITERAL_KEYS = ("task.name", "task.map")
"""`--set` takes their values as text, not as YAML."""


class Resolved(NamedTuple):
    config: Config
    recipe: Recipe
    subject: Subject | None = None
    """What the recipe builds, if that is known already."""


def read_yaml(path: Path) -> dict[str, Any]:
    values = parse_yaml(read_text(path), str(path))
    if not isinstance(values, dict | None):
        raise InputError(f"{path} must hold keys and values, such as 'seed: 1'")
    return values or {}


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """The values of `--set KEY=VALUE`."""
    layers = []
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set takes KEY=VALUE, not {assignment!r}")
        layers.append({key: text if key in LITERAL_KEYS else parse_yaml(text, f"--set {key}")})
    return settings.merge(*layers)


def configure(
    base: Config | Mapping[str, Any], keywords: Mapping[str, Any], by_finish: Mapping[str, Any] | None = None
) -> Config:
    """`base`, with those of the `keywords` that are not None, over the defaults that `by_finish` has for
    its finish. The schedules' length becomes fixed."""
    given = {key: value for key, value in keywords.items() if value is not None}
    if isinstance(base, Config):
        # Whoever asks a run for samples wants no repeats.
        base = settings.merge(asdict(base), {"finishing.polished": None} if "samples" in given else {})
    values = settings.merge(base, given)
    defaults = (by_finish or {}).get(settings.build(Config, values).finish, {})
    config = settings.build(Config, settings.merge(defaults, values))
    return replace(config, schedule_epochs=config.schedule_epochs or config.epochs)


def stopping(given: Mapping[str, Any]) -> dict[str, bool]:
    """The default that follows from the keys that a user has `given`: stated epochs are all run."""
    return {"early_stopping": given.get("epochs") is None}


def learning_defaults(kind: RunKind, own: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """For a family or a controller, with a task's `own`. Given `seconds`, it trains until they are spent, or a family
    until it has learned enough. Stated epochs take the place of a task's own seconds."""
    own = {**own, "seconds": None} if given.get("epochs") is not None else own
    timed = given.get("seconds", own.get("seconds")) is not None
    usual = FAMILY_DEFAULTS | stopping(given) if kind == "family" else CONTROLLER_DEFAULTS
    return settings.merge(usual, {"epochs": UNLIMITED} if timed else {}, own)


def resolve(
    what: str, overrides: Mapping[str, Any], resumed: Config | None = None, quick: bool = False
) -> Resolved:
    """A task, a YAML file or `file.py:function`, over its own defaults. A `quick` run trains only while that helps.

    A run that is `resumed` keeps the sampler that it began with, whatever its finish and the defaults are now.
    """
    values = _stated(what, overrides)
    task = values.get("task")
    task = {"name": task} if isinstance(task, str) else task
    if not isinstance(task, dict) or not isinstance(task.get("name"), str):
        raise InputError(f"{what} needs task.name: one of {', '.join(TASK_NAMES)}, or file.py:function")
    name, defaults, by_finish, subject = task.pop("name").strip(), dict[str, Any](), dict[str, Any](), None
    if reference := split_reference(name):
        recipe = Recipe.of({"name": f"{reference[0].absolute()}:{reference[1]}", **task})
        # The run meets the same error, where a sweep can go on without it.
        with suppress(InputError):
            subject = build_subject(recipe)
        if (kind := kind_of(subject)) == "problem":
            by_finish = defaults_by_finish(subject, quick, values)
    else:
        chosen = get_task(name := name.lower().replace("-", "_"))
        if resumed:
            task = {key: value for key, value in chosen.earlier.items() if key not in resumed.task} | task
        task = with_files_read(asdict(settings.build(chosen.options, task, "task.")))
        options, kind = chosen.resolve(chosen.options(**task)), chosen.kind
        task = {key: list(v) if isinstance(v, tuple) else v for key, v in asdict(options).items()}
        recipe = Recipe({"name": name, **task})
        defaults = settings.merge(chosen.defaults, chosen.tuning(options), {} if quick else chosen.training)
    if kind != "problem":
        if quick:
            raise InputError(
                f"{what} is {NOUNS[kind]}, which has no one problem to solve; `sbto train` learns it"
            )
        settled = {"family.matching": resumed.family.matching} if resumed else {}
        defaults = settings.merge(learning_defaults(kind, defaults, values), settled)
    else:
        settled = _settled(resumed, by_finish.get("polish", defaults)) if resumed else {}
        defaults = settings.merge(defaults, settled, stopping(values) if quick else {})
    values = settings.merge(defaults, values | {"task": recipe.task})
    return Resolved(configure(values, {}, by_finish), recipe, subject)


def stated_workers(what: str, overrides: Mapping[str, Any]) -> object:
    """`cluster.workers`, unchecked. Unlike `resolve`, it runs no file of the user's."""
    cluster = _stated(what, overrides).get("cluster")
    return cluster.get("workers") if isinstance(cluster, dict) else None


def _stated(what: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {"task": {"name": what}}
    if what.lower().endswith((".yaml", ".yml")):
        values = _anchored(settings.merge(read_yaml(Path(what))), Path(what).parent)
    return settings.merge(values, overrides)


def _settled(resumed: Config, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A run's own values for those of the `defaults` that its training depends on."""
    own = {key: getattr(resumed, key) for key in ("temperature", "overlap") if key in defaults}
    keys = {"corrector", "particles", *BALANCED, *defaults.get("sampler", ())}
    return own | {"sampler": {key: getattr(resumed.sampler, key) for key in keys}}


def _anchored(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Files that a YAML file names are looked for beside it first."""
    task = values.get("task")
    for key, value in task.items() if isinstance(task, dict) else ():
        if key in ("name", *FILE_KEYS) and isinstance(value, str) and "\n" not in value and len(value) < 250:
            reference = split_reference(value)
            file = folder / (reference[0] if reference else value)
            if (key in FILE_KEYS or reference) and file.is_file():
                values["task"][key] = str(folder / value)
    return values
