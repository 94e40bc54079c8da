workspace_parameters:
  header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: world}
  min_corner: {x: -1, y: -1, z: -1}
  max_corner: {x: 1, y: 1, z: 1}
start_state:
  joint_state:
    header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: ""}
    name: [pan, elbow, roll, grip]
    position: [-0.6, 0.2, 0.0, 0.1]
    velocity: [0.0, 0.0, 0.0, 0.0]
    effort: [0.0, 0.0, 0.0, 0.0]
  multi_dof_joint_state:
    header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: world}
    joint_names: [mount]
    transforms: [{translation: {x: 1, y: 1, z: 0}, rotation: {x: 0, y: 0, z: 0.6, w: 0.8}}]
    twist: [{linear: {x: 0, y: 0, z: 0}, angular: {x: 0, y: 0, z: 0}}]
    wrench: [{force: {x: 0, y: 0, z: 0}, torque: {x: 0, y: 0, z: 0}}]
  attached_collision_objects:
    - link_name: hand
      touch_links: [finger]
      weight: 0.5
      detach_posture: {}
      object:
        id: spoon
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
goal_constraints:
  - name: there
    joint_constraints: [{joint_name: pan, position: 0.6, tolerance_above: 0.01, tolerance_below: 0.01, weight: 1}]
    position_constraints: []
    orientation_constraints: []
    visibility_constraints: []
  - name: or there
    position_constraints:
      - header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: table}
        link_name: hand
        target_point_offset: {x: 0.1, y: 0, z: 0}
        constraint_region:
          primitives: [{type: 1, dimensions: [3, 4, 5], polygon: {points: []}}]
          primitive_poses: [{position: {x: 0.02, y: 0, z: 0.1}, orientation: {x: 0, y: 0.6, z: 0, w: 0.8}}]
          meshes: []
          mesh_poses: []
        weight: 1
    orientation_constraints:
      - header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: table}
        link_name: hand
        orientation: {x: 0, y: 0, z: 0.6, w: 0.8}
        absolute_x_axis_tolerance: 0.1
        absolute_y_axis_tolerance: 0.2
        absolute_z_axis_tolerance: 3.2
        parameterization: 0
        weight: 1
path_constraints:
    name: ""
    joint_constraints: [{joint_name: elbow, position: 0.1, tolerance_above: 1, tolerance_below: 2, weight: 1}]
    visibility_constraints: []
    position_constraints:
      - header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: world}
        link_name: hand
        target_point_offset: {x: 0.1, y: 0, z: 0}
        constraint_region:
          primitives: [{type: 1, dimensions: [3, 4, 5], polygon: {points: []}}]
          primitive_poses: [{position: {x: 0.02, y: 0, z: 0.1}, orientation: {x: 0, y: 0.6, z: 0, w: 0.8}}]
          meshes: []
          mesh_poses: []
        weight: 1
    orientation_constraints:
      - header: {seq: 0, stamp: {secs: 0, nsecs: 0, sec: 0, nanosec: 0}, frame_id: world}
        link_name: hand
        orientation: {x: 0, y: 0, z: 0.6, w: 0.8}
        absolute_x_axis_tolerance: 0.1
        absolute_y_axis_tolerance: 0.2
        absolute_z_axis_tolerance: 3.2
        parameterization: 0
        weight: 1
trajectory_constraints: {constraints: []}
reference_trajectories: []
pipeline_id: ompl
planner_id: RRTConnect
group_name: arm
num_planning_attempts: 1
allowed_planning_time: 5.0
max_velocity_scaling_factor: 0.5
max_acceleration_scaling_factor: 0.5
cartesian_speed_limited_link: hand
cartesian_speed_end_effector_link: ""
max_cartesian_speed: 0.5
smoothness_level: 0.0
