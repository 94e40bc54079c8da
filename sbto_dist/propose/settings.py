"""The tuned numbers of each search. A kind of problem may change any of them."""

from typing import NamedTuple


class Style(NamedTuple):
    """No one way suits every problem, so the expansions of a search take several in turn."""

    length: float
    """Of a stride, as a share of the horizon."""
    give: float
    """How far into an obstacle a particle may go, in strides. It opens narrow passages, which the polish clears."""
    pull: float
    """Weights fall with this power of the distance from the goal."""
    ceiling: float = 0.03
    """The share of the highest ridges of the running cost above which a state counts as an obstacle."""
    calm: bool = False
    """Count only the states that obstacles read, and in each place prefer the particles that move least. It
    suits a system that most controls send out of control."""


class CloudSettings(NamedTuple):
    styles: tuple[Style, ...] = (
        Style(0.04, 0.1, 1.0),
        Style(0.04, 0.0, 0.0, 0.01, calm=True),
        Style(0.02, 0.6, 2.0, 0.1),
        Style(0.03, 0.0, 0.0, 0.05),
        Style(0.03, 0.2, 0.0, 0.02, calm=True),
        Style(0.02, 0.5, 0.0, 0.02),
        Style(0.08, 0.0, 2.0, 0.3),
    )
    guesses: int = 8
    near: float = 2.0
    """In strides: all misses of the goal that are below this are much alike."""
    calibrations: tuple[int, ...] = (0, 2, 6, 14, 30)
    """The strides after which the units are measured again."""
    spreads: tuple[float, ...] = (0.3, 1.0, 3.0, 3.0)
    """Of a new control, in the prior's own. The wide ones put a bounded control near its bounds."""
    kept: float = 0.4
    nudged: float = 0.2
    """The shares of particles that hold their control for another stride, or change it a little."""
    retreats: int = 4
    """How often a cloud that dies out goes back some strides and tries again."""
    sighted: float = float("inf")
    """The stride by which the rows' units are known. From then on a particle needs to know only whether it is clear."""
    most_numbers: float = 5e7
    """In a cloud's ancestry."""
    least_pull: float = 1.0
    last_pull: float = 6.0
    """With phases, the `pull` toward the end of each: on the way, and where the phase is over."""
    candidates: int = 64
    """The paths that are traced back, through phases or from where two clouds meet."""


class MeetingSettings(NamedTuple):
    styles: tuple[Style, ...] = (
        Style(0.04, 0.0, 5.0),
        Style(0.03, 0.8, 3.0),
        Style(0.02, 0.4, 2.0),
        Style(0.04, 0.5, 5.0),
        Style(0.06, 0.2, 2.0),
        Style(0.04, 0.0, 0.0, calm=True),
    )
    """A pull toward the other's root keeps a cloud from spending itself on open ground. In a maze it misleads.
    The second goes deep into obstacles, which is what opens a narrow passage."""
    looks: tuple[int, ...] = (12, 16, 21, 28, 37, 49, 65, 86)
    """The strides after which the clouds are compared. They stop one look after they meet, by when other ways have."""
    met: int = 4
    """Clouds have met if so many pairs of particles are within a stride of each other."""
    reaches: tuple[float, ...] = (1.5, 4.0, float("inf"))
    """In strides. Pairs are sought within each in turn, since a near one is much quicker to find."""
    ends: int = 16
    """The states at the goal that are drawn."""
    lighter: int = 4
    """Two clouds that meet need fewer particles than one that must find the goal, by this factor."""
    every: int = 4
    """Among obstacles that are no world, one expansion in so many also has two clouds that meet."""


class PathSettings(NamedTuple):
    """Of two trees of straight edges."""

    paths: int = 4
    """That are solved at once."""
    edges: int = 32
    """That a tree grows in a round."""
    points: int = 6
    stride: int = 12
    """Along an edge, in resolutions: those that are checked at once, and how far a tree grows toward a target."""
    rivals: int = 2
    """For each path that is wanted, those among which it is chosen."""
    most_nodes: int = 40_000
    onward: float = 1.3
    """Once the trees have met, they grow for up to this many times as long, for more paths."""
    coarser: float = 2.0
    """Than an edge of a tree, a shortcut is checked."""
    most_corners: int = 12
    """Of a path, among which shortcuts are sought."""
    aside: float = 0.3
    """How far a path may be from a narrow constraint. Further off, the nearest point that meets it may jump."""
    goals: tuple[tuple[int, float], ...] = ((32, 1.0), (128, 2.0), (512, 3.0))
    """If no goal is declared: how many states at it are drawn, and how widely, until one is clear."""
    checks: int = 80
    """If no space is declared: of an edge that crosses it in one coordinate."""
    fewest: int = 3
    """The coordinates from which such a space is searched so, and not by particles."""

    def hasty(self) -> "PathSettings":
        """For one path as soon as can be. Longer edges meet in fewer rounds, and give less varied paths."""
        return self._replace(onward=1.0, stride=2 * self.stride, most_corners=8, points=8)


class SearchSettings(NamedTuple):
    cloud: CloudSettings = CloudSettings()
    meeting: MeetingSettings = MeetingSettings()
    paths: PathSettings = PathSettings()
