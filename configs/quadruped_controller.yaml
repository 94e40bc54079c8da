# sbto train configs/quadruped_controller.yaml
# Keys that are left out keep the defaults of a loop; docs/config.md lists them all.
task:
  name: quadruped_controller
seed: 0
control:
  adjoint: both  # or exact, or score
