# What one job asks for, under slurm and slurm_local alike.
timeout_min: 240
cpus_per_task: 4
gpus_per_node: ${.tasks_per_node}  # each rank needs a GPU of its own
mem_gb: 16
