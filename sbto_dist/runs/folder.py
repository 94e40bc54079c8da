"""The run folder: what is in it, and who may write to it."""

import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import yaml
from filelock import FileLock, Timeout
from flax.traverse_util import flatten_dict, unflatten_dict

from sbto_dist.config import Config
from sbto_dist.errors import InputError, RunError
from sbto_dist.files import replacing
from sbto_dist.journal import FolderJournal
from sbto_dist.learning.trainer import Saved
from sbto_dist.plan.result import Result
from sbto_dist.runs.checkpoints import FORMAT_VERSION, Checkpoints
from sbto_dist.runs.config_files import configure, read_yaml
from sbto_dist.runs.export import ADDED_FIELDS, FIELDS, export
from sbto_dist.runs.migrations import unstated_kind
from sbto_dist.runs.recipe import Recipe, split_reference
from sbto_dist.tasks import TASK_NAMES, get_task
from sbto_dist.tasks.task import RunKind
from sbto_dist.text import read_text

SOURCE = "problem_source.py"
KIND = "kind.txt"
DELIVERED = {"planner": "planner.npz", "controller": "controller.npz"}
"""The part of a last checkpoint that its user needs, and its file. That loads without Orbax, which starts slowly."""
LOCK_SECONDS = 60
SCAFFOLDING = ("config.yaml", KIND, "metrics.jsonl", ".owner", ".lock", ".learner.lock")
MAY_CHANGE = ("epochs", "schedule_epochs", "early_stopping", "seconds", "samples", "finish", "tensorboard")
MAY_CHANGE_WHOLE = ("finishing", "checkpoint", "cluster")
"""The keys, and the sections, that may differ when a run is resumed."""


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.expanduser(path)).absolute()
        if ".." in self.path.parts:
            # Links are otherwise kept, since another node may mount their targets elsewhere.
            self.path = Path(os.path.realpath(self.path))
        self.checkpoints = Checkpoints(self.path / "checkpoints")
        self.journal = FolderJournal(self.path / "unfinished")
        self.token = ""
        """Set while this process holds the folder; see `confirm_visible`."""

    def holds_run(self) -> bool:
        return any((self.path / name).exists() for name in ("config.yaml", "checkpoints", "samples.npz"))

    @contextmanager
    def open(
        self, kind: RunKind, config: Config, recipe: Recipe | None = None, resume: bool = False
    ) -> Iterator[Config]:
        """Hold the folder for a run, new or resumed, and give the config to run it with.

        A new run that is refused before its first checkpoint leaves nothing behind.
        """
        made, source = not self.path.exists(), recipe and recipe.source
        with self.hold():
            new = not self.holds_run()
            if not (new or resume):
                raise InputError(
                    f"{self.path} already holds a run. Continue it with `sbto resume` or --resume, "
                    "or choose another folder"
                )
            if not new:
                config = self._continued(config, recipe)
                self.checkpoints.require_readable()
                # It is written last, so that it marks a finished run.
                for name in ("summary.json", *DELIVERED.values()):
                    (self.path / name).unlink(missing_ok=True)
            elif source:
                self.write_text(SOURCE, source)
            self.write_text(KIND, f"{kind}\n")
            text = yaml.safe_dump(asdict(config), sort_keys=False, allow_unicode=True)
            self.write_text("config.yaml", text)
            try:
                yield config
            except InputError:
                if new and not self.checkpoints.folder.exists():
                    self.journal.clear()
                    for name in (*SCAFFOLDING, *[SOURCE] * bool(source)):
                        (self.path / name).unlink(missing_ok=True)
                    if made:
                        with suppress(OSError):
                            self.path.rmdir()
                raise

    def is_finished(self, config: Config, recipe: Recipe) -> bool:
        """The report is written last, so a run that was stopped while drawing it is not."""
        if self.summary() is None or not (self.path / "report.html").exists():
            return False
        stored = self.config()
        return replace(self._continued(config, recipe), cluster=stored.cluster) == stored

    def _continued(self, asked: Config, recipe: Recipe | None) -> Config:
        """The config with which to go on, for a request that must describe the run that is here."""
        stored, done = self.config(), max(self.checkpoints.steps(), default=0)
        before, after = _training_keys(stored, self.recipe(stored)), _training_keys(asked, recipe)
        for key in sorted({*before, *after}):
            if before.get(key) != after.get(key):
                raise InputError(f"{self.path} holds a run with a different {key}; choose another folder")
        if asked.epochs < done:
            raise InputError(f"{self.path} has already run {done} epochs, more than {asked.epochs}")
        return replace(asked, task=stored.task, schedule_epochs=stored.schedule_epochs)

    @contextmanager
    def hold(self) -> Iterator[None]:
        """Keep other runs out. The system releases the lock if this process is killed."""
        lock = FileLock(self.path / ".lock")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=1)
        except Timeout:
            raise InputError(f"another run is writing to {self.path}") from None
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from None
        try:
            self.token = secrets.token_hex(8)
            self.write_text(".owner", self.token)
            yield
        finally:
            lock.release()

    def learner_lock(self) -> FileLock:
        """Acquired. The learner of a driver that was killed may outlive it for a moment."""
        lock = FileLock(self.path / ".learner.lock", thread_local=False)
        try:
            lock.acquire(timeout=LOCK_SECONDS)
        except Timeout:
            raise RunError(f"an earlier learner is still writing to {self.path}") from None
        return lock

    def confirm_visible(self) -> None:
        """In another process: require the same path to be the folder that the holder sees."""
        with suppress(OSError):
            if (self.path / ".owner").read_text() == self.token:
                return
        raise InputError(
            f"the learner's node cannot see {self.path}: put the run on storage that every node mounts"
        )

    def config(self) -> Config:
        if not (self.path / "config.yaml").is_file():
            raise InputError(f"{self.path} holds no run: it has no config.yaml")
        return configure(read_yaml(self.path / "config.yaml"), {})

    def kind(self) -> RunKind:
        self.config()
        if (stored := self._read(KIND)) is None:
            has_state = (self.path / DELIVERED["planner"]).exists() or self.checkpoints.steps()
            return unstated_kind(self.delivered_state(lambda _: None) if has_state else {})
        kind: Any = stored.decode(errors="replace").strip()
        if kind not in get_args(RunKind):
            raise InputError(
                f"{self.path / KIND} must say {', '.join(get_args(RunKind))}, or needs a newer sbto-dist"
            )
        return kind

    def config_if_any(self) -> Config | None:
        return self.config() if (self.path / "config.yaml").is_file() else None

    def recipe(self, config: Config) -> Recipe:
        if not config.task:
            raise InputError(
                f"{self.path} was written by sbto.solve or sbto.learn, and does not hold its problem; use sbto.load"
            )
        source = read_text(self.path / SOURCE) if split_reference(config.task["name"]) else None
        return Recipe(config.task, source)

    def trained_state(self, warn: Callable[[str], Any]) -> Saved:
        state = self.checkpoints.newest(warn)
        if state is None:
            raise InputError(f"{self.path} has no intact checkpoint")
        return state

    def delivered_state(self, warn: Callable[[str], Any]) -> Saved:
        """Of a run that is not finished, or whose file of it is damaged, the newest checkpoint."""
        for stored in filter(None, map(self.arrays, DELIVERED.values())):
            if stored.get("format_version", np.inf) <= FORMAT_VERSION:
                return unflatten_dict(stored, sep=".")
        return self.trained_state(warn)

    def arrays(self, name: str) -> dict[str, np.ndarray] | None:
        """None if the file is missing or damaged."""
        with (
            suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error),
            np.load(io.BytesIO(self._read(name) or b"")) as stored,
        ):
            return dict(stored)
        return None

    def write_arrays(self, name: str, arrays: dict[str, Any], compressed: bool = False) -> None:
        with replacing(self.path / name) as draft, draft.open("wb") as file:
            (np.savez_compressed if compressed else np.savez)(file, **arrays)

    def metrics(self) -> list[dict[str, Any]]:
        """A line that was cut short by a crash is left out."""
        lines = []
        for line in (self._read("metrics.jsonl") or b"").splitlines():
            with suppress(ValueError):
                lines.append(json.loads(line))
        return lines

    def add_metrics(self, line: dict[str, Any]) -> None:
        try:
            with (self.path / "metrics.jsonl").open("a") as file:
                file.write(json.dumps(line) + "\n")
        except OSError as error:
            raise RunError(
                f"could not write metrics in {self.path}: {error.strerror}. The run can be resumed"
            ) from None

    def rewind_metrics(self, epochs: int) -> None:
        kept = (json.dumps(line) + "\n" for line in self.metrics() if line["epoch"] < epochs)
        self.write_text("metrics.jsonl", "".join(kept))

    def write_result(self, result: Result) -> None:
        export(result, self.path / "samples.npz")
        routes = [route._asdict() | {"mass": route.mass} for route in result.routes]
        found = {"best": result.best, "best_cost": float(result.costs[result.best]), "routes": routes}
        self.finish(result.state or {}, found, result.diagnostics)

    def finish(self, state: Saved, found: dict[str, Any], diagnostics: dict[str, Any]) -> None:
        """Write what the state delivers, and last the summary."""
        for part in DELIVERED.keys() & state.keys():
            arrays = flatten_dict({key: state[key] for key in ("epoch", part)}, sep=".")
            self.write_arrays(DELIVERED[part], arrays | {"format_version": FORMAT_VERSION})
        summary = {"format_version": FORMAT_VERSION, "epochs": len(self.metrics())} | found
        summary |= {"seconds": diagnostics["seconds"], "diagnostics": diagnostics}
        self.write_text("summary.json", json.dumps(summary, indent=1) + "\n")
        self.journal.clear()

    def summary(self) -> dict[str, Any] | None:
        path, data = self.path / "summary.json", self._read("summary.json")
        try:
            summary = None if data is None else json.loads(data)
        except ValueError:
            raise InputError(f"{path} is damaged; `sbto resume` writes it again") from None
        if summary and summary["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {summary['format_version']}, and needs a newer sbto-dist"
            )
        return summary

    def result(self) -> Result | None:
        if (summary := self.summary()) is None:
            return None
        stored = self.arrays("samples.npz") or {}
        if {*FIELDS} - {*ADDED_FIELDS} - {*stored}:
            raise InputError(
                f"{self.path / 'samples.npz'} is missing or damaged; `sbto resume` writes it again"
            )
        fields: dict[str, Any] = {name: stored[name] for name in FIELDS if name in stored}
        return Result(**fields | {"best": int(fields["best"])}, diagnostics=summary["diagnostics"])

    def write_text(self, name: str, text: str) -> None:
        with replacing(self.path / name) as draft:
            # The report holds the folder's name, which need not be valid Unicode.
            draft.write_text(text, encoding="utf-8", errors="replace")

    def _read(self, name: str) -> bytes | None:
        """None if there is no such file."""
        try:
            return (self.path / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise RunError(f"could not read {self.path / name}: {error.strerror}") from None


def _training_keys(config: Config, recipe: Recipe | None) -> dict[str, Any]:
    free = (*MAY_CHANGE, *MAY_CHANGE_WHOLE)
    keys = flatten_dict({key: value for key, value in asdict(config).items() if key not in free}, sep=".")
    if config.task.get("name") in TASK_NAMES:
        # A run may be older than some of its task's keys.
        task = get_task(config.task["name"])
        unstated = {field.name: field.default for field in fields(task.options)} | task.earlier
        keys = {f"task.{name}": value for name, value in unstated.items()} | keys
    if recipe and recipe.source is not None:
        # Each submission of a job has the same file in another temporary folder.
        keys |= {"task.name": keys["task.name"].rpartition(":")[2], "problem file": recipe.source}
    return keys
