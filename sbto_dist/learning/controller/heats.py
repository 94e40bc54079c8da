"""A long run begins with heats: short runs from new networks, each through the whole schedule. The best goes on.

Through contact the first thousand epochs choose a gait, largely by chance, and no later ones undo that.
"""

from typing import NamedTuple

from sbto_dist.control.policy import Layers, Policy
from sbto_dist.learning.controller.critic import Critic, Prices
from sbto_dist.learning.controller.optimiser import Trainee
from sbto_dist.learning.controller.pricing import Marks

SHORTEST, EPOCHS_A_CONTROL = 2000, 600
"""Of a heat. The score-function adjoint's variance grows with the number of controls."""
MOST, SHARE = 8, 0.45
"""There are as many heats as fit in this share of the run."""


class Trainees(NamedTuple):
    control: Trainee
    critic: Trainee
    average: Layers
    """Of the controller's recent weights. It is what goes on trial."""
    caution: float
    """The share of the learning rate that the controller gets. It falls while epochs move the actions too far."""


class Entrant(NamedTuple):
    networks: Trainees
    policy: Policy
    critic: Critic


class Heats(NamedTuple):
    length: int
    """0 once they are over."""
    began: int = 0
    """The first epoch whose buffer is of the present entrant. Any before it are passed over."""
    held: int = 0
    leader: Entrant | None = None
    marks: Marks | None = None
    """The leader's."""

    def stage(self, epoch: int, progress: float) -> float:
        """The share of the schedule. The first heat keeps up with the run's `progress`, in case it is all there is."""
        own = min(max(epoch - self.began, 0) / self.length, 1.0) if self.length else progress
        return own if self.held else max(own, progress)

    def noise_stage(self, epoch: int, progress: float) -> float:
        """A run that is shorter than any heat ends with its noise still wide, which gained a tenth in 900 epochs."""
        return min(self.stage(epoch, progress), epoch / SHORTEST if self.length else 1.0)

    def age(self, epoch: int) -> int:
        """The epochs for which the present networks have been trained, or at least a heat's if they won."""
        return epoch - self.began + SHORTEST * bool(self.held and not self.length)

    def ends_at(self, epoch: int) -> bool:
        return bool(self.length) and epoch == self.began + self.length


def heats_for(controls: int) -> Heats:
    return Heats(max(SHORTEST, EPOCHS_A_CONTROL * controls))


def after_heat(
    heats: Heats, entrant: Entrant, marks: Marks, prices: Prices, epoch: int, progress: float
) -> tuple[Heats, Entrant | None]:
    """As they are from that epoch on. And the winner, or None if there is time for another heat."""
    held = heats.held + 1
    if heats.leader and heats.marks and heats.marks.mean_score(prices) <= marks.mean_score(prices):
        entrant, marks = heats.leader, heats.marks
    if held < MOST and progress * (held + 1) / held <= SHARE:
        return Heats(heats.length, epoch, held, entrant, marks), None
    return Heats(0, epoch, held), entrant
