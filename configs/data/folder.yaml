name: folder
root: null  # a folder for each speaker, or train/, dev/ and test/ with those inside
train: null  # a set's own folder or table, in root or anywhere
dev: null  # with none, held out of train
test: null  # likewise
dev_fraction: 0.1  # share of speakers held out for a set that the corpus lacks
language: null  # a code such as es; English needs none
pronunciations: auto  # where missing ones come from: letters, espeak, none, or the best at hand
lexicon: null  # words and phones; with none, CMUdict or made for the language
keep_stress: false  # read AH0 and AH1 as two phones
max_unknown: 0.25  # share of the training words that the lexicon may lack
lm: null  # an ARPA file; with none, a trigram of the transcripts
untranscribed: null  # a folder of recordings for a teacher to label; see docs/encoders.md
text: null  # more sentences for that trigram
encoding: null  # of text files that are not Unicode
