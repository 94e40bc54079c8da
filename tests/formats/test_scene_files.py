"""What a planning scene, a request and a map mean, by values that are worked out by hand."""

import json

import numpy as np
import pytest
import yaml
from PIL import Image

import sbto_dist as sbto
from sbto_dist.arms.description import ArmDescription
from sbto_dist.arms.requests import Errands
from tests.formats.changes import SAMPLES

QUARTER = [0, 0, 0.5**0.5, 0.5**0.5]
TABLE = {
    "header": {"frame_id": "table"},
    "child_frame_id": "world",
    "transform": {"translation": [1, 0, 0.7], "rotation": QUARTER},
}
MOUNTED = {"joint_names": ["mount"], "transforms": [{"translation": [5, 0, 0], "rotation": QUARTER}]}


def ball(name="ball", at=(0, 0, 0), frame="", **more):
    shape = [{"type": "sphere", "dimensions": [0.1]}]
    return {"id": name, "header": {"frame_id": frame}, "primitives": shape, "pose": {"position": at}} | more


@pytest.fixture
def scene(tmp_path):
    def written(*objects, **more):
        (tmp_path / "scene.yaml").write_text(json.dumps({"world": {"collision_objects": objects}} | more))
        return tmp_path / "scene.yaml"

    return written


@pytest.fixture(scope="module")
def arm():
    return sbto.Arm(SAMPLES / "balls.urdf", SAMPLES / "balls.srdf", group="arm")


def centres(world):
    return pytest.approx(np.reshape([solid.centre for solid in world.solids], (-1, 3)))


@pytest.mark.parametrize(
    ("objects", "expected"),
    [
        ([ball(at=[1, 0, 0], frame="/table")], [[1, 1, 0.7]]),
        ([ball(at=[1, 0, 0], frame="table"), ball("lid", [0, 1, 0], "ball")], [[1, 1, 0.7], [0, 1, 0.7]]),
        ([ball(), ball("other", [1, 0, 0]), {"id": "ball", "operation": "\x01"}], [[1, 0, 0]]),
        ([ball(), ball("other"), {"operation": "REMOVE"}, ball(at=[2, 0, 0])], [[2, 0, 0]]),
        ([ball(), ball(at=[1, 0, 0], operation=2)], [[0, 0, 0], [1, 0, 0]]),
        (
            [
                ball(at=[0, 0, 1], primitive_poses=[{"position": [1, 0, 0]}]),
                {"id": "ball", "operation": 3, "header": {"frame_id": "table"}},
            ],
            [[1, 1, 0.7]],
        ),
        (
            [
                ball(pose={}, primitive_poses=[{"position": [1, 0, 0]}]),
                {"id": "ball", "operation": 3, "pose": {"position": [0, 2, 0]}},
            ],
            [[0, 2, 0]],
        ),
    ],
    ids=["a frame", "an object's frame", "remove", "remove all", "append", "move", "move a lone shape"],
)
def test_frames_and_operations_place_the_objects(scene, objects, expected):
    world = sbto.World.from_planning_scene(scene(*objects, fixed_frame_transforms=[TABLE]))
    assert np.array(expected) == centres(world)


def test_what_is_in_doubt_is_said(scene):
    with pytest.warns(UserWarning, match="is 'ball' again, so this object replaces"):
        assert np.array([[1, 0, 0]]) == centres(
            sbto.World.from_planning_scene(scene(ball(), ball(at=[1, 0, 0])))
        )
    with pytest.warns(
        UserWarning, match="names the frame 'base_link', which no fixed_frame_transforms places"
    ):
        sbto.World.from_planning_scene(scene(ball(frame="base_link"), ball("other", frame="world")))
    with pytest.raises(sbto.InputError, match="names the frame 'shelf'"):
        sbto.World.from_planning_scene(scene(ball(frame="shelf"), fixed_frame_transforms=[TABLE]))
    with pytest.raises(sbto.InputError, match="frame_id must be the frame that is placed"):
        as_in_tf = TABLE | {"header": {"frame_id": "world"}, "child_frame_id": "table"}
        sbto.World.from_planning_scene(scene(ball(frame="table"), fixed_frame_transforms=[as_in_tf]))
    padded = sbto.World.from_planning_scene(
        scene(ball(), link_padding=[{"link_name": "hand", "padding": 0.1}])
    )
    with pytest.warns(UserWarning, match=r"link_padding\[0\].link_name is passed over"):
        sbto.Problem(
            np.ones(3),
            2,
            3,
            lambda x, u, t: x + u,
            constraints=[sbto.Clear(lambda x: sbto.Sphere(x, 0.1), padded)],
        )


def test_an_arm_places_its_base_and_the_frames_of_its_links(arm, scene):
    state = {
        "multi_dof_joint_state": MOUNTED,
        "joint_state": {"name": ["pan", "grip"], "position": [np.pi / 2, 0.15]},
    }
    path = scene(ball(at=[5, 2, 0], frame="world"), ball("cup", [0, 0, 1], "finger"), robot_state=state)
    world = sbto.World.from_planning_scene(path, arm)
    robot, seen, _ = arm.among(world)
    assert np.array([[5, 2, 0], [3.85, 0, 1]]) == centres(world) and robot.qpos(np.zeros(3))[3] == 0.15
    assert np.array([[2, 0, 0], [0, 1.15, 1]]) == centres(seen)
    with pytest.warns(UserWarning, match="'hand'"):
        guessed = sbto.World.from_planning_scene(scene(ball(at=[0, 0, 1], frame="hand")))
    assert np.array([[0.9, 0, 1]]) == centres(arm.among(guessed)[1])


PADDED, SCALED = [{"link_name": "finger", "padding": 0.05}], [{"link_name": "finger", "scale": 3}]
TOUCHES = {"entry_names": ["finger", "ball"], "entry_values": [[False, True], [True, False]]}


@pytest.mark.parametrize(
    ("more", "overlap"),
    [
        ({"link_padding": PADDED}, "0.06"),
        ({"link_padding": PADDED, "link_scale": SCALED}, "0.12"),
        ({"allowed_collision_matrix": TOUCHES}, None),
        ({"robot_state": {"multi_dof_joint_state": MOUNTED}}, None),
    ],
)
def test_a_scene_changes_what_touches(arm, scene, more, overlap):
    """The finger's ball, of radius 0.03, is at x = 1 and overlaps the scene's by 0.01."""
    world, kept = (sbto.World.from_planning_scene(scene(ball(at=[1.12, 0, 0]), **own)) for own in (more, {}))
    with pytest.raises(sbto.ProblemError, match=r"'finger' and the World's solid 'ball' overlap by 0.01$"):
        arm.problem([0, 0, 0], [1, 0, 0], kept)
    if overlap:
        with pytest.raises(sbto.ProblemError, match=f"overlap by {overlap}$"):
            arm.problem([0, 0, 0], [1, 0, 0], world)
    else:
        assert arm.problem([0, 0, 0], [1, 0, 0], world).x0.tolist() == [0] * 6


@pytest.fixture
def errand(scene, tmp_path):
    def read(*goals, srdf=SAMPLES / "balls.srdf", **more):
        state = {"joint_state": {"name": ["grip", "roll", "elbow", "pan"], "position": [0.1, 0.2, 0.3, 0.4]}}
        listed = [
            {"joint_constraints": [{"joint_name": k, "position": v} for k, v in goal.items()]}
            for goal in goals
        ]
        request = {"start_state": state, "goal_constraints": listed, "group_name": "arm"} | more
        (tmp_path / "request.yaml").write_text(json.dumps(request))
        files = scene(robot_state={"joint_state": {"name": ["pan", "elbow", "roll"], "position": [1, 1, 1]}})
        return Errands(ArmDescription(SAMPLES / "balls.urdf", srdf), speed=2).read(
            files, tmp_path / "request.yaml"
        )

    return read


def test_a_request_gives_the_group_its_start_its_goals_and_its_pace(errand):
    arm, start, goals, world, _ = errand(
        {"pan": 1, "grip": 0.1}, {"elbow": 1}, max_velocity_scaling_factor=0.25
    )
    assert arm.joints == ("pan", "elbow", "roll") and start.tolist() == [0.4, 0.3, 0.2]
    assert np.array(goals).tolist() == [[1, 0.3, 0.2], [0.4, 1, 0.2]] and arm.speed.tolist() == [0.5] * 3
    assert arm.among(world)[0].qpos(start)[3] == 0.1
    partly = {"is_diff": True, "joint_state": {"name": ["pan"], "position": [0]}}
    assert errand({"pan": 1}, start_state=partly).start.tolist() == [0, 1, 1]
    with pytest.raises(sbto.InputError, match="name lacks the joint 'elbow'"):
        errand({"pan": 1}, start_state=partly | {"is_diff": False})
    with pytest.raises(sbto.InputError, match="'grip' is outside the group"):
        errand({"pan": 1, "grip": 0})


def test_a_group_that_no_srdf_defines_moves_only_what_the_goal_names(errand):
    with pytest.warns(UserWarning, match="these joints are held still: elbow, roll, grip"):
        arm, start, _, world, _ = errand({"pan": 1}, srdf=None)
    with pytest.raises(sbto.ProblemError, match=r"'elbow' at 1, but it is locked at 0\.3"):
        arm.problem(start, [1, 1, 0.2, 0.1], world)


def blocked(folder, image="map.pgm", close_unknown=None, **changes):
    """The cells of a map of one row."""
    settings = {"image": image, "resolution": 1, "origin": [0, 0, 0], "free_thresh": 0.25} | changes
    (folder / "map.yaml").write_text(yaml.safe_dump(settings))
    boxes = sbto.World.from_map(folder / "map.yaml", close_unknown).solids
    return [
        x
        for x in range(4)
        if any(np.all((box.low < [x + 0.5, 0.5]) & ([x + 0.5, 0.5] < box.high)) for box in boxes)
    ]


def test_the_savers_unknown_grey_is_never_free_in_silence(tmp_path):
    Image.fromarray(np.array([[0, 205, 220, 254]], np.uint8)).save(tmp_path / "map.pgm")
    with pytest.warns(UserWarning, match="free_thresh is 0.25, which makes 1 cells"):
        assert blocked(tmp_path) == [0]
    assert blocked(tmp_path, close_unknown=True) == [0, 1] and blocked(tmp_path, close_unknown=False) == [0]
    assert blocked(tmp_path, occupied_thresh=0.1) == [0, 1, 2]


@pytest.mark.parametrize(
    "content",
    [
        b"P5\r\n4 1\r\n255\r\n\xfe\x00\xfe\xfe",
        b"P5\r# saved\r4 1\r255\r\xfe\x00\xfe\xfe\n",
        b"P5\r\n4 1\r\n65535\r\n\xfe\xfe\x00\x00\xfe\xfe\xfe\xfe",
        b"P6\r\n4 1\r\n255\r\n" + bytes([254] * 3 + [0] * 3 + [254] * 6),
        b"P5 4 1 1 \x01\x00\x01\x01",
    ],
)
def test_an_images_header_shifts_no_cell(tmp_path, content):
    (tmp_path / "map.pgm").write_bytes(content)
    assert blocked(tmp_path) == [1]


def test_an_image_with_bytes_to_spare_is_refused(tmp_path):
    (tmp_path / "map.pgm").write_bytes(b"P5\n4 1\n255\n\n\xfe\x00\xfe\xfe")
    with pytest.raises(sbto.InputError, match=r"map\.pgm.*1 more bytes than its header says"):
        blocked(tmp_path)
