# A Ray cluster on AWS: an on-demand head, and spot workers that come and go with the work.
# Replace each REPLACE_ME first. docs/cluster.md says what they must be and how to submit a job.
cluster_name: ubi-ray
max_workers: 16
idle_timeout_minutes: 5

provider:
  type: aws
  region: eu-west-1
  use_internal_ips: true # reach the cluster from inside its network; no node is public
  cache_stopped_nodes: false # a stopped node's disk could hold personal data

auth:
  ssh_user: ubuntu

docker:
  image: rayproject/ray:2.61.0-py311-cpu
  container_name: ubi-ray
  run_options:
    - --ulimit nofile=65536:65536
    - --env RAY_AUTH_MODE=token
    - --env RAY_AUTH_TOKEN_PATH=/home/ray/.ray/auth_token
    - --env RAY_USAGE_STATS_ENABLED=0
    - --env RAY_USAGE_STATS_REPORT_URL=none

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0} # it only coordinates
    node_config:
      <<: &every-node
        # Without an image, the launcher falls back to Ubuntu 18.04.
        ImageId: ami-REPLACE_ME # Ubuntu 24.04 for amd64, in the region above
        # Without a group of your own, the launcher makes one with SSH open to the world.
        SecurityGroupIds: [sg-REPLACE_ME]
        SubnetIds: [subnet-REPLACE_ME]
        BlockDeviceMappings:
          - DeviceName: /dev/sda1
            Ebs: {VolumeSize: 140, VolumeType: gp3, Encrypted: true}
      InstanceType: m7i.xlarge
      IamInstanceProfile: {Name: REPLACE_ME-head} # starts workers, and uses your bucket
  worker:
    min_workers: 0
    max_workers: 16
    resources: {CPU: 8}
    node_config:
      <<: *every-node
      InstanceType: m7a.2xlarge
      InstanceMarketOptions: {MarketType: spot}
      IamInstanceProfile: {Name: REPLACE_ME-worker} # uses your bucket, and nothing else

file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token # from `ray get-auth-token --generate`
  ~/ubi-ray/README.md: README.md
  ~/ubi-ray/pyproject.toml: pyproject.toml
  ~/ubi-ray/requirements.lock: requirements.lock
  ~/ubi-ray/ubi_ray: ubi_ray

initialization_commands: # on the machine itself, since Ubuntu comes without Docker
  - cloud-init status --wait || true # a first boot is still setting up apt
  - >-
    command -v docker ||
    (sudo apt-get update && sudo apt-get -o DPkg::Lock::Timeout=300 install -y docker.io)
  - sudo usermod -aG docker $USER
setup_commands:
  - pip install --constraint ~/ubi-ray/requirements.lock ~/ubi-ray
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076 --disable-usage-stats
