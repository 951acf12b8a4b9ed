# Each cell writes its own config and log, so Hydra writes none.
defaults:
  - _self_
  - override hydra/hydra_logging: disabled
  - override hydra/job_logging: disabled

hydra:
  output_subdir: null
  sweep:
    subdir: .
