"""The corpora and the language model of `experiment=english`, in miniature."""

import numpy as np
import pytest
import soundfile

from sgmm import InputError
from sgmm.corpus.layouts.english import HOMES
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings
from sgmm.language.books import sentences_of
from sgmm.language.formats.arpa import read_arpa

QUOTED = "it was the best of all the days that she had ever seen in the town"
NOVELS = {
    "A_Kept_1900": "Mr. Grey saw the colour of the lantern. The lantern was red; the colour, too!",
    "B_Quoted_1850": f"Walrus, walrus. {QUOTED.capitalize()}.",
    "C_Late_1950": "Giraffe, giraffe.",
}


@pytest.fixture
def root(tmp_path):
    def write(name, text=None):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        samples = np.random.default_rng(0).uniform(-0.1, 0.1, 4000)
        path.write_text(text) if text else soundfile.write(path, samples, 16000, format="WAV")

    speakers = {
        "train-clean-5": [1],
        "train-clean-100": [26, 99],
        "dev-other": [3],
        "test-other": [4],
    }
    for subset, own in (speakers | {"dev-clean": [777, 5], "test-clean": [6]}).items():
        for speaker in own:
            stem, text = (
                f"LibriSpeech/{subset}/{speaker}/1/{speaker}-1",
                QUOTED if speaker == 6 else "THE COLOR",
            )
            write(f"{stem}-0.wav")
            write(f"{stem}.trans.txt", f"{speaker}-1-0 {text}" + " RED" * (speaker < 5))
    write(
        "cv_corpus_v1/cv-valid-dev.csv",
        "filename,text,accent\nv/a.wav,one,us\nv/b.wav,two,australia",
    )
    rows = [
        "client_id\tpath\tsentence\taccents",
        'ann\tc.wav\t"Three.\t',
        "bob\td.wav\tFour\tFilipino",
        "cy\tlost.wav\tPiano\t",
    ]
    write("cv-corpus-13.0-delta/en/validated.tsv", "\n".join(rows))
    for name in ("cv_corpus_v1/v/a", "cv_corpus_v1/v/b", "mini_speech_commands/go/dee_nohash_0"):
        write(f"{name}.wav")
    for name in "cd":
        write(f"cv-corpus-13.0-delta/en/clips/{name}.wav")
    for name in ("train", "test"):
        write(f"an4/wav/f{name}/{name}.wav")
        write(f"an4/etc/an4_{name}.transcription", f"FIVE ({name})")
    for name, text in NOVELS.items():
        write(f"100_english_novels/corpus/{name}.txt", text)
    return tmp_path


def test_speakers_accents_and_books_of_dev_and_test_are_kept_out(root):
    corpus = load_corpus(
        DataSettings("english", str(root), language="en"), cache_dir=root / "cache"
    )
    speakers = {name: {each.speaker for each in own} for name, own in corpus.sets.items()}
    assert speakers == {
        "train": {*"134a", "26", "ann", "dee", "ftrain"},
        "dev": {"777", "bob"},
        "test": {"6"},
    }
    words = {*read_arpa(corpus.language_model, corpus.lexicon).words}
    assert {"lantern", "color", "piano", "three"} <= words
    assert words.isdisjoint({"walrus", "giraffe", "colour", "four", "town"})
    assert any("B_Quoted_1850" in note for note in corpus.notes)


def test_a_missing_corpus_is_named_with_its_home(root):
    (root / "mini_speech_commands").rename(root / "elsewhere")
    with pytest.raises(InputError, match=HOMES["mini_speech_commands"]):
        load_corpus(DataSettings("english", str(root)), cache_dir=root / "cache")


def test_a_book_is_read_as_it_is_spoken():
    text = "“Mrs. Lee’s _well_-known, No. 5!” he said. St. John came at once, and\n"
    text += "stayed for long.\n\nEnd"
    assert [*map(" ".join, sentences_of(text))] == [
        "missus lee's well known no he said saint john came at once and stayed for long",
        "end",
    ]
