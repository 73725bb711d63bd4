"""Whatever the bytes, a parser gives a sound result or a one-line InputError.

SGMM_FUZZ_EXAMPLES sets a longer run.
"""

import gzip
import io
import math
import os
import struct
from contextlib import contextmanager

import numpy as np
import pytest
import soundfile
from archives import matrix_bytes
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from ngram_views import ngrams_of

from sgmm.base.errors import InputError
from sgmm.base.text import fields, read_lines
from sgmm.corpus.check import check_corpus
from sgmm.corpus.formats.audio import audio_seconds, read_audio
from sgmm.corpus.formats.matrices import matrix_shape, read_matrix
from sgmm.corpus.formats.transcripts import read_cues
from sgmm.corpus.settings import DataSettings
from sgmm.corpus.types import FeatureEntry
from sgmm.language.formats.arpa import read_arpa
from sgmm.language.formats.lexicon import Lexicon, Pronunciation, read_lexicon

fuzz = settings(
    max_examples=int(os.environ.get("SGMM_FUZZ_EXAMPLES", 20)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
TOKENS = "\n|\r| |\t|\0|-1|0|1e999|nan|-inf|(2)|#|[|]|:|,|\\|~|\xa0|\u200b|\xad|\u0301|²|\u2028|=|'"
SPLICES = st.one_of(
    st.binary(max_size=4),
    st.sampled_from([*TOKENS.encode().split(b"|"), b"\xff" * 4, bytes(4), b"9" * 300]),
)
LEXICON = Lexicon({word: [Pronunciation(("x",))] for word in ("go", "É", "don't")})
ARPA = b"\\data\\\nngram 1=3\nngram 2=1\n\\1-grams:\n-9 <s> -1\n-1 </s>\n-1 go -1\n\\2-grams:\n"
ARPA += b"-1 <s> go\n\\end\\\n"


@st.composite
def damaged(draw, clean, reach=200):
    data = bytearray(clean)
    for _ in range(draw(st.integers(1, 3))):
        start, splice = draw(st.integers(0, min(len(data), reach))), draw(SPLICES)
        data[start : start + draw(st.sampled_from([0, 1, 5, len(splice), len(splice)]))] = splice
    return bytes(data[: draw(st.none() | st.integers(0, len(data)))])


@contextmanager
def or_refused():
    try:
        yield
    except InputError as error:
        assert len(str(error).splitlines()) == 1


@fuzz
@given(
    st.binary(max_size=30)
    | damaged("é a\nb".encode("utf-16"))
    | damaged(gzip.compress(b"a b", mtime=0))
)
def test_text(write, content):
    with or_refused():
        assert all(fields(line) for _, line in read_lines(write("text", content)))


@fuzz
@given(
    damaged("# c\ngo 0.5 g o\ngo(2)\t1 g\nété e t e # c\n".encode())
    | damaged('Title\nword;ipa\n"go";/ɡo/\nno;/no/\n'.encode())
)
def test_lexicon(write, content):
    with or_refused():
        lexicon = read_lexicon(write("lexicon", content))
        for word, entry in lexicon.pronunciations.items():
            assert word and lexicon.find(word) == word
            assert all(each.phones and 0 < each.probability <= 1 for each in entry)


@fuzz
@given(st.text("goGOÉéeİß'’-.<>s/[]\u0301\xad ", max_size=12))
def test_spelling_twice_changes_nothing(line):
    once = LEXICON.spell_all(fields(line))
    assert all(once) and LEXICON.spell_all(once) == once


@fuzz
@given(damaged(ARPA))
def test_arpa(write, content):
    with or_refused():
        for order, level in enumerate(ngrams_of(read_arpa(write("lm", content), LEXICON)), 1):
            assert all(len(n) == order and math.isfinite(sum(level[n])) for n in level)


TRANSCRIPTS = [
    b"WEBVTT\n\n1\n00:00.000 --> 00:01.500\n<v A>go\n\n2\n00:02.000 --> 00:03.000\n(hm) go\n",
    b'File type = "ooTextFile"\n"TextGrid" 0 3 1\n"IntervalTier" "words" 0 3 1\n0 1 "go"\n',
    b"0 2500000 go\n2500000 4000000 go\n",
    b"ooBinaryFile\x08TextGrid"
    + struct.pack(">dd?i13p", 0, 3, True, 1, b"IntervalTier")
    + struct.pack(">HcddiddH2s", 1, b"A", 0, 3, 1, 0, 1, 2, b"go"),
]


@pytest.mark.parametrize("clean", TRANSCRIPTS, ids=["subtitles", "textgrid", "labels", "binary"])
@fuzz
@given(data=st.data())
def test_transcripts(write, clean, data):
    with or_refused():
        cues = read_cues(write("words", data.draw(damaged(clean))))
        assert all(0 <= cue.start <= cue.end for cue in cues)


@pytest.mark.parametrize(
    "clean",
    [b'path,text,start,end\nclip,"go",0,0.1\n', b'{"path": "clip", "text": "go"}', b"clip: go"]
    + [b"path,text,start_ms,end,channel\nclip,go,0,800 samples,A\n", b"clip|go 2|go two\n"],
)
@fuzz
@given(data=st.data())
def test_tables(write, tmp_path, clean, data):
    write("clip.wav", 0.2), write("list.csv", data.draw(damaged(clean)))
    report = check_corpus(DataSettings("table", test=str(tmp_path)), tmp_path)
    assert report.problems or report.sets["test"].utterances


TABLES = {
    "text": b"a go\nb go go\n",
    "wav.scp": b"r clip.wav\n",
    "segments": b"a r 0 0.1\nb r 0.1 -1\n",
    "utt2spk": b"a x\nb y\n",
    "spk2gender": b"x m\ny f\n",
    "feats.scp": b"a f.ark:0[0:1,0:1]\nb f.ark\n",
}


@pytest.mark.parametrize("table", TABLES)
@fuzz
@given(data=st.data())
def test_kaldi_tables(write, tmp_path, table, data):
    for name, content in (TABLES | {table: data.draw(damaged(TABLES[table]))}).items():
        write(name, content)
    write("clip.wav", 0.2), write("f.ark", " [ 1 2\n 3 4 ]\n")
    keys = DataSettings("kaldi", test=str(tmp_path), use_features=table == "feats.scp")
    report = check_corpus(keys, tmp_path)
    assert report.problems or report.sets["test"].utterances
    assert all(len(str(problem).splitlines()) == 1 for problem in report.problems)


@pytest.mark.parametrize("form", ["FM", "text", "CM"])
@fuzz
@given(data=st.data())
def test_matrices(write, form, data):
    clean = b"k " + matrix_bytes(np.arange(20.0).reshape(10, 2), form)
    entry = FeatureEntry(write("f.ark", data.draw(damaged(clean, reach=30))), 2)
    with or_refused():
        matrix = read_matrix(entry)
        assert matrix.shape == matrix_shape(entry) and np.isfinite(matrix).all()


@pytest.mark.parametrize("container", ["WAV", "NIST", "FLAC", "OGG", "MP3"])
@fuzz
@given(data=st.data())
def test_audio(write, tone, container, data):
    clean = io.BytesIO()
    soundfile.write(clean, tone(0.05), 16000, format=container)
    path = write("clip", data.draw(damaged(clean.getvalue())))
    with or_refused():
        seconds = audio_seconds(path)
        samples, rate = read_audio(path)
        assert len(samples) / rate == seconds and (np.abs(samples) <= 1).all()
