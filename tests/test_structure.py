"""Imports run one way, and the public names stay."""

import ast
import graphlib
import inspect
import re
import subprocess
from collections import Counter

import pytest

import sbto_dist as sbto
from tests.support import ROOT

LAYERS = [
    "jobs",
    "actors",
    "training",
    "sweep",
    "api",
    "preparation",
    "report",
    "runs",
    "tasks",
    "arms",
    "learning",
    "planner",
    "control",
    "export",
    "plan",
    "propose",
]
LAYERS += [
    "sampler",
    "solver",
    "transcription",
    "physics",
    "problem",
    "collision",
    "formats",
    "geometry",
    "lanes",
]
LAYERS += ["config", "checks", "settings", "text", "journal", "notices", "files", "errors"]


def layer(module):
    parts = module.split(".")
    return parts[1] if parts[0] == "sbto_dist" and len(parts) > 1 else parts[0]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for package in ("sbto_dist", "actors", "jobs")
    for path in (ROOT / package).rglob("*.py")
}


def test_no_import_cycle():
    def sources(path):
        return {name for full in imports(path) for name in (full, full.rpartition(".")[0]) if name in MODULES}

    graphlib.TopologicalSorter({name: sources(path) for name, path in MODULES.items()}).prepare()


def test_imports_run_down_the_layers():
    for name, path in MODULES.items():
        own = layer(name)
        used = {layer(module) for module in imports(path)}
        assert own == "actors" or "ray" not in used, path
        above = LAYERS[:2] if own == "__init__" else LAYERS[: LAYERS.index(own)]
        assert not used & set(above), path


def within(package):
    return [path for name, path in MODULES.items() if layer(name) == package]


def test_a_task_uses_only_public_names():
    used = {
        layer(module)
        for path in within("tasks")
        for module in imports(path)
        if module.startswith("sbto_dist")
    }
    assert used <= {"tasks", "settings", *sbto.__all__}


def test_no_two_types_share_a_name():
    """Each task's file has its `Options`."""
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in MODULES.values()]
    names = [node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    aliases = [node.targets[0] for tree in trees for node in tree.body if isinstance(node, ast.Assign)]
    names += [
        name.id for name in aliases if isinstance(name, ast.Name) and re.fullmatch("[A-Z][a-z]\\w*", name.id)
    ]
    assert [name for name, count in Counter(names).items() if count > 1] == ["Options"]


def test_the_sampler_knows_nothing_of_trajectories():
    used = {module for path in within("sampler") for module in imports(path)}
    below = {module for module in used if layer(module) in ("transcription", "physics", "problem")}
    assert below == {
        f"sbto_dist.transcription.density.{name}" for name in ("Calibration", "Density", "energy")
    }


def test_training_and_planning_handle_no_file():
    """They may be handed a `Journal`, which by itself keeps nothing."""
    handlers = {
        "os",
        "pathlib",
        "shutil",
        "tempfile",
        "io",
        "orbax",
        "yaml",
        "files",
        "text",
        "export",
        "formats",
    }
    calls = r"\bopen\(|np\.(load|save)|\.(read|write)_(text|bytes)|FolderJournal|lanes\.cache|import cache$"
    for path in within("learning") + within("plan"):
        assert not {layer(module) for module in imports(path)} & handlers, path
        assert not re.search(calls, path.read_text(encoding="utf-8"), re.MULTILINE), path


def saying(pattern, *packages):
    paths = [path for package in packages for path in within(package)] or MODULES.values()
    return {path.name for path in paths if re.search(pattern, path.read_text(encoding="utf-8"))}


def test_only_the_kinds_choose_what_is_tried():
    """The others check plans, give gains, or say how a solve is laid out in the lanes."""
    asks = r"has_world|\.phases\b(?! import)|\.phased|\.simulated|engine_of|is_rough"
    others = {
        "verify.py",
        "routes.py",
        "check.py",
        "extrapolation.py",
        "replanning.py",
        "answering.py",
        "recovery.py",
    }
    assert saying(asks, "api", "runs", "arms", "learning", "planner", "plan", "propose") == {
        "kinds.py",
        *others,
    }


def test_no_query_is_sliced_out_of_the_parameters():
    assert saying(r"parameters\[[^\n]*:[^\]\n]*(query_dim|len\(query\)|free_parameters)") == set()


def test_the_problem_holds_no_collision_engine():
    assert not saying(r"lanes\.walks|Routine\(", "problem", "physics")


def test_nothing_asks_for_the_type_of_a_density():
    assert [
        name for name, path in MODULES.items() if re.search(r"isinstance\(.*Density", path.read_text())
    ] == []


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a Git checkout")
def test_git_ignores_no_source():
    """Ruff, and Ray's upload of a working folder, skip what Git ignores."""
    command = ["git", "check-ignore", "--no-index", *MODULES.values()]
    assert subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout == ""


def test_the_public_names_and_their_leading_arguments():
    arguments = {
        "Problem": "x0 horizon control_dim dynamics running_cost terminal_cost smoothness_cost constraints "
        "control_bounds initial_controls prior_std prior_correlation relaxed scene",
        "Target": "energy constraint start",
        "Equality": "fn at name",
        "Inequality": "fn at name",
        "TerminalEquality": "fn name",
        "TerminalInequality": "fn name",
        "Result": "states controls costs residuals feasible modes best diagnostics",
        "Points": "points energies residuals feasible diagnostics",
        "solve": "problem samples seed temperature finish coordinates epochs warm_start out config",
        "sample": "target samples seed temperature finish epochs warm_start config",
        "from_mujoco": "path_or_model horizon substeps running_cost",
        "from_ode": "dynamics x0 control_dim steps duration",
        "load": "folder problem",
    }
    for name, listed in arguments.items():
        assert (
            list(inspect.signature(getattr(sbto, name)).parameters)[: len(listed.split())] == listed.split()
        )
    assert all(callable(getattr(sbto, name)) for name in sbto.__all__)
