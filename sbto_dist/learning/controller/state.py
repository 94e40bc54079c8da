"""All that a controller's run has learned, and its form as plain data."""

import typing
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.control.policy import Policy, Recall
from sbto_dist.learning.controller.adjoints import Appraisal
from sbto_dist.learning.controller.blend import Agreement
from sbto_dist.learning.controller.episodes import Episodes
from sbto_dist.learning.controller.heats import Heats, Trainees
from sbto_dist.learning.controller.pricing import Marks
from sbto_dist.learning.controller.setup import ControlSetup
from sbto_dist.learning.controller.tuning import Variant
from sbto_dist.learning.trainer import Saved

SHAPE = "empty_with_shape"
"""The key that stands for an array with no entries, which Orbax cannot store."""


class Brief(NamedTuple):
    """What an epoch's workers share."""

    terms: Appraisal
    exact: bool
    """Whether the exact adjoint is worked out."""
    exact_weight: float
    """The score-function adjoint has the rest."""
    progress: float
    imitating: bool
    """Whether the actions are moved to the regulator's, and not down their adjoints."""
    guided: float
    """The share of new episodes that start along a plan."""
    on_trial: Policy | None


class Shift(NamedTuple):
    """An epoch's work. The episodes' arrays have the chunks first."""

    brief: Brief
    episodes: Episodes


class Kept(NamedTuple):
    policy: Policy
    marks: Marks
    epoch: int


class ControlState(NamedTuple):
    epoch: int
    setup: ControlSetup
    networks: Trainees
    agreement: Agreement
    next: Shift
    after: Shift | None
    """With `overlap`, two are under way, each with episodes of its own."""
    best: Kept | None
    done: float
    """The share of the schedule, as of the last epoch that was learned from."""
    heats: Heats

    @property
    def latest(self) -> Shift:
        return self.after or self.next

    @property
    def newest(self) -> Policy:
        return self.latest.brief.terms.policy._replace(layers=self.networks.average)

    @property
    def policy(self) -> Policy:
        """The best by trial, or before any trial the newest."""
        return self.best.policy if self.best else self.newest

    @property
    def trained(self) -> int:
        """For how many epochs."""
        return self.epoch

    def saved(self) -> Saved:
        """Its "controller" is all that driving a plant needs."""
        controller = {"recall": self.setup.recall, "policy": self.policy}
        return _plain(self._asdict() | {"controller": controller})

    @classmethod
    def of(cls, saved: Saved) -> "ControlState":
        state = _typed(cls, saved)
        return state._replace(heats=state.heats or Heats(0))


class Rival(NamedTuple):
    state: ControlState
    variant: Variant


class Term(NamedTuple):
    """A generation: the members' epochs before and after it, and the shares of the schedule by the clock."""

    first: int
    last: int
    begin: float
    end: float


class PopulationState(NamedTuple):
    """It answers to a `ControlState`'s names. Its `epoch`, and that of its best, counts the generations."""

    epoch: int
    members: dict[str, Rival]
    """By their places."""
    best: Kept | None
    term: Term
    """The next."""

    @property
    def each(self) -> list[Rival]:
        return [self.members[str(place)] for place in range(len(self.members))]

    @property
    def setup(self) -> ControlSetup:
        return self.each[0].state.setup

    @property
    def policy(self) -> Policy:
        return self.best.policy if self.best else self.each[0].state.newest

    @property
    def trained(self) -> int:
        return self.term.first

    @property
    def done(self) -> float:
        return self.term.begin

    def saved(self) -> Saved:
        return _plain(self._asdict() | {"controller": {"recall": self.setup.recall, "policy": self.policy}})

    @classmethod
    def of(cls, saved: Saved) -> "PopulationState":
        members = {
            place: Rival(ControlState.of(each["state"]), _typed(Variant, each["variant"]))
            for place, each in saved["members"].items()
        }
        return cls(int(saved["epoch"]), members, _typed(Kept, saved.get("best")), _typed(Term, saved["term"]))


def controller_parts(saved: Saved) -> tuple[Recall, Policy]:
    return _typed(Recall, saved["controller"]["recall"]), _typed(Policy, saved["controller"]["policy"])


def _plain(value: Any) -> Any:
    """Nested dicts of arrays, under the fields' names."""
    if hasattr(value, "saved"):
        return _plain(value.saved())
    if isinstance(value, tuple | dict):
        fields = value if isinstance(value, dict) else value._asdict()  # type: ignore[attr-defined]
        return {name: _plain(part) for name, part in fields.items() if part is not None}
    return array if (array := np.asarray(value)).size else {SHAPE: np.array(array.shape)}


def _typed(kind: Any, stored: Any) -> Any:
    kind = typing.get_args(kind)[0] if type(None) in typing.get_args(kind) else kind
    if stored is None or (isinstance(stored, dict) and SHAPE in stored):
        return stored and np.zeros(stored[SHAPE])
    if hasattr(kind, "of") and kind is not ControlState:
        return kind.of(stored)
    if hasattr(kind, "_fields"):
        return kind(*(_typed(inner, stored.get(name)) for name, inner in typing.get_type_hints(kind).items()))
    return kind(stored) if kind in (int, float, bool) else stored
