# Where the tables' figures come from, for `python -m scripts.renew_results`.

# Each run's `sgmm` command. `recognizer` and `teacher` name another run, and `label` picks one of
# an experiment's variants.
runs:
  gmm: train data=librispeech model=gmm
  gmm_lda: train data=librispeech model=gmm lda.dim=40
  compact: train data=librispeech
  tiny: train experiment=librispeech_tiny
  full: train data=librispeech model=full lda.dim=40
  adapted: train experiment=librispeech_best network.epochs=0
  plain_gmm: train data=librispeech model=gmm recipe=plain
  plain_full: train data=librispeech model=full lda.dim=40 recipe=plain
  demo: train
  an4_0: train data=an4
  an4_1: train data=an4 seed=1
  an4_2: train data=an4 seed=2
  semi: train experiment=bouallegue label=semi-continuous
  rank_26: train experiment=bouallegue 'label=paper, rank 26'
  rank_16: train experiment=bouallegue 'label=paper, rank 16'
  own_sizes: train experiment=bouallegue 'label=paper, 600 Gaussians'
  sva_1: >-
    evaluate recognizer=plain_full data=librispeech adaptation=sva
    adaptation.confidence_of=state adaptation.clusters=1
  sva_4: >-
    evaluate recognizer=plain_full data=librispeech adaptation=sva
    adaptation.confidence_of=state
  sva_16: >-
    evaluate recognizer=plain_full data=librispeech adaptation=sva
    adaptation.confidence_of=state adaptation.clusters=16
  sva_64: >-
    evaluate recognizer=plain_full data=librispeech adaptation=sva
    adaptation.confidence_of=state adaptation.clusters=64
  cmllr: >-
    evaluate recognizer=plain_full data=librispeech adaptation=cmllr
    adaptation.confidence_of=state
  gms: evaluate recognizer=plain_gmm data=librispeech selection=gms
  gms_11: evaluate recognizer=plain_gmm data=librispeech selection=gms selection.states=11
  gms_paper: >-
    evaluate recognizer=plain_gmm data=librispeech selection=gms selection.states=8
    selection.context=false selection.mixtures=0 selection.monophone_keep=1
  vq: evaluate recognizer=plain_gmm data=librispeech selection=vq
  audio: train experiment=yoshizawa 'label=from audio, 16'
  both_16: train experiment=yoshizawa 'label=men and women, 16 to 16'
  all_64: train experiment=yoshizawa 'label=everyone, 64 to 16'
  both_64: train experiment=yoshizawa 'label=men and women, 64 to 16'
  5m3v: quantize recognizer=plain_gmm data=librispeech scheme=5m3v
  3m1v: quantize recognizer=plain_gmm data=librispeech scheme=3m1v
  multi: quantize recognizer=plain_gmm data=librispeech scheme=multi
  noisy_5m3v: evaluate recognizer=5m3v data=librispeech noise.snr=[5,20] search.max_active=800
  noisy_3m1v: evaluate recognizer=3m1v data=librispeech noise.snr=[5,20] search.max_active=800
  noisy_multi: evaluate recognizer=multi data=librispeech noise.snr=[5,20] search.max_active=800
  noisy: evaluate recognizer=plain_gmm data=librispeech noise.snr=[5,20] search.max_active=800
  map_paper: evaluate recognizer=plain_gmm data=librispeech adaptation=incremental adaptation.shared_prior=0
  map: evaluate recognizer=plain_gmm data=librispeech adaptation=incremental

# The words of each set that the page describes. A run on another copy of a corpus is refused.
words:
  librispeech: {dev: 5809, test: 10080}
  an4: {test: 773}

# A table is found by its first heading, and a row by how its first cell starts. `cells` has the
# columns after the first: a function of scripts/result_cells.py and its arguments, where a number
# is a place in the row's list of runs. A cell stays as it is if it is null, or if the row has too
# few runs for it. `NAME.baseline` is the baseline that a run was compared with.
tables:
  - heading: System
    cells: [size parameters 1, size bytes 1, wer dev 1, wer test 1]
    rows:
      GMM: gmm
      GMM, LDA: gmm_lda
      Compact: compact
      Tiny: tiny
      Full SGMM: full
      GMM, adapted: adapted.baseline
      Full SGMM, adapted: adapted
  - page: README.md
    heading: System
    cells: [thousands parameters 1, mean dev 1, mean test 1]
    rows:
      GMM baseline: gmm
      Compact model: compact
      A wider one: tiny
      Full SGMM: full
      Full SGMM, adapted: adapted
  - heading: Difference
    cells: [difference dev 1 2, difference test 1 2]
    rows:
      Compact less GMM: compact compact.baseline
      Compact less GMM, LDA: compact gmm_lda
      Tiny less Compact: tiny compact
      Full SGMM less GMM, LDA: full full.baseline
      Full SGMM, adapted less: adapted adapted.baseline
  - heading: Corpus
    cells: [size parameters 2, size parameters 1, mean test 2, mean test 1, difference test 1 2]
    rows:
      Demo: demo demo.baseline
      AN4, seed 0: an4_0 an4_0.baseline
      AN4, seed 1: an4_1 an4_1.baseline
      AN4, seed 2: an4_2 an4_2.baseline
  - heading: Corpus
    cells: [null, null, mean test 4 5 6, mean test 1 2 3]
    rows:
      AN4, mean: an4_0 an4_1 an4_2 an4_0.baseline an4_1.baseline an4_2.baseline
  - heading: Model
    cells: [size parameters 1, saving parameters 1 2, mean dev 1, difference dev 1 2]
    rows:
      Semi-continuous: semi semi.baseline
      Rank 26: rank_26 rank_26.baseline
      Rank 16: rank_16 rank_16.baseline
      The paper's sizes: own_sizes own_sizes.baseline
  - heading: Adaptation
    cells: [mean dev 1, difference dev 1 2, mean test 1, difference test 1 2]
    rows:
      None: plain_full
      SVA, 1 cluster: sva_1 sva_1.baseline
      SVA, 4 clusters: sva_4 sva_4.baseline
      SVA, 16 clusters: sva_16 sva_16.baseline
      SVA, 64 clusters: sva_64 sva_64.baseline
      CMLLR: cmllr cmllr.baseline
  - heading: Selection
    cells: [mean dev 1, difference dev 1 2, mean test 1, difference test 1 2]
    rows:
      "`gms` by posterior": gms gms.baseline
      "`gms`, 11 states": gms_11 gms_11.baseline
      "`gms` as in the paper": gms_paper gms_paper.baseline
      "`vq`": vq vq.baseline
  - heading: Sources, and Gaussians a state
    cells: [mean dev 1, difference dev 1 2, time start_seconds 1, time update_seconds 1]
    rows:
      Men and women, 16 to 16: both_16 audio
      Everyone, 64 to 16: all_64 audio
      Men and women, 64 to 16: both_64 audio
  - heading: Sources, and Gaussians a state
    cells: [mean dev 1, null, null, time training_seconds 1]
    rows:
      Audio, 16: audio
  - heading: Scheme
    cells: [size bytes 1, mean dev 1, difference dev 1 3, mean dev 2, difference dev 2 4]
    rows:
      Floats: plain_gmm noisy
      "`5m3v`": 5m3v noisy_5m3v 5m3v.baseline noisy
      "`3m1v`": 3m1v noisy_3m1v 3m1v.baseline noisy
      "`multi`": multi noisy_multi multi.baseline noisy
  - heading: MAP after each utterance
    cells: [mean dev 1, difference dev 1 2, mean test 1, difference test 1 2]
    rows:
      As in the paper: map_paper map_paper.baseline
      "[With shifts": map map.baseline
