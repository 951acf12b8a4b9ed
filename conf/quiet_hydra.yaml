# Each cell writes its own config and log, so Hydra writes none.
defaults:
  - _self_
  - override hydra/hydra_logging: disabled
  - override hydra/job_logging: disabled
  - override hydra/launcher: cores

hydra:
  output_subdir: null
  run:
    dir: ""  # as out is null: a new folder under outputs/
  sweep:
    dir: ""
  sweeper:
    params: {}  # not null, so that the command line can add to it
  job:
    config:
      override_dirname:
        exclude_keys: [out, figures, tracker]  # or out could not be named for the other overrides
