# sbto train configs/drones.yaml
# Keys that are left out keep the task's tuned defaults; docs/config.md lists them all.
task:
  name: drones
  horizon: 100
seed: 0
samples: 2500
finish: polish
