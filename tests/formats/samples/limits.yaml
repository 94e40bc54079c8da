default_velocity_scaling_factor: 0.5
default_acceleration_scaling_factor: 0.5
cartesian_limits: {max_trans_vel: 1}
joint_limits:
  pan:
    has_position_limits: true
    min_position: -1.5
    max_position: 1.5
    has_velocity_limits: true
    max_velocity: 3.0
    min_velocity: -3.0
    has_acceleration_limits: true
    max_acceleration: 8.0
    has_effort_limits: true
    max_effort: 5.0
    angle_wraparound: false
  elbow:
    has_soft_limits: true
    soft_lower_limit: -2.2
    soft_upper_limit: 2.2
    k_position: 20.0
    k_velocity: 10.0
    has_deceleration_limits: true
    max_deceleration: -4.0
    has_jerk_limits: true
    max_jerk: 100.0
