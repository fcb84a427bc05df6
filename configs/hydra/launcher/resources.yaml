# What one job asks for, under slurm and slurm_local alike.
timeout_min: 240
cpus_per_task: 4
gpus_per_node: 1
mem_gb: 16
