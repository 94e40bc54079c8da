"""The elements of a URDF or an SRDF, with errors that name the file and the field."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder, tostring
from xml.parsers import expat

import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.text import Entry, read_text

LARGEST_XML, DEEPEST_XML = 10_000_000, 50


class Attribute(Entry):
    def wrong(self, how: str) -> ProblemError:
        return ProblemError(*super().wrong(how).args)

    def vector(self, count: int) -> np.ndarray:
        return Attribute(self.text().split(), self.path, self.field).numbers(count)


@dataclass(frozen=True)
class Tag:
    """In a table of fields, an element's key is `<tag>` and an attribute's is its name."""

    value: Element
    path: Path
    field: str = ""

    def wrong(self, how: str) -> ProblemError:
        return ProblemError(f"{self.path}: {self.field or '<robot>'} {how}")

    def fields(self) -> Iterator[tuple[str, "Tag | Attribute"]]:
        """But for those with a prefix, such as `drake:`, which says that they are another program's."""
        yield from ((name, self[name]) for name in self.value.attrib if name != "xmlns" and ":" not in name)
        yield from ((f"<{child.tag}>", self.child(child)) for child in self.value if ":" not in child.tag)

    def __contains__(self, name: str) -> bool:
        return name in self.value.attrib

    def __getitem__(self, name: str) -> Attribute:
        if name not in self:
            raise self.wrong(f"lacks its {name}")
        return self.get(name, "")

    def get(self, name: str, otherwise: object) -> Attribute:
        return Attribute(self.value.get(name, otherwise), self.path, f"{self.field} {name}".lstrip())

    def all(self, tag: str) -> list["Tag"]:
        return [self.child(child) for child in self.value if child.tag == tag]

    def one(self, tag: str) -> "Tag | None":
        """The parsers of ROS would take the first of several, and MuJoCo's at times the last."""
        found = self.all(tag)
        if len({tostring(each.value) for each in found}) > 1:
            raise found[1].wrong("is given twice, with different values")
        return found[0] if found else None

    def required(self, tag: str) -> "Tag":
        if (found := self.one(tag)) is None:
            raise self.wrong(f"lacks its <{tag}>")
        return found

    def child(self, child: Element) -> "Tag":
        name = f" {child.get('name')!r}" * ("name" in child.attrib)
        return Tag(child, self.path, f"{self.field} <{child.tag}{name}>".lstrip())


def read_robot(path: Path) -> Tag:
    """The root. No entity is expanded."""
    parser, builder, depth = expat.ParserCreate("utf-8"), TreeBuilder(), [0]

    def refuse(cause: str) -> None:
        raise ProblemError(f"{path}, line {parser.CurrentLineNumber}: {cause}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        depth[0] += 1
        if depth[0] > DEEPEST_XML:
            refuse(f"it nests deeper than {DEEPEST_XML}")
        if tag.startswith("xacro:"):
            refuse(f"<{tag}> is a macro: run xacro on the file first")
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        depth[0] -= 1
        builder.end(tag)

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.EntityDeclHandler = lambda *_: refuse("entities are not supported")
    try:
        parser.Parse(re.sub(r"^(\s*)<\?xml[^>]*>", r"\1", read_text(path, LARGEST_XML)), True)
    except expat.ExpatError as error:
        raise ProblemError(f"{path}, line {error.lineno}: {expat.ErrorString(error.code)}") from None
    if (root := builder.close()).tag != "robot":
        raise ProblemError(f"{path}: its root must be <robot>, not <{root.tag}>")
    return Tag(root, path)
