"""The development tools bring packages with them that a plain install lacks."""

import re
import tomllib
from importlib.metadata import packages_distributions

from tests.support import ROOT

OWN = ("sbto_dist", "actors", "jobs")


def test_each_package_that_the_product_imports_is_one_that_it_asks_for():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    listed = project["dependencies"] + project["optional-dependencies"]["tensorboard"]
    # JAX pins its own jaxlib.
    asked = {re.match(r"[\w-]+", line)[0].lower() for line in listed} | {"jaxlib", "sbto-dist"}
    source = "\n".join(path.read_text(encoding="utf-8") for top in OWN for path in (ROOT / top).rglob("*.py"))
    imported = {*re.findall(r"^ *(?:from (?=\S+ import )|import )(\w+)", source, re.MULTILINE)} - {*OWN}
    providers = packages_distributions()
    owners = {
        name: {each.lower().replace("_", "-") for each in providers[name]} for name in imported & {*providers}
    }
    # Several distributions may share a package, and then the one of its own name is the whole.
    assert [name for name, found in owners.items() if not asked & (found & {name} or found)] == []
