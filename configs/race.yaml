# sbto solve configs/race.yaml
# Keys that are left out keep the task's tuned defaults; docs/config.md lists them all.
task:
  name: race
  track: split-s  # or a file with x, y and z on each line
  radius: 0.3
seed: 0
