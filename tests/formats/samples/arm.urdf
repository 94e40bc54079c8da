<robot name="swing" version="1.2" path="swing.urdf">
  <mujoco><compiler boundmass="2.5"/><option timestep="0.004"/><size nuser_geom="2"/></mujoco>
  <material name="grey"><color rgba="0.5 0.5 0.5 1"/></material>
  <link name="base"><collision><geometry><sphere radius="0.1"/></geometry></collision></link>
  <link name="boom" type="arm" concave="no">
    <inertial>
      <origin xyz="0.3 0 0" rpy="0.1 0.2 0.3"/>
      <mass value="3"/>
      <inertia ixx="2" ixy="0.1" ixz="0.1" iyy="2.2" iyz="0.1" izz="2.4"/>
    </inertial>
    <visual><geometry><mesh filename="package://swing/missing.dae"/></geometry></visual>
    <collision name="bar" group="main" concave="no">
      <origin xyz="0.3 0 0" rpy="0 0 0.1"/>
      <geometry name="bar"><box size="0.4 0.04 0.04"/></geometry>
      <material name="grey"/><verbose value="false"/><contact_coefficients mu="1"/><surface/>
    </collision>
    <collision><origin quat_xyzw="0 0.6 0 0.8"/><geometry><cylinder radius="0.02" length="0.1"/></geometry></collision>
    <collision><geometry><capsule radius="0.02" length="0.1"/></geometry></collision>
    <collision><geometry><mesh filename="wedge.obj" scale="1 1 2"/></geometry></collision>
    <contact><lateral_friction value="1"/></contact>
    <surface/><gravity/><kinematic/><self_collision_checking/><collision_checking/><self_filter/>
  </link>
  <link name="finger">
    <inertial>
      <origin quat_xyzw="0.6 0 0 0.8"/>
      <mass value="3"/>
      <inertia ixx="2" ixy="0.1" ixz="0.1" iyy="2.2" iyz="0.1" izz="2.4"/>
    </inertial>
    <collision><geometry><sphere radius="0.05"/></geometry></collision>
  </link>
  <link name="thumb"><collision><geometry><sphere radius="0.04"/></geometry></collision></link>
  <joint name="pan" type="revolute" dont_collapse="true">
    <parent link="base"/><child link="boom"/>
    <origin xyz="0 0 0.2" rpy="0 0.1 0"/>
    <axis xyz="0 0.1 1" rpy="0 0 0"/>
    <limit lower="-2" upper="2" effort="10" velocity="1" acceleration="2" deceleration="2" drake:acceleration="2"
           jerk="50" command_effort="9" current="1" gear_velocity="3"/>
    <safety_controller soft_lower_limit="-1.8" soft_upper_limit="1.8" k_position="20" k_velocity="10"/>
    <dynamics damping="0.5" friction="0.5" D="1" K="7000" mu_coulomb="0" mu_viscous="16" spring_reference="0"
              spring_stiffness="0"/>
    <calibration rising="0" falling="0" reference_position="0"/>
    <joint_properties damping="1"/>
  </joint>
  <joint name="grip" type="prismatic">
    <parent link="boom"/><child link="finger"/>
    <origin xyz="0.7 0 0" quat_xyzw="0 0 0.6 0.8"/>
    <limit lower="0" upper="0.3" effort="5" velocity="1"/>
  </joint>
  <joint name="pinch" type="continuous">
    <parent link="finger"/><child link="thumb"/>
    <mimic joint="grip" multiplier="2" offset="0.1"/>
  </joint>
  <gazebo reference="boom"/><transmission name="drive"/><ros2_control name="arm"/><sensor name="eye"/>
</robot>
