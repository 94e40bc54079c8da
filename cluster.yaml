# For Ray's cluster launcher, on AWS. docs/clusters.md says what to fill in, and how to use it.
cluster_name: sbto
max_workers: 64
idle_timeout_minutes: 10

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

file_mounts:
  ~/sbto: .
  ~/.ray/auth_token: ~/.ray/auth_token
# Without its leading slash, the last would also keep sbto_dist/runs from the nodes. An old build would be installed.
rsync_exclude: ["**/.git", "**/.venv", "/build", "/runs"]

# These replace the launcher's own commands, which install a nightly Ray. Each can be run again.
setup_commands:
  - &packages sudo apt-get update && sudo apt-get install -y nfs-common python3-venv
  - &storage sudo mkdir -p /mnt/runs && (mountpoint -q /mnt/runs || sudo mount -t nfs4 YOUR_NFS_SERVER:/ /mnt/runs)
  - &environment test -x ~/env/bin/pip || python3 -m venv ~/env
  - &project ~/env/bin/pip install --constraint ~/sbto/constraints.txt ~/sbto boto3
  # The robots' models are read as data, and one of this package's dependencies has no wheel from Python 3.13 on.
  - &robots ~/env/bin/pip install --constraint ~/sbto/constraints.txt --no-deps dm_control
  - &shell grep -qs RAY_AUTH_MODE=token ~/.bashrc || echo 'export PATH=~/env/bin:$PATH RAY_AUTH_MODE=token' >> ~/.bashrc
head_setup_commands: []
worker_setup_commands: []

head_node_type: head
available_node_types:
  head:
    # Drivers and their learners run here. Workers do not, so that they cannot starve Ray's own processes.
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.2xlarge
      ImageId: YOUR_UBUNTU_IMAGE
      # Every node type needs it. For one that has none, Ray makes a group that opens SSH to the world.
      SecurityGroupIds: &groups [YOUR_SECURITY_GROUP]
  cpu:
    min_workers: 0
    max_workers: 60
    resources: {CPU: 16}
    node_config:
      InstanceType: c6i.4xlarge
      ImageId: YOUR_UBUNTU_IMAGE
      SecurityGroupIds: *groups
      InstanceMarketOptions: {MarketType: spot}
  gpu:
    min_workers: 0
    max_workers: 4
    resources: {CPU: 8, GPU: 1}
    node_config:
      InstanceType: g5.2xlarge
      ImageId: YOUR_UBUNTU_IMAGE_WITH_NVIDIA_DRIVERS
      SecurityGroupIds: *groups
    # A node type's own list takes the place of setup_commands too.
    worker_setup_commands:
      - *packages
      - *storage
      - *environment
      - *project
      - *robots
      - *shell
      - ~/env/bin/pip install --constraint ~/sbto/constraints.txt 'jax[cuda12]'

# A second `ray up` runs these on nodes where Ray is up already, and holds its ports.
head_start_ray_commands:
  - ~/env/bin/ray stop
  - >-
    ulimit -n 65536; RAY_AUTH_MODE=token ~/env/bin/ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ~/env/bin/ray stop
  - ulimit -n 65536; RAY_AUTH_MODE=token ~/env/bin/ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
