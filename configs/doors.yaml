# sbto train configs/doors.yaml
# Keys that are left out keep the defaults of a family; docs/config.md lists them all.
task:
  name: doors
seed: 0
family:
  matching: both  # or bridge, or adjoint
