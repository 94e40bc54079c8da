"""The manual's examples run, its commands parse, and its links and keys exist."""

import pkgutil
import re
import runpy
import shlex
import shutil
from dataclasses import asdict
from functools import partial

import pytest
import yaml
from flax.traverse_util import flatten_dict

import sbto_dist as sbto
from jobs.cli import parser
from sbto_dist import settings
from sbto_dist.config import Config
from sbto_dist.runs.config_files import configure
from sbto_dist.runs.defaults import (
    CONTROLLER_DEFAULTS,
    FAMILY_DEFAULTS,
    PROBLEM_BY_FINISH,
    ROUGH_DEFAULTS,
    TARGET_BY_FINISH,
    TARGET_DEFAULTS,
)
from tests.support import ROOT

README, TUTORIAL = ROOT / "README.md", ROOT / "docs/tutorial.md"
IN_FULL = ROOT / "docs/casadi.md", ROOT / "docs/phases.md"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def briefly(run, subject, **keywords):
    config = settings.merge(keywords.get("config", {}), {"sampler.particles": 0})
    return run(subject, **keywords | {"samples": 64, "epochs": 1, "finish": "none", "config": config})


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page not in (README, TUTORIAL, *IN_FULL)],
    ids=lambda page: page.name,
)
def test_python_examples(page, tmp_path, monkeypatch):
    """With one epoch: other tests solve the same problems in full."""
    shutil.copy(ROOT / "tests/physics/arm.xml", tmp_path)
    monkeypatch.chdir(tmp_path)
    for name in ("solve", "sample"):
        monkeypatch.setattr(sbto, name, partial(briefly, getattr(sbto, name)))
    learn, small = sbto.learn, {"sampler": {"chunk_size": 4}, "family": {"width": 16, "updates": 2}}
    small["control"] = {"plans": 0}
    monkeypatch.setattr(sbto, "learn", lambda family, **_: learn(family, epochs=1, config=small))
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    made = names.get("problem") or names.get("planner") or names["controller"]
    assert isinstance(made, sbto.Problem | sbto.Planner | sbto.Controller)


def test_the_readme_runs_as_it_is_written(capsys):
    exec("\n".join(blocks(README, "python")), names := {})
    result = names["result"]
    assert result.feasible.all() and result.states[result.leaders, 20, 1].prod() < 0
    assert capsys.readouterr().out.count("Route(") == 2


@pytest.mark.slow
def test_both_ways_of_writing_the_lap_give_one_time_and_the_cart_bounces():
    exec("\n".join(blocks(IN_FULL[0], "python")), names := {})
    assert names["result"].costs.min() == pytest.approx(names["lap"], 1e-4)
    exec("\n".join(blocks(IN_FULL[1], "python")), names)
    assert names["result"].states[names["result"].best, [20, 50], 0] == pytest.approx([1, 0], abs=1e-8)


def test_the_version_stands_alike_everywhere():
    assert f'version = "{sbto.__version__}"' in (ROOT / "pyproject.toml").read_text(encoding="utf-8")
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"] == sbto.__version__


@pytest.mark.slow
def test_the_tutorial_runs_as_it_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(TUTORIAL, "python")), {})
    assert "distinct plans" in (tmp_path / "runs/puck/report.html").read_text(encoding="utf-8")


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "docs/make_api.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["render"](), "run: python docs/make_api.py"


def test_the_readme_lists_every_page():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"](docs/{page.name}) |" not in text] == []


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
            assert anchor in [heading.lower().replace(" ", "-").replace("'", "") for heading in headings]


def rows(page, heading):
    """The cells of every table on the page whose header has this cell."""
    tables = re.findall(r"(?:^\|.*\n)+", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.MULTILINE)
    lines = [
        line
        for table in tables
        if f"| {heading} |" in table.split("\n")[0]
        for line in table.splitlines()[2:]
    ]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def documented(heading):
    values = {}
    for keys, defaults, *_ in rows("config.md", heading):
        if not keys.startswith("`task."):
            # YAML reads 1e-6 as text.
            listed = [yaml.safe_load(re.sub(r"^(\d+)e", r"\1.0e", value)) for value in defaults.split(", ")]
            values |= dict(zip(re.findall("`(.*?)`", keys), listed, strict=True))
    return values


def flat(config):
    return flatten_dict(asdict(config), sep=".")


def test_the_config_reference_has_every_key_with_its_default():
    assert documented("default") == flat(Config())


@pytest.mark.parametrize(
    ("heading", "base", "by_finish"),
    [
        ("with the polish", {}, PROBLEM_BY_FINISH),
        ("for a `Target`", TARGET_DEFAULTS, TARGET_BY_FINISH),
        ("for contact", ROUGH_DEFAULTS, {}),
        ("for a family", FAMILY_DEFAULTS, {}),
        ("for a loop", CONTROLLER_DEFAULTS, {}),
    ],
)
def test_the_config_reference_has_the_other_defaults(heading, base, by_finish):
    real = flat(configure(base, {}, by_finish)) | {"schedule_epochs": None}
    assert flat(Config()) | documented(heading) == real


def test_the_config_reference_has_the_older_names():
    listed = {
        old.strip("`"): new.strip("`").partition(".")[2] for old, new in rows("config.md", "older name")
    }
    assert listed == settings.RENAMED


@pytest.mark.parametrize(("heading", "lines"), [("Algorithm 1", 29), ("Algorithm 2", 25), ("what we add", 0)])
def test_each_line_of_the_algorithms_names_a_function_that_exists(heading, lines):
    table, covered = rows("method.md", heading), []
    for row in table:
        for first, last in re.findall(r"(\d+)(?: to (\d+))?", row[0]):
            covered += range(int(first), int(last or first) + 1)
        for name in re.findall("`(.*?)`", row[-1]):
            assert callable(pkgutil.resolve_name(f"sbto_dist.{name}"))
    assert table and sorted(covered) == list(range(1, lines + 1))


def test_the_functions_of_a_familys_algorithm_exist():
    names = [row[-1].strip("`") for row in rows("method.md", "line")]
    assert names and all(callable(pkgutil.resolve_name(f"sbto_dist.{name}")) for name in names)
