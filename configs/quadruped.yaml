# sbto train configs/quadruped.yaml
# Keys that are left out keep the task's tuned defaults; docs/config.md lists them all.
task:
  name: quadruped
  horizon: 150
  engine: auto
seed: 0
samples: 256
finish: none
