# sgmm train -m hydra/launcher=slurm hydra.launcher.partition=NAME cache_dir=SHARED model.rank=10,20
# Needs the `cluster` extra. A job that is preempted or times out goes on from its last iteration.
defaults:
  - submitit_slurm

name: sgmm
timeout_min: 240
max_num_timeout: 10
cpus_per_task: 8
gpus_per_node: 1
mem_gb: 16
array_parallelism: 16
