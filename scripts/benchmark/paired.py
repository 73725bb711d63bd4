from scripts.benchmark.scoring import errors_in as errors_in
from sgmm.reporting.runs import read_words as read_words
