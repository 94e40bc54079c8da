"""Config and map files as people save them."""

import codecs
import shutil
from dataclasses import asdict
from operator import attrgetter

import pytest
import yaml
from flax.traverse_util import flatten_dict

from sbto_dist.errors import InputError
from sbto_dist.runs.config_files import configure, parse_assignments, resolve
from sbto_dist.runs.recipe import Recipe, build_problem
from sbto_dist.tasks import TASK_NAMES
from tests.support import ROOT

CONFIG = "# café\ntask:\n  name: maze\n  map: carte é 1.txt\ntemperature: 0.001\nsampler:\n  steps: 7\n"
MAP = "#####\n#..##\n#...#\n#####\n"
SAVED = {
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian, no mark": lambda text: text.encode("utf-16-be"),
    "Windows code page": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "trailing blanks and empty lines": lambda text: ("\n" + text.replace("\n", " \t\n\n")).encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(config=CONFIG, rows=MAP, save=str.encode):
        (tmp_path / "carte é 1.txt").write_bytes(save(rows))
        (tmp_path / "my run.yaml").write_bytes(save(config))
        return resolve(str(tmp_path / "my run.yaml"), {}).config

    return read


def test_the_clean_files(read):
    config = read()
    assert (config.temperature, config.sampler.steps) == (0.001, 7)
    assert (config.task["map"], config.task["start"], config.task["goal"]) == (MAP, [1, 1], [2, 3])


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_encodings_and_line_ends(read, save):
    assert read(save=save) == read()


@pytest.mark.parametrize(("old", "new"), [("0.001", "1e-3"), ("maze", "MAZE"), ("sampler:\n  ", "sampler.")])
def test_spellings(read, old, new):
    assert read(CONFIG.replace(old, new)) == read()


@pytest.mark.parametrize("separator", ["", ",", " ", ", ", "\t", ";"])
def test_maps_of_zeros_and_ones(read, separator):
    digits = MAP.replace("#", "1").replace(".", "0")
    assert read(rows="\n".join(separator.join(row) for row in digits.split())) == read()


@pytest.mark.parametrize("form", ["{:.1f}", "{:.18e}"])
def test_maps_of_floats(read, form):
    rows = "\n".join(",".join(form.format(cell == "#") for cell in row) for row in MAP.split())
    assert read(rows=rows) == read()


@pytest.mark.parametrize(
    ("config", "rows", "message"),
    [
        (CONFIG + "temperature: 2\n", MAP, "line 8: the key 'temperature' is given twice"),
        (CONFIG + "steps: 2\n", MAP, "did you mean 'sampler.steps'"),
        (CONFIG + "seed: [1]\n", MAP, "seed must be a whole number"),
        (CONFIG + "seed: !!python/object/apply:int ['1']\n", MAP, "line 8"),
        (CONFIG + "seed: [1\n", MAP, "line 9"),
        (CONFIG + "#" * 10**6, MAP, "larger than"),
        ("seed: 1\n", MAP, "needs task.name"),
        (CONFIG, MAP.replace("#...#", "#..#"), "line 3: 4 cells"),
        (CONFIG, MAP.replace("#...#", "#.x.#"), "line 3, cell 3"),
    ],
    ids=lambda value: value[-20:],
)
def test_mistakes_are_placed(read, config, rows, message):
    with pytest.raises(InputError, match=message):
        read(config, rows)


@pytest.mark.parametrize("name", [name for name in TASK_NAMES if name != "dynobench"])
def test_each_shipped_config_is_its_task(name):
    assert resolve(str(ROOT / "configs" / f"{name}.yaml"), {}).config == resolve(name, {}).config


@pytest.fixture
def own_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("mine.py", "small_problem.py"):
        shutil.copy(ROOT / "tests/small_problem.py", name)


def test_a_resumed_task_keeps_the_defaults_that_it_began_with():
    for name, keys in (("maze", {"temperature": 0.1}), ("cheetah", {"sampler.corrector": False})):
        released = resolve(name, keys).config
        assert resolve(name, {}, released).config == released != resolve(name, {}).config


def test_the_finish_chooses_defaults_but_a_resumed_run_keeps_its_sampler(own_files):
    polished = resolve("mine.py:problem", {"sampler.noise": 0.3}).config
    assert (polished.epochs, polished.sampler.noise) == (60, 0.3)
    assert polished.sampler.balance > 0
    assert resolve("mine.py:problem", {"finish": "none"}).config.sampler.balance == 0
    assert resolve("mine.py:problem", {"finish": "none"}, resumed=polished).config.sampler == polished.sampler


def test_a_file_with_every_released_key_loads(own_files):
    path = ROOT / "tests/fixtures/format-1/config.yaml"
    released, config = flatten_dict(yaml.safe_load(path.read_text()), sep="."), resolve(str(path), {}).config
    del released["task.name"]
    assert len(released) == 50
    assert {key: attrgetter(key)(config) for key in released} == released


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("sampler.heat", "sampler.initial_temperature_ratio"),
        ("sampler.cooling", "sampler.annealing"),
        ("sampler.balance_heat", "sampler.balance_temperature_ratio"),
        ("sampler.probe", "sampler.smoothing"),
        ("sampler.final_probe", "sampler.final_smoothing"),
        ("cluster.patience", "cluster.timeout"),
    ],
)
def test_the_later_source_wins_under_either_name_of_a_key(tmp_path, old, new):
    path = tmp_path / "run.yaml"
    for in_file, overriding in ((old, new), (new, old)):
        path.write_text("task: cheetah\n{}:\n  {}: 0.25\n".format(*in_file.split(".")))
        assert attrgetter(new)(resolve(str(path), {}).config) == 0.25
        assert attrgetter(new)(resolve(str(path), {overriding: 0.75}).config) == 0.75


def test_a_users_own_key_is_not_renamed(own_files):
    assert resolve("mine.py:problem", {"task.heat": 3}).config.task["heat"] == 3


def test_set_parses_a_functions_own_keys_as_yaml_whatever_their_names():
    parsed = parse_assignments(["task.scene=2", "task.map=#1"])
    assert parsed == {"task": {"scene": 2, "map": "#1"}}


def test_a_robots_run_from_before_there_were_engines_goes_on_with_closed_form_contact():
    closed_form = resolve("cheetah", {"task.engine": "kernel"}).config
    old = configure(asdict(closed_form) | {"task": {"name": "cheetah", "horizon": 150}}, {})
    assert resolve("cheetah", {}, old).config == closed_form != resolve("cheetah", {}).config
    assert not build_problem(Recipe(old.task)).dynamics.native
