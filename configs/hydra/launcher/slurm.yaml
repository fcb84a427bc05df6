# chordnet train -m hydra/launcher=slurm hydra.launcher.partition=gpu ...   (needs the 'slurm' extra)
defaults:
  - submitit_slurm
  - resources

# A job that runs out of time is queued again, and resumes from its run folder.
max_num_timeout: 10
