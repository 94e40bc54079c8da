"""Imports run one way, and the public names stay."""

import ast
import graphlib
import inspect

import sbto_dist as sbto
from tests.support import ROOT

LAYERS = [
    "jobs",
    "actors",
    "sweep",
    "api",
    "report",
    "training",
    "tasks",
    "finish",
    "sampler",
    "problem",
    "physics",
]
LAYERS += ["geometry", "lanes", "settings", "text", "compiling", "cache_folder", "errors"]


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
        "load": "folder problem",
    }
    for name, listed in arguments.items():
        assert (
            list(inspect.signature(getattr(sbto, name)).parameters)[: len(listed.split())] == listed.split()
        )
    assert all(callable(getattr(sbto, name)) for name in sbto.__all__)
