"""Every way to change one field of a YAML or an XML file, or to misspell one of its keys."""

import copy
import json
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import yaml

from sbto_dist.formats.elements import read_robot

SAMPLES = Path(__file__).with_name("samples")


class Change(NamedTuple):
    field: str
    """The keys that lead to it, between dots."""
    text: str
    words: tuple[str, ...]
    """Of which an error that names the field has one."""


def other(value):
    """A number shrinks, so that it is the tighter limit."""
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float):
        return 0.6 * value or 0.25
    return f"{value}_" if isinstance(value, str) else [{"id": "one"}]


def spoken_of(value):
    """A name that changes may be refused where another field uses it, and a flag for its mirror in a matrix."""
    if isinstance(value, bool):
        return ["symmetric"]
    return [f"'{value}", f"{value}'"] if isinstance(value, str) and value else []


def misspelt(key):
    return key + key[-1] if len(key) < 5 else key[:2] + key[3:]


def of_yaml(path):
    """The changes of values, and the slips."""
    content, values, slips = yaml.safe_load(path.read_text()), [], []

    def visit(owner, keys):
        for key in list(owner) if isinstance(owner, dict) else range(len(owner)):
            own, value = [*keys, key] if isinstance(key, str) else keys, owner[key]
            if isinstance(key, str):
                owner[misspelt(key)] = owner.pop(key)
                slips.append(Change(".".join(own), json.dumps(content), (misspelt(key),)))
                owner[key] = owner.pop(misspelt(key))
            if value and isinstance(value, dict | list):
                visit(value, own)
                continue
            owner[key], named = other(value), own[-3] if own[-1] in ("x", "y", "z", "w") else own[-1]
            values.append(Change(".".join(own), json.dumps(content), (named, *spoken_of(value))))
            owner[key] = value

    visit(content, [])
    return values, slips


def of_xml(path):
    root, values, slips = read_robot(path).value, [], []

    def text():
        return ElementTree.tostring(root, "unicode")

    def variants(value):
        try:
            numbers = [*map(float, value.split())]
        except ValueError:
            return [other(value)]
        return [
            " ".join(f"{other(each) if j == i else each:g}" for j, each in enumerate(numbers))
            for i in range(len(numbers))
        ]

    def visit(element, keys):
        given = copy.copy(element.attrib)
        for name, value in given.items():
            field = ".".join([*keys, name])
            for variant in variants(value):
                element.attrib = given | {name: variant}
                values.append(Change(field, text(), (f" {name} ", f"'{name}'", *spoken_of(value))))
            element.attrib = {misspelt(key) if key == name else key: each for key, each in given.items()}
            slips.append(Change(field, text(), (misspelt(name),)))
        element.attrib = given
        for child in element:
            tag, child.tag = child.tag, misspelt(child.tag)
            slips.append(Change(".".join([*keys, f"<{tag}>"]), text(), (child.tag,)))
            child.tag = tag
            visit(child, [*keys, f"<{tag}>"])

    visit(root, [])
    return values, slips
