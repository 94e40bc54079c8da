"""The manual's examples run, its commands parse, and its links and keys exist."""

import re
import shlex
import shutil
from dataclasses import asdict
from functools import partial

import pytest
from flax.traverse_util import flatten_dict

import sbto_dist as sbto
from jobs.cli import parser
from sbto_dist.training.config import Config
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def briefly(run, subject, **keywords):
    return run(subject, **keywords | {"samples": 64, "epochs": 1, "finish": "none"})


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples(page, tmp_path, monkeypatch):
    """With one epoch: other tests solve the same problems in full."""
    shutil.copy(ROOT / "tests/physics/arm.xml", tmp_path)
    monkeypatch.chdir(tmp_path)
    for name in ("solve", "sample"):
        monkeypatch.setattr(sbto, name, partial(briefly, getattr(sbto, name)))
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert isinstance(names["problem"], sbto.Problem)


def test_commands_parse():
    scripts = [block.replace("\\\n", " ") for page in PAGES for block in blocks(page, "sh")]
    commands = re.findall(r"(?:\bsbto |python jobs/)(.*)", "\n".join(scripts))
    assert commands
    for command in commands:
        parser().parse_args(shlex.split(re.sub(r"^(\w+)\.py", r"\1", command), comments=True))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_config_reference_has_every_key():
    text = (ROOT / "docs/config.md").read_text(encoding="utf-8")
    assert [key for key in flatten_dict(asdict(Config()), sep=".") if f"`{key}`" not in text] == []
