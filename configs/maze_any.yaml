# sbto train configs/maze_any.yaml
# Keys that are left out keep the defaults of a family; docs/config.md lists them all.
task:
  name: maze_any
  map: large  # or a text file with # for walls and . for floor
seed: 0
family:
  matching: both  # or bridge, or adjoint
