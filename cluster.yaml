# For Ray's cluster launcher, on AWS. docs/clusters.md says what to fill in, and how to use it.
cluster_name: sbto
max_workers: 64
idle_timeout_minutes: 10

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false
  # Without a group of its own, the launcher opens the dashboard's port to the world.
  security_group:
    GroupName: sbto-ssh-only
    IpPermissions:
      - {FromPort: 22, ToPort: 22, IpProtocol: tcp, IpRanges: [{CidrIp: YOUR_ADDRESS/32}]}

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    # Drivers run here. Workers do not, so that they cannot starve Ray's own processes.
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.2xlarge
      ImageId: YOUR_UBUNTU_IMAGE
  cpu:
    min_workers: 1
    max_workers: 60
    resources: {CPU: 16}
    node_config:
      InstanceType: c6i.4xlarge
      ImageId: YOUR_UBUNTU_IMAGE
      InstanceMarketOptions: {MarketType: spot}
  gpu:
    min_workers: 0
    max_workers: 4
    resources: {CPU: 8, GPU: 1}
    node_config:
      InstanceType: g5.2xlarge
      ImageId: YOUR_UBUNTU_IMAGE_WITH_NVIDIA_DRIVERS
    worker_setup_commands:
      - ~/env/bin/pip install --constraint ~/sbto/constraints.txt 'jax[cuda12]'

file_mounts:
  ~/sbto: .
  ~/.ray/auth_token: ~/.ray/auth_token
rsync_exclude: ["**/.git", "**/.venv", "**/runs"]

# These replace the launcher's own commands, which install a nightly Ray.
setup_commands:
  - sudo apt-get update && sudo apt-get install -y nfs-common python3-venv
  - sudo mkdir -p /mnt/runs && (mountpoint -q /mnt/runs || sudo mount -t nfs4 YOUR_NFS_SERVER:/ /mnt/runs)
  - python3 -m venv ~/env && ~/env/bin/pip install --constraint ~/sbto/constraints.txt "$HOME/sbto[locomotion]" boto3
  - grep -q env/bin ~/.bashrc || echo 'export PATH=~/env/bin:$PATH RAY_AUTH_MODE=token' >> ~/.bashrc
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  - >-
    RAY_AUTH_MODE=token ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
