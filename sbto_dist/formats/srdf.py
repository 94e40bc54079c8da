"""An SRDF, with the fields of srdfdom: groups, the links that may touch, and where the base is fixed."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from sbto_dist.formats.contacts import Allowed
from sbto_dist.formats.elements import Tag, read_robot
from sbto_dist.formats.fields import OTHERS, READ, Harmless, account, caution, harmless, nearest, read
from sbto_dist.text import Entry

PAIR = read("link1", "link2") | {"reason": Harmless("it is a note")}
NAMED = read("name")
ROBOT = {
    "name": Harmless("it is a label"),
    "<group>": {
        "name": READ,
        **dict.fromkeys(("<link>", "<joint>", "<group>", "<passive_joint>"), NAMED),
        "<chain>": read("base_link", "tip_link"),
    },
    "<virtual_joint>": read("name", "type", "parent_frame", "child_link"),
    "<passive_joint>": NAMED,
    "<disable_collisions>": PAIR,
    "<enable_collisions>": PAIR,
    "<disable_default_collisions>": read("link"),
    "<group_state>": Harmless(
        "it only names a posture", read("name", "group") | {"<joint>": read("name", "value")}
    ),
    "<end_effector>": Harmless(
        "a Pose names its own link", read("name", "group", "parent_link", "parent_group")
    ),
    "<link_sphere_approximation>": Harmless(
        "the URDF's shapes are used", read("link") | {"<sphere>": read("center", "radius")}
    ),
    "<joint_property>": Harmless(
        "it tunes MoveIt's own search", read("joint_name", "property_name", "value")
    ),
    **harmless("it is for HPP or Pinocchio", "<gripper>", "<rotor_params>", "<specificities>"),
    OTHERS: None,
}


class Srdf:
    """`parents` has each link's, and `joints` has each joint's child link."""

    def __init__(self, path: Path, parents: Mapping[str, str | None], joints: Mapping[str, str]) -> None:
        self._robot, self._parents, self._joints = read_robot(path), parents, joints
        account(robot := self._robot, ROBOT)
        self.virtual_joints = {_name(each["name"]): self._mount(each) for each in robot.all("virtual_joint")}
        self._groups = dict[str, list[Tag]]()
        for group in robot.all("group"):
            self._groups.setdefault(_name(group["name"]), []).append(group)
        passive = [each for owner in (robot, *robot.all("group")) for each in owner.all("passive_joint")]
        self.passive = {_name(each["name"]) for each in passive}
        self._warn_of([each["name"] for each in passive], [*joints, *self.virtual_joints], "joint")

        enabled, disabled = (
            [(each["link1"], each["link2"]) for each in robot.all(f"{kind}_collisions")]
            for kind in ("enable", "disable")
        )
        spared = [each["link"] for each in robot.all("disable_default_collisions")]
        self._warn_of([*(end for pair in disabled for end in pair), *spared], parents, "link")
        # MoveIt lets the disabling win.
        pairs = {frozenset(self._known(end, parents, "link") for end in pair): False for pair in enabled}
        pairs |= {frozenset(map(_name, pair)): True for pair in disabled}
        self.allowed = Allowed(pairs, dict.fromkeys(map(_name, spared), True))

    def group(self, name: Entry, outer: tuple[str, ...] = ()) -> set[str]:
        """The links that its joints move first."""
        own, links = self._known(name, self._groups, "group"), set[str]()
        if own in outer:
            raise name.wrong("is a group within itself")
        if len(self._groups[own]) > 1:
            raise self._groups[own][1].wrong("is given twice")
        (group,) = self._groups[own]
        links |= {self._known(each["name"], self._parents, "link") for each in group.all("link")}
        known = [*self._joints, *self.virtual_joints]
        links |= {
            self._joints.get(self._known(each["name"], known, "joint"), "") for each in group.all("joint")
        }
        for chain in group.all("chain"):
            base, tip = (self._known(chain[end], self._parents, "link") for end in ("base_link", "tip_link"))
            links |= self._above(base) ^ self._above(tip)
        return links.union(*(self.group(each["name"], (*outer, own)) for each in group.all("group")))

    def _above(self, link: str | None) -> set[str]:
        """With the link itself."""
        found = set()
        while link is not None:
            found.add(link)
            link = self._parents[link]
        return found

    def _mount(self, joint: Tag) -> tuple[str, bool]:
        """The frame that it holds the root in, and whether it is fixed."""
        if (kind := _name(joint["type"]).lower()) not in ("fixed", "planar", "floating"):
            raise joint["type"].wrong(f"must be fixed, planar or floating, not {kind!r}")
        if self._parents.get(_name(joint["child_link"]), ""):
            caution(joint["child_link"], "is not the root, but the joint is taken to hold that")
        self._warn_of([joint["child_link"]], self._parents, "link")
        return _name(joint["parent_frame"]).lstrip("/"), kind == "fixed"

    def _known(self, entry: Entry, known: Collection[str], kind: str) -> str:
        if (name := _name(entry)) not in known:
            raise entry.wrong(
                f"names {name!r}, which is no {kind} of {self._robot.path}{nearest(name, known)}"
            )
        return name

    def _warn_of(self, entries: Sequence[Entry], known: Collection[str], kind: str) -> None:
        """One SRDF often serves a robot with several tools."""
        if unknown := [entry for entry in entries if _name(entry) not in known]:
            names = ", ".join(map(repr, dict.fromkeys(map(_name, unknown))))
            caution(unknown[0], f"is passed over, as the model has no {kind} {names}")


def _name(entry: Entry) -> str:
    return entry.text().strip()
