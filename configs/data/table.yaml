# The keys of folder.yaml for words and language apply too.
name: table
root: null  # a CSV, TSV or JSON-lines table, or the folder of the audio and its tables
transcripts: null  # a table that lies apart from the audio
train: null  # a set's own table
dev: null  # with none, held out of train
test: null  # likewise
