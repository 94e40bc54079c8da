"""Writes api.md, beside this file, from the docstrings of the public names."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sbto_dist

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

Every name that `sbto_dist` exports. `python docs/make_api.py` writes this page from their docstrings."""


def render() -> str:
    names = sorted(sbto_dist.__all__, key=lambda name: (name[0].isupper(), name))
    index = ", ".join(f"[`{name}`](#{name.lower()})" for name in names)
    parts = [HEAD, index, *(part for name in names for part in _entry(name, getattr(sbto_dist, name)))]
    return "\n\n".join(part for part in parts if part) + "\n"


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"## {name}"
    if inspect.isclass(thing) and issubclass(thing, Exception):
        yield f"A kind of `{thing.__base__.__name__}`."
    else:
        call = textwrap.fill(name + _signature(thing), 100, subsequent_indent="    ", break_long_words=False)
        yield f"```text\n{call}\n```"
    node = ast.parse(inspect.getsource(thing)).body[0]
    # A dataclass with no docstring makes one up, so it is read from the source.
    yield _markdown(ast.get_docstring(node) or "")
    if inspect.isclass(thing):
        yield _table("member", list(_members(thing, node)))


def _members(kind: type, node: ast.ClassDef) -> Iterator[tuple[str, str]]:
    """The public methods, and the fields that have a docstring of their own."""
    for item, following in zip(node.body, [*node.body[1:], None], strict=True):
        if isinstance(item, ast.FunctionDef) and not item.name.startswith("_"):
            member = getattr(kind, item.name)
            yield item.name + (_signature(member) if callable(member) else ""), ast.get_docstring(item) or ""
        elif isinstance(item, ast.AnnAssign) and isinstance(following, ast.Expr):
            yield ast.unparse(item.target), ast.literal_eval(following.value)


def _signature(thing: Any) -> str:
    parameters = inspect.signature(thing).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare))


def _markdown(docstring: str) -> str:
    """A section of arguments or attributes becomes a table."""

    def table(section: re.Match[str]) -> str:
        entries = re.split(r"\n(?=\S)", textwrap.dedent(section[2]).strip())
        title = "argument" if section[1] == "Args" else "attribute"
        return _table(title, [entry.partition(":")[::2] for entry in entries]) + "\n"

    return re.sub(r"^(Args|Attributes):\n((?: .*\n?)+)", table, docstring, flags=re.MULTILINE).strip()


def _table(title: str, rows: list[tuple[str, str]]) -> str:
    cells = [(name, " ".join(text.split()).replace("|", r"\|")) for name, text in rows]
    lines = [f"| `{name}` | {text} |" for name, text in cells]
    return "\n".join([f"| {title} | meaning |", "|---|---|", *lines]) if rows else ""


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
