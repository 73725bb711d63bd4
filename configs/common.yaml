# The keys of every command, and where Hydra puts runs.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

device: auto  # or cpu, cuda or cuda:N
threads: 0  # of each process; 0 is torch's choice, or under torchrun a share of the cores
seed: 0  # one seed gives one result, on one kind of CPU
cache_dir: null  # null is SGMM_CACHE, or ~/.cache/sgmm
decode_test: true  # false while settings are being chosen
trust: false  # let a stored recognizer import the class that it names
label: null  # the run's name in a report
series: null  # the line that it lies on in a report's plots
noise:
  snr: null  # [5, 20] mixes noise into dev and test at 5 to 20 dB
  seed: 0  # of that noise

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}
  output_subdir: null  # sgmm writes .hydra/ itself, once it knows that the folder is its own
  callbacks:
    sweeps:
      _target_: sgmm.recipes.launch.Sweeps
  job:
    chdir: false
  help:
    app_name: sgmm
    header: Set any key below as key=value, and choose from a group as group=name.
    footer: The files in configs/ explain each key. --overwrite replaces another command's run.
