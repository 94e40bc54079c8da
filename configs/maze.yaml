# sbto train configs/maze.yaml
# Keys that are left out keep the task's tuned defaults; docs/config.md lists them all.
task:
  name: maze
  map: medium  # or large, or a text file with # for walls and . for floor
seed: 0
samples: 500
finish: polish
