defaults:
  - submitit_slurm

timeout_min: 60
cpus_per_task: 2
mem_gb: 4
array_parallelism: 64
max_num_timeout: 10  # a job that runs out of time is requeued, and goes on from its checkpoint
