<mujoco model="two-link arm">
  <option timestep="0.01"/>
  <default>
    <joint axis="0 1 0" damping="0.3"/>
    <geom type="capsule" size="0.03" fromto="0 0 0 0 0 -0.4" contype="0" conaffinity="0"/>
    <motor ctrlrange="-1 1"/>
  </default>
  <worldbody>
    <body pos="0 0 1">
      <joint name="shoulder"/>
      <geom/>
      <body pos="0 0 -0.4">
        <joint name="elbow"/>
        <geom/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="shoulder" gear="15"/>
    <motor joint="elbow" gear="6"/>
  </actuator>
</mujoco>
