# sbto train configs/go1.yaml
# Keys that are left out keep the defaults of a loop; docs/config.md lists them all.
task:
  name: go1
seed: 0
control:
  adjoint: both  # or exact, or score
