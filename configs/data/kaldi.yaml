# The keys of folder.yaml for words and language apply too. Give lexicon or language.
name: kaldi
root: null  # holds the data folders train, dev and test
train: null  # a set's own data folder, with text and wav.scp
dev: null  # with none, held out of train
test: null  # likewise
allow_pipes: false  # run the commands in wav.scp
use_features: false  # read feats.scp even where there is a wav.scp
