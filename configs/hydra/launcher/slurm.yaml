# One SLURM job for each job of a sweep. Needs the `slurm` extra.
defaults:
  - submitit_slurm

timeout_min: 240
cpus_per_task: 4
gpus_per_node: 1
mem_gb: 16
max_num_timeout: 20
