"""Each field of each format is changed in turn: that alters the result, is refused by name, or is listed here."""

import pickle
import re
import shutil
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import mujoco
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.arms.description import ArmDescription
from sbto_dist.arms.requests import Errands
from sbto_dist.formats import joint_limits, maps, motion_request, planning_scene, srdf, urdf
from sbto_dist.formats.fields import OTHERS, Harmless
from sbto_dist.physics.models import load_model
from tests.formats.changes import SAMPLES, of_xml, of_yaml


def of_the_urdf(folder):
    """The model that `from_mujoco` has, and the limits that an `Arm` has."""
    model = load_model(folder / "arm.urdf")
    saved = np.zeros(mujoco.mj_sizeModel(model), np.uint8)
    mujoco.mj_saveModel(model, None, saved)
    return saved, ArmDescription(folder / "arm.urdf").limits


def of_the_map(folder):
    return sbto.World.from_map(folder / "map.yaml").broad_phase.pieces


def all_that_is_planned_with(arm, world):
    robot, placed, loads = arm.among(world)
    links = [(*link[:2], link.fixtures.broad_phase.pieces) for link in robot.links]
    links += [(suit.name, suit.trees) for suit in (*robot.suits, *(load.suit for load in loads))]
    return (
        arm.joints,
        arm._envelope,
        arm._limits.effort,
        [(load.inertia, sorted(load.grip.touching)) for load in loads],
        robot.qpos(np.ones(len(arm.joints))),
        links,
        robot.pairs,
        placed.broad_phase.pieces,
    )


def of_the_arm(folder):
    arm = sbto.Arm(folder / "balls.urdf", folder / "balls.srdf", group="arm", limits=folder / "limits.yaml")
    return all_that_is_planned_with(arm, sbto.World.from_planning_scene(folder / "scene.yaml", arm))


def of_the_request(folder):
    description = ArmDescription(folder / "balls.urdf", folder / "balls.srdf")
    errand = Errands(description).read(folder / "scene.yaml", folder / "request.yaml")
    return errand.start, errand.goals, errand.asked, all_that_is_planned_with(errand.arm, errand.world)


class Format(NamedTuple):
    file: str
    table: Mapping
    result: Callable
    no_matter: str
    """The fields that change nothing, as patterns."""
    unchecked: str = ""
    """Those in which a slip is not refused."""


STAMPS = r".*\.header\.(seq|stamp\..*) .*\.joint_state\.(header\..*|effort) .*\.wrench\..*"
STAMPS += r" .*\.detach_posture .*\.object\.type\..*"
UNSEEN = r".*\.object\.(plane|subframe_pose).*\..*"
"""An attached object has the table of a world's, whose sample has these."""
FORMATS = {
    "urdf": Format(
        "arm.urdf",
        urdf.ROBOT,
        of_the_urdf,
        r"""path <(material|gazebo|transmission|ros2_control|sensor)>\..* <link>\.(type|concave|<visual>.*|<contact>.*)
        .*<collision>\.(group|concave|<verbose>.*|<contact_coefficients>.*|<material>.*|<geometry>\.name)
        <joint>\.(dont_collapse|<calibration>.*|<joint_properties>.*) .*<limit>\.(command_effort|current|gear_velocity)
        .*<axis>\.rpy .*\.k_(position|velocity) .*<dynamics>\.(D|K|mu_.*|spring_.*)""",
        r"""(.*\.)?<(material|gazebo|transmission|ros2_control|sensor|visual|contact|verbose)>\..*
        .*<(contact_coefficients|joint_properties)>\..* <mujoco>\..*\..* .*<dynamics>\.[DK] .*drake:.*""",
    ),
    "srdf": Format(
        "balls.srdf",
        srdf.ROBOT,
        of_the_arm,
        r"name .*\.reason <(group_state|end_effector|link_sphere_approximation|joint_property|gripper)>\..*",
        r"<gripper>\..*",
    ),
    "limits": Format(
        "limits.yaml",
        joint_limits.FILE | {"joint_limits": {"pan": joint_limits.JOINT}},
        of_the_arm,
        r"cartesian_limits\..* .*\.(angle_wraparound|k_position|k_velocity)",
        r"cartesian_limits\..*",
    ),
    "scene": Format(
        "scene.yaml",
        planning_scene.SCENE,
        of_the_arm,
        STAMPS
        + r""" name robot_model_name robot_state\.is_diff object_colors\..* world\.collision_objects\.type\..*
        world\.octomap\.(header|origin)\..* world\.octomap\.octomap\.(header\..*|binary|id|resolution)""",
    ),
    "request": Format(
        "request.yaml",
        motion_request.REQUEST,
        of_the_request,
        STAMPS
        + r""" workspace_parameters\..* (goal|path)_constraints\.name .*_constraints\.weight goal.*tolerance_.*
        reference_trajectories pipeline_id planner_id num_planning_attempts allowed_planning_time smoothness_level""",
    ),
    "map": Format("map.yaml", maps.MAP, of_the_map, ""),
}
IDLE_HERE = {
    "srdf": r"<group>\.(name|<joint>\.name)",
    "scene": r"allowed_collision_matrix\.entry_values\.enabled",
    "request": r"start_state\.is_diff goal.*(_tolerance|dimensions|poses\.orientation\..) .*z_axis_tolerance",
}
"""Fields that matter, but not at every place in these files: a group that is not used, a link's pair with itself, and
a start that leaves no joint out, and the tolerances of a goal, which is met exactly."""


def matches(patterns, field):
    return any(re.fullmatch(pattern, field) for pattern in patterns.split())


def outcome(form, folder):
    """What was read and what was warned of; or else the error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            leaves = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(form.result(folder))]
        except sbto.InputError as error:
            return str(error)
    return pickle.dumps(leaves), [str(each.message) for each in caught]


def changes_of(form):
    return (of_yaml if form.file.endswith(".yaml") else of_xml)(SAMPLES / form.file)


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(SAMPLES, tmp_path / "files"))


@pytest.mark.parametrize("name", FORMATS)
def test_the_sample_has_every_field_of_the_table(name):
    def fields(table, keys=()):
        for key, rule in table.items():
            within = rule.within if isinstance(rule, Harmless) else rule
            yield from [".".join([*keys, key])] * (key != OTHERS)
            yield from fields(within, (*keys, key)) if isinstance(within, Mapping) else ()

    given = {slip.field.replace(".elbow.", ".pan.") for slip in changes_of(FORMATS[name])[1]}
    assert [
        each for each in fields(FORMATS[name].table) if each not in given and not matches(UNSEEN, each)
    ] == []


@pytest.mark.parametrize("name", FORMATS)
def test_a_change_alters_the_result_or_is_refused_by_name_or_does_not_matter(name, folder):
    form, faults = FORMATS[name], []
    plain = outcome(form, folder)
    assert plain[1] == []
    for change in changes_of(form)[0]:
        (folder / form.file).write_text(change.text)
        found = outcome(form, folder)
        if matches(form.no_matter, change.field):
            sound = found == plain
        elif isinstance(found, str):
            sound = any(word in found for word in change.words)
        else:
            sound = found != plain or matches(IDLE_HERE.get(name, ""), change.field)
        faults += [(change.field, found if isinstance(found, str) else found[1])] * (not sound)
    assert not faults, "\n".join(map(str, faults))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "request")) for name in FORMATS]
)
def test_a_misspelt_key_is_refused(name, folder):
    form, faults = FORMATS[name], []
    for slip in changes_of(form)[1]:
        (folder / form.file).write_text(slip.text)
        found = outcome(form, folder)
        refused = isinstance(found, str) and slip.words[0] in found and form.file in found
        faults += [(slip.field, found[:300] if isinstance(found, str) else found[1])] * (
            not (refused or matches(form.unchecked, slip.field))
        )
    assert not faults, "\n".join(map(str, faults))
