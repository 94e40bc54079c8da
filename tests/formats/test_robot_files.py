"""What a URDF, an SRDF and a file of limits mean, by values that are worked out by hand or by SciPy."""

import mujoco
import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

import sbto_dist as sbto
from sbto_dist.arms.description import ArmDescription
from sbto_dist.physics.models import load_model
from tests.formats.changes import SAMPLES

BALLS, SRDF = (SAMPLES / "balls.urdf").read_text(), SAMPLES / "balls.srdf"
PAN = '<limit lower="-2" upper="2" effort="1" velocity="1"/>'
MASS = '<inertial><mass value="1"/><inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0" iyz="0"/></inertial>'


@pytest.fixture
def urdf(tmp_path):
    def written(*changes):
        text = BALLS
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "robot.urdf").write_text(text)
        return tmp_path / "robot.urdf"

    return written


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        ('<limit upper="4" effort="1" velocity="1"/>', (0, 4)),
        ('<limit lower="-1" effort="1" velocity="1"/>', (-1, 0)),
        ('<limit effort="1" velocity="1"/>', (0, 0)),
        ('<limit lower="0.3" upper="0.3"/>', (0.3, 0.3)),
        (PAN + '<safety_controller soft_lower_limit="-3" soft_upper_limit="1" k_velocity="1"/>', (-2, 1)),
        (PAN + '<safety_controller soft_upper_limit="1" k_velocity="1"/>', (0, 1)),
        (PAN + '<safety_controller k_velocity="1"/>', (-2, 2)),
    ],
)
def test_every_reader_has_urdfdoms_range(urdf, limit, expected):
    path = urdf(PAN, limit, "<collision>", MASS + "<collision>")
    limits, joint = ArmDescription(path).limits, load_model(path).joint("pan")
    assert (limits.low[0], limits.high[0]) == expected == tuple(joint.range) and joint.limited


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (PAN, "", "'pan' needs a lower and an upper limit"),
        (PAN, '<limit lower="1" upper="-1"/>', "'pan' has a lower limit of 1, above"),
        (PAN, PAN + '<limit lower="-1" upper="1"/>', "<joint 'pan'> <limit> is given twice"),
        (PAN, '<limit lower="-2" upper="2" max="1"/>', "<limit> max is not a known field"),
        (PAN, PAN + '<mimic joint="elbo"/>', "names 'elbo', which is no joint; the nearest is 'elbow'"),
        ('name="balls"', 'name="balls" version="1.3"', "version must be from 1.0 to 1.2"),
        ('xyz="0.5 0 0"', 'quat_xyzw="0 0 1 0"', 'quat_xyzw needs <robot version="1.1">'),
        ('xyz="0.5 0 0"', 'xyz="0.5 nan 0"', r"<origin> xyz\[1\] must be a finite number"),
        (
            '<sphere radius="0.03"/>',
            '<sphere radius="0.03"/><box size="1 1 1"/>',
            "must hold one shape, not 2",
        ),
        ("</robot>", '<link name="tool"/></robot>', "<link 'tool'> is not joined to the root"),
    ],
)
def test_what_cannot_be_kept_is_refused(urdf, old, new, message):
    with pytest.raises(sbto.ProblemError, match=f"robot.urdf.*{message}"):
        sbto.Arm(urdf(old, new))


def test_an_end_a_little_past_a_soft_limit_is_warned_of_and_one_further_is_refused(urdf):
    soft = '<safety_controller soft_lower_limit="-1.95" soft_upper_limit="1" k_velocity="1"/>'
    description = ArmDescription(urdf(PAN, PAN + soft))
    with pytest.warns(UserWarning, match="'pan' at 1.1, outside its range, -1.95 to 1. The motion may go"):
        description.limits.require_within("goal", np.array([1.1, 0, 0, 0]), description.joints)
    for angle in (1.2, -2.01):
        with pytest.raises(sbto.ProblemError, match=f"'pan' at {angle}, outside its range"):
            description.limits.require_within("goal", np.array([angle, 0, 0, 0]), description.joints)


def test_another_programs_element_is_warned_of_and_one_with_a_prefix_is_not(urdf):
    with pytest.warns(UserWarning, match="<joint 'pan'> <hardware> is no part of the format") as caught:
        sbto.Kinematics(urdf(PAN, PAN + '<hardware id="3"/><drake:gear_ratio value="9"/>'))
    assert len(caught) == 1


def test_a_quaternion_turns_a_joint_and_a_follower_follows(urdf):
    turn = Rotation.from_euler("xyz", [0.4, np.pi / 2, -1.1])
    origin = "xyz='0.5 0 0' quat_xyzw='{} {} {} {}'".format(*turn.as_quat())
    mimic = '<mimic joint="pan" multiplier="-2" offset="0.1"/>'
    arm = sbto.Kinematics(
        urdf('name="balls"', 'version="1.1"', 'xyz="0.5 0 0"/>', f"{origin}/>{mimic}"),
    )
    expected = Rotation.from_rotvec([0, 0, 0.3]) * turn * Rotation.from_rotvec([0, 0, -0.5])
    for qpos in ([0.3, 7.0, 0, 0], [0.3, 0, 0]):
        assert arm.rotation(qpos, "fore") == pytest.approx(expected.as_matrix(), abs=1e-7)


def test_a_follower_narrows_and_slows_its_leader_unless_that_leaves_no_range(urdf):
    elbow = '<limit lower="-2.5" upper="2.5" effort="1" velocity="2"/>'
    limits = ArmDescription(urdf(elbow, elbow + '<mimic joint="pan" multiplier="-4" offset="0.5"/>')).limits
    assert (limits.low[0], limits.high[0], limits.speed[0]) == (-0.5, 0.75, 0.5)
    with pytest.warns(UserWarning, match="the range of joint 'elbow' is not kept"):
        limits = ArmDescription(urdf(elbow, elbow + '<mimic joint="pan" offset="9"/>')).limits
    assert (limits.low[0], limits.high[0]) == (-2, 2)


def test_a_keyword_beats_the_file_of_limits_and_that_beats_the_urdf(urdf, tmp_path):
    path = urdf(PAN, '<limit lower="-2" upper="2" velocity="1" acceleration="3" deceleration="2" jerk="9"/>')
    joints = {"pan": {"has_jerk_limits": False}, "elbow": {"has_velocity_limits": True, "max_velocity": 4}}
    (limits := tmp_path / "limits.yaml").write_text(
        yaml.safe_dump({"joint_limits": joints, "default_acceleration_scaling_factor": 0.5})
    )
    arm = sbto.Arm(path, limits=limits)
    assert arm.speed.tolist() == [1, 4, 1, 1] and arm.acceleration.tolist() == [1, 2.5, 2.5, 2.5]
    arm = sbto.Arm(path, SRDF, [5, 6, 7, 8], 3, group="arm", limits=limits, scaling=(0.5, None))
    assert arm.speed.tolist() == [2.5, 3, 3.5] and arm.acceleration.tolist() == [3, 3, 3]


def test_soft_limits_and_a_deceleration_in_the_file_of_limits_only_tighten(urdf, tmp_path):
    path = urdf(PAN, '<limit lower="-2" upper="2" velocity="1" acceleration="3"/>')
    own = {"soft_lower_limit": -9, "soft_upper_limit": 1, "max_deceleration": -8}
    (limits := tmp_path / "limits.yaml").write_text(yaml.safe_dump({"joint_limits": {"pan": own}}))
    found = ArmDescription(path, limits=limits).limits
    assert (found.low[0], found.high[0], found.acceleration[0]) == (-2, 1, 3)


def test_a_group_has_its_joints_and_the_others_are_held(urdf):
    path = urdf('lower="0" upper="0.2"', 'lower="0.05" upper="0.2"')
    assert sbto.Arm(path, SRDF).joints == ("pan", "elbow", "roll", "grip")
    assert sbto.Arm(path, SRDF, group="arm").robot.qpos(np.ones(3)).tolist() == [1, 1, 1, 0.05]
    hand = sbto.Arm(path, SRDF, group="hand", locked={"elbow": 0.7})
    assert hand.joints == ("grip",) and hand.robot.qpos(np.ones(1)).tolist() == [0, 0.7, 0, 1]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"group": "arm"}, "group is 'arm', but there is no srdf"),
        ({"srdf": SRDF, "group": "arms"}, "names 'arms', which is no group .* the nearest is 'arm'"),
        ({"locked": {"grips": 0}}, "locked names 'grips'"),
        ({"locked": {"grip": 0.3}}, r"locked\['grip'\] must be a number from 0 to 0.2"),
        ({"locked": ["grip"]}, "locked must map"),
        ({"scaling": 0.5}, "scaling must be two shares"),
        ({"limits": {"pan": 1}}, "limits must be the path of a file"),
    ],
)
def test_a_wrong_keyword_is_named(keywords, message):
    with pytest.raises(sbto.ProblemError, match=message):
        sbto.Arm(SAMPLES / "balls.urdf", **keywords)


def test_the_srdf_spares_and_enables_pairs(tmp_path):
    def kept_apart(listed):
        (tmp_path / "robot.srdf").write_text(f"<robot>{listed}</robot>")
        robot = sbto.Arm(SAMPLES / "balls.urdf", tmp_path / "robot.srdf").robot
        names = [robot.model.body(link.body).name for link in robot.links]
        with_base = {
            ("base", name) for name, link in zip(names, robot.links, strict=True) if link.fixtures.solids
        }
        return with_base | {(names[a], names[b]) for a, b in robot.pairs}

    usual = kept_apart("")
    assert usual == {("base", "fore"), ("base", "hand"), ("base", "finger"), ("upper", "hand")} | {
        ("upper", "finger"),
        ("fore", "finger"),
    }
    enabled = (
        '<enable_collisions link1="finger" link2="upper"/><enable_collisions link1="upper" link2="fore"/>'
    )
    expected = usual - {("base", "finger"), ("fore", "finger")} | {("upper", "fore")}
    assert kept_apart(f'<disable_default_collisions link="finger"/>{enabled}') == expected


@pytest.mark.parametrize(("folder", "manifest"), [("arm_description", None), ("download", "arm_description")])
def test_one_packages_mesh_never_stands_for_anothers(urdf, tmp_path, folder, manifest):
    (package := tmp_path / folder / "meshes").mkdir(parents=True)
    (package / "base.obj").write_bytes((SAMPLES / "wedge.obj").read_bytes())
    if manifest:
        (package.parent / "package.xml").write_text(f"<package><name>{manifest}</name></package>")
    mesh = '<mesh filename="package://{}_description/meshes/base.obj"/>'.format
    own = '<sphere radius="0.1"/>', mesh("arm")
    assert load_model(urdf(*own).rename(package.parent / "one.urdf"), kinematic=True).nmesh == 1
    for place in (package.parent, package):
        with pytest.raises(sbto.ProblemError, match=r"gripper_description.* of link 'finger' was not found"):
            sbto.Kinematics(urdf(*own, '<sphere radius="0.03"/>', mesh("gripper")).rename(place / "two.urdf"))


def test_a_mesh_that_was_moved_beside_the_file_is_used_with_a_warning(urdf, tmp_path):
    (tmp_path / "base.obj").write_bytes((SAMPLES / "wedge.obj").read_bytes())
    with pytest.warns(UserWarning, match="base.obj stands for it"):
        sbto.Kinematics(urdf('<sphere radius="0.1"/>', '<mesh filename="package://arm/meshes/base.obj"/>'))


def test_a_urdf_gets_a_motor_for_each_joint_within_its_effort():
    problem = sbto.from_mujoco(SAMPLES / "arm.urdf", horizon=3, engine="mujoco")
    assert np.array(problem.control_bounds).tolist() == [[-10, -5], [10, 5]]


def test_mujoco_leaves_no_log_in_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    (tmp_path / "model.mjb").write_bytes(bytes(500))
    monkeypatch.chdir(tmp_path / "work")
    with pytest.raises(sbto.ProblemError):
        sbto.Kinematics(tmp_path / "model.mjb")
    assert not any((tmp_path / "work").iterdir())
    with pytest.raises(ValueError):
        mujoco.MjModel.from_binary_path(str(tmp_path / "model.mjb"))
    assert any((tmp_path / "work").iterdir()), "the user's own calls log as they did"
