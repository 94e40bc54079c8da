# sbto train configs/cheetah_controller.yaml
# Keys that are left out keep the defaults of a loop; docs/config.md lists them all.
task:
  name: cheetah_controller
seed: 0
control:
  adjoint: both  # or exact, or score
