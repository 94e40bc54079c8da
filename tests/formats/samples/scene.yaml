name: cell
robot_model_name: balls
is_diff: false
robot_state:
  joint_state:
    header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: ""}
    name: [grip]
    position: [0.05]
    velocity: [0.0]
    effort: [0.0]
  multi_dof_joint_state:
    header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: world}
    joint_names: [mount]
    transforms: [{translation: {x: 1, y: 2, z: 0}, rotation: {x: 0, y: 0, z: 0.6, w: 0.8}}]
    twist: [{linear: {x: 0, y: 0, z: 0}, angular: {x: 0, y: 0, z: 0}}]
    wrench: [{force: {x: 0, y: 0, z: 0}, torque: {x: 0, y: 0, z: 0}}]
  attached_collision_objects:
    - link_name: hand
      touch_links: [finger]
      weight: 0.5
      detach_posture: {}
      object:
        id: cup
        header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: fore}
        pose: {position: {x: 0.02, y: 0, z: 0.1}, orientation: {x: 0, y: 0.6, z: 0, w: 0.8}}
        type: {key: "", db: ""}
        primitives: [{type: 1, dimensions: [0.01, 0.01, 0.02], polygon: {points: []}}]
        primitive_poses: [{position: {x: 0.02, y: 0, z: 0.1}, orientation: {x: 0, y: 0.6, z: 0, w: 0.8}}]
        meshes: [{vertices: [{x: 0, y: 0, z: 0}, {x: 0.03, y: 0, z: 0}, {x: 0, y: 0.02, z: 0.01}], triangles: [{vertex_indices: [0, 1, 2]}]}]
        mesh_poses: [{position: {x: 0.02, y: 0, z: 0.1}, orientation: {x: 0, y: 0.6, z: 0, w: 0.8}}]
        planes: []
        plane_poses: []
        subframe_names: []
        subframe_poses: []
        operation: 0
  is_diff: false
fixed_frame_transforms:
  - header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: table}
    child_frame_id: world
    transform: {translation: {x: 3, y: 0, z: 0.7}, rotation: {x: 0.6, y: 0, z: 0, w: 0.8}}
allowed_collision_matrix:
  entry_names: [crate, finger]
  entry_values: [{enabled: [false, true]}, {enabled: [true, false]}]
  default_entry_names: [upper]
  default_entry_values: [true]
link_padding: [{link_name: fore, padding: 0.02}]
link_scale: [{link_name: hand, scale: 1.5}]
object_colors: [{id: crate, color: {r: 1, g: 0, b: 0, a: 1}}]
world:
  collision_objects:
    - header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: table}
      pose: {position: {x: 0.1, y: 0, z: 0}, orientation: {x: 0, y: 0.6, z: 0, w: 0.8}}
      id: crate
      type: {key: "", db: ""}
      primitives: [{type: 1, dimensions: [0.1, 0.2, 0.3], polygon: {points: []}}]
      primitive_poses: [{position: {x: 0, y: 0, z: 0.1}, orientation: {x: 0, y: 0, z: 0.6, w: 0.8}}]
      meshes: [{vertices: [{x: 0, y: 0, z: 0}, {x: 0.03, y: 0, z: 0}, {x: 0, y: 0.02, z: 0.01}], triangles: [{vertex_indices: [0, 1, 2]}]}]
      mesh_poses: [{position: {x: 0.02, y: 0, z: 0.1}, orientation: {x: 0, y: 0.6, z: 0, w: 0.8}}]
      planes: [{coef: [0.1, 0.2, 1, 3]}]
      plane_poses: [{position: {x: 0.02, y: 0, z: 0.1}, orientation: {x: 0, y: 0.6, z: 0, w: 0.8}}]
      subframe_names: [lid]
      subframe_poses: [{position: {x: 0, y: 0, z: 0.5}, orientation: {x: 0.6, y: 0, z: 0, w: 0.8}}]
      operation: 0
    - header: {frame_id: crate/lid}
      primitives: [{type: cylinder, dimensions: [0.1, 0.05]}]
  octomap:
    header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: ""}
    origin: {position: {x: 0, y: 0, z: 0}, orientation: {x: 0, y: 0, z: 0, w: 1}}
    octomap:
      header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: ""}
      binary: false
      id: ""
      resolution: 0.0
      data: []
