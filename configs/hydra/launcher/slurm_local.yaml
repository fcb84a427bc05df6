# The same jobs as local processes, to try a grid before it is submitted.
defaults:
  - submitit_local
  - resources
