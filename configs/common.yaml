# Where Hydra puts runs, for every command.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}
  job:
    chdir: false
  help:
    app_name: sgmm
    header: Set any key below as key=value, and choose from a group as group=name.
    footer: docs/configuration.md explains each key.
