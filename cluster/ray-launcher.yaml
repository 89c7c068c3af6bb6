# Ray's launcher for machines that you reach by SSH. Put in their addresses, and then:
#   ray up cluster/ray-launcher.yaml
#   ray exec cluster/ray-launcher.yaml 'amco serve --address auto'
# It expects a token in ~/.ray/auth_token here, and a wheel from `python -m build` in dist/.
cluster_name: amco

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]

auth:
  ssh_user: amco
  ssh_private_key: ~/.ssh/id_ed25519   # the head gets a copy, with which it starts the others

file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token
  ~/amco-dist: ./dist

setup_commands:
  - python3 -m venv ~/amco && ~/amco/bin/pip install --quiet ~/amco-dist/amco_ray-*.whl
  - >-
    grep -q amco/bin ~/.bashrc ||
    echo 'export PATH=~/amco/bin:$PATH RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0' >> ~/.bashrc

head_start_ray_commands:
  - >-
    ulimit -n 65536; ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
    --system-config='{"health_check_initial_delay_ms": 0, "health_check_period_ms": 1000,
    "health_check_timeout_ms": 2000, "health_check_failure_threshold": 3}'

worker_start_ray_commands:
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
