# sbto train configs/push_t.yaml
# Keys that are left out keep the task's tuned defaults; docs/config.md lists them all.
task:
  name: push_t
  horizon: 200
seed: 0
samples: 500
finish: polish
