import pytest

from sgmm.base.findings import Findings
from sgmm.corpus.formats.transcripts import read_cues


@pytest.fixture(params=["srt", "vtt"])
def read(request, write):
    """The speakers and words of cues of these texts, a second each."""

    def run(*texts, findings=None):
        blocks = [
            f"{at + 1}\n00:00:{at:02}.000 --> 00:00:{at + 1:02}.000\n{text}\n"
            for at, text in enumerate(texts)
        ]
        saved = "\n".join(["WEBVTT\n"] * (request.param == "vtt") + blocks)
        cues = read_cues(write(f"a.{request.param}", saved), None, findings)
        return [(cue.speaker, " ".join(cue.words)) for cue in cues]

    return run


@pytest.mark.parametrize(
    ("text", "speaker"),
    [
        ("Ann Smith: go home", "Ann Smith"),
        ("Ann: go home", "Ann"),
        (">> Dr. van Lee: go home", "Dr. van Lee"),
        ("THE COURT: go home", "THE COURT"),
        ("So-yeon Park: go home", "So-yeon Park"),
        ("Speaker 2: go home", "Speaker 2"),
        ("[SPEAKER_00]: go home", "SPEAKER_00"),
        ("Smith, Ann (she/her): go home", "Smith, Ann"),
        ("MAN [on radio]:\ngo home", "MAN"),
        ("<i>Zoë O’Neil:</i> go\nhome", "Zoë O’Neil"),
        ("田中：go home", "田中"),
        ("<v.loud Ann &amp; Bo>go home</v>", "Ann & Bo"),
        ("<v Ann>Ann: go home", "Ann"),
    ],
)
def test_a_name_is_the_speaker_and_no_word(read, text, speaker):
    assert read(text) == [(speaker, "go home")]


@pytest.mark.parametrize(
    "text", ["Note: go home", "Step 1: go", "he told me this: go", "At 8:00 go", "The Plan: go"]
)
def test_words_before_a_colon_stay(read, text):
    assert read(text) == [("", text)]


def test_neighbouring_cues_settle_doubtful_names(read):
    assert read("ann lee: go", "ANN LEE: STOP", "ann lee: go") == [
        ("ann lee", word) for word in ("go", "STOP", "go")
    ]
    assert read("他说：好", "他说：不", "好", "不", "好")[0] == ("", "他说：好")
    talk = read("go", "home", "now", "Ida: yes", "Bo: no", "then", "stop")
    assert talk[3:5] == [("Ida", "yes"), ("Bo", "no")]
    findings = Findings()
    assert read("Dinner: rice", "go", "home", findings=findings)[0] == ("", "Dinner: rice")
    assert "may be speakers' names (1): Dinner" in findings.notes[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("go (laughs)", "go [laughs]"),
        ("go (clears throat) home", "go [clears throat] home"),
        ("go (phone\nringing) home", "go [phone ringing] home"),
        ("Go. (a bell)", "Go. [a bell]"),
        ("go *sighs* home", "go [sighs] home"),
        ("vamos (risas)", "vamos [risas]"),
        ("行く（笑）", "行く [笑]"),
        ("go *now* home", "go *now* home"),
        ("go (if it rains) home", "go (if it rains) home"),
    ],
)
def test_a_sound_is_a_tag(read, text, words):
    assert read(text) == [("", words)]


def test_what_was_made_of_brackets_in_a_sentence_is_noted(read):
    findings = Findings()
    read("go (laughs) home (if you can)", findings=findings)
    assert [note.partition(": ")[2] for note in findings.notes] == [
        "read as sounds, and not as words (1): (laughs)",
        "read as spoken (1): (if you can)",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "<v Ann>hello there</v>\n<v Bob>good morning</v>",
        "<v Ann>hello\nthere <v Bob>good morning",
        "- Ann: hello there\n- Bob: good morning",
        "Ann: hello there<br>Bob: good\nmorning",
        "&gt;&gt; Ann: hello there &gt;&gt; Bob: good morning",
    ],
)
def test_each_voice_of_a_cue_has_its_own_words(read, text):
    assert read(text) == [("Ann", "hello there"), ("Bob", "good morning")]


def test_a_last_line_of_digits_is_spoken(read, write):
    assert read("it is\n42", "3", "it is\n4", "5") == [
        ("", text) for text in ("it is 42", "3", "it is 4", "5")
    ]
    saved = "WEBVTT\n\n1\n00:00.000 --> 00:02.000\nit is\n2\n\n00:02.000 --> 00:03.000\nyes\n"
    assert [cue.words for cue in read_cues(write("b.vtt", saved))] == [("it", "is", "2"), ("yes",)]


@pytest.mark.parametrize(
    "text",
    [
        "<ruby>漢<rt>kan</ruby>字 go",
        "<ruby>漢<rt>kan</rt>字<rt.small>ji</ruby> go",
        "<ruby><rb>漢字</rb><rp>(</rp><rt>kanji</rt><rp>)</rp></ruby> go",
    ],
)
def test_ruby_is_not_spoken_twice(read, text):
    assert read(text) == [("", "漢字 go")]


def test_cues_that_are_shown_together_are_one(write):
    lines = [("line:85%", "fifty"), ("line:79%", "One"), ("line:79%", "One")]
    saved = "".join(f"\n00:00.100 --> 00:01.400 {place}\n{text}\n" for place, text in lines)
    (cue,) = read_cues(write("a.vtt", "WEBVTT\n" + saved))
    assert (cue.start, cue.end, cue.words) == (0.1, 1.4, ("One", "fifty"))


def test_a_scrolling_caption_ends_where_the_next_starts(write):
    saved = "".join(f"00:00:0{at},000 --> 00:00:0{at + 2},000\nw{at}\n\n" for at in range(5))
    assert [cue.end for cue in read_cues(write("a.srt", saved))] == [1, 2, 3, 4, 6]
