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
  attached_collision_objects: []
  is_diff: false
goal_constraints:
  - name: there
    joint_constraints: [{joint_name: pan, position: 0.6, tolerance_above: 0.01, tolerance_below: 0.01, weight: 1}]
    position_constraints: []
    orientation_constraints: []
    visibility_constraints: []
path_constraints:
  {name: "", joint_constraints: [], position_constraints: [], orientation_constraints: [], visibility_constraints: []}
trajectory_constraints: {constraints: []}
reference_trajectories: []
pipeline_id: ompl
planner_id: RRTConnect
group_name: arm
num_planning_attempts: 1
allowed_planning_time: 5.0
max_velocity_scaling_factor: 0.5
max_acceleration_scaling_factor: 0.5
cartesian_speed_limited_link: ""
cartesian_speed_end_effector_link: ""
max_cartesian_speed: 0.0
smoothness_level: 0.0
