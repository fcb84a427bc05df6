# @package _global_
# The bundled networks for keys and sections. docs/guides/recipes.md says how to make the folder below data/.
defaults:
  - override /data: folder
  - override /experiment: form

run_dir: runs/form
data:
  root: data/billboard
form:
  keys_from: bundled-2  # a key network that is trained on Billboard alone is worse on short recordings
trainer:
  test: false
