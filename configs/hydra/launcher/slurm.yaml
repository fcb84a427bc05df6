# chordnet train -m hydra/launcher=slurm hydra.launcher.partition=gpu ...   (needs the 'slurm' extra)
defaults:
  - submitit_slurm

timeout_min: 240
cpus_per_task: 4
gpus_per_node: 1
mem_gb: 16
# A job that runs out of time is queued again, and resumes from its run folder.
max_num_timeout: 10
