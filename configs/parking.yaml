# sbto train configs/parking.yaml
# Keys that are left out keep the defaults of a family; docs/config.md lists them all.
task:
  name: parking
seed: 0
family:
  matching: both  # or bridge, or adjoint
