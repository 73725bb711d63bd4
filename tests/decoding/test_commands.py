"""Grammars, phrases and keywords: what they allow, and what is heard of them."""

import json
import sys
import warnings
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import tones
from hassil import Intents, recognize_all
from hassil.sample import sample_intents
from running import refusal
from tones import GRAMMAR, NAMES, RATE, hiss, spoken

from sgmm import InputError, InputWarning, Recognizer
from sgmm.base.findings import Findings
from sgmm.cli import main
from sgmm.language.formats.templates import read_grammar
from sgmm.language.grammar import Pieces, word_graph

A, B, C, D, E, F, G, H = NAMES[:8]
HOUSE = """
language: en
intents:
  Switch:
    data:
      - sentences: ["[please] turn ({state};[the] {light:name})", "<verb> light[s] {state}"]
        slots: {domain: light, count: 2}
  Paint:
    data:
      - sentences: ["paint ([{size}];[{colour}];[very] well) (a|an) wall"]
expansion_rules:
  verb: "(switch|flick)[ed]"
lists:
  size: {values: [big, quite big]}
  state: {values: ["on", "off"]}
  colour: {values: [red, {in: "(light|pale) blue", out: cyan}]}
  light: {values: [{in: "lamp [one]", out: 1}, {in: lamp two, out: 2}]}
"""


def sentences(text, folder):
    """All that the graph allows, as the words, the intent and the slots."""
    (folder / "grammar.yaml").write_text(text, "utf-8")
    pieces = Pieces()
    start = read_grammar(folder / "grammar.yaml", pieces, lambda x: [x], None, Findings())
    states = word_graph(
        pieces, start, lambda word: word.strip(",?").split("-") * any(map(str.isalnum, word))
    )

    def walk(state, words, slots):
        for word, meaning, target in states[state]:
            own = [*words, word], slots | {key: json.loads(x) for key, x in meaning.slots}
            yield from (
                walk(target, *own) if target else [(" ".join(own[0]), meaning.intent, own[1])]
            )

    return [*walk(-1, [], {})]


def one(sentence, rest=""):
    return f"intents: {{I: {{data: [{{sentences: [{json.dumps(sentence)}]}}]}}}}\n{rest}"


def test_a_grammar_means_what_hassil_takes_it_to(tmp_path):
    import yaml

    found, intents = sentences(HOUSE, tmp_path), Intents.from_dict(yaml.safe_load(HOUSE))
    assert {text for text, *_ in found} == {" ".join(x.split()) for _, x in sample_intents(intents)}
    for text, intent, slots in found:
        meanings = recognize_all(text, intents)
        assert (intent, slots) in [
            (x.intent.name, {k: own.value for k, own in x.entities.items()}) for x in meanings
        ]


@pytest.mark.parametrize(
    ("sentence", "lists", "expected"),
    [
        ("{x}", "values: [on, no, 10:30, 007]", {x: x for x in ("on", "no", "10:30", "007")}),
        ("{x}", "values: [3, {in: yes, out: true}]", {"3": 3, "yes": True}),
        ("{x}", 'values: ["a[ ]b"]', {"ab": "ab", "a b": "a b"}),
        ("{x}'s , far-off ?", "values: [Ann]", {"Ann's far off": "Ann"}),
        ("{x}", "range: {from: 2, to: 7, step: 5, multiplier: -1}", {"2": -2, "7": -7}),
        ("{x}", "range: {from: 1, to: 1, fractions: halves}", {"1": 1, "1.5": 1.5}),
        ("{3..4:x}th", "values: [unused]", {"3 th": 3, "4 th": 4}),
    ],
)
def test_values(sentence, lists, expected, tmp_path):
    found = sentences(one(sentence, f"lists:\n  x:\n    {lists}"), tmp_path)
    assert {text: slots["x"] for text, _, slots in found} == expected


def test_the_graph_grows_with_the_templates_and_not_with_their_sentences(tmp_path):
    (tmp_path / "g").write_text(one("(a|b|c|d) " * 40 + "(e;f;g;h;i;j;k)"))
    pieces = Pieces()
    start = read_grammar(tmp_path / "g", pieces, list, None, Findings())
    assert len(word_graph(pieces, start, lambda word: [word])) <= 41 + 2**7


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (one("a {x}", "lists: {x: {wildcard: true}}"), "the list {x} has wildcard"),
        (one("a {x}", "lists: {x: {range: {from: 1, to: 1000000}}}"), "has 1,000,000 numbers"),
        (one("<r>", "expansion_rules: {r: 'a <s>', s: '[<r>]'}"), "<r> calls itself"),
        (one("({});".format(";".join("abcdefghijklmnopqrstuvwxyz"))[:-1]), "too large"),
        (one("a {x}"), "{x} is not among the lists"),
        (one("<r>"), "<r> is not among the expansion_rules"),
        (one("a (b|c"), "the brackets of"),
        (one("[,]"), "no words to listen for"),
        (one("a").replace("{sen", "{requires_context: {area: x}, sen"), "has requires_context"),
        (one("a", "lists: {}\nlists: {}"), "lists is given twice"),
        ("intents:\n  I:\n    data:\n      - sentences:\n        - [please] a\n", "g:5: not YAML"),
        ("- a\n- b", "must be keys with values"),
        ("", "no sentences"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(text, cause, tmp_path):
    (tmp_path / "g").write_text(text)
    with pytest.raises(InputError) as refused:
        tones.recognizer().customize(grammar=tmp_path / "g")
    assert cause in str(refused.value) and str(tmp_path / "g") in str(refused.value)


@pytest.fixture(scope="module")
def grammar(tmp_path_factory):
    (path := tmp_path_factory.mktemp("grammar") / "tones.yaml").write_text(GRAMMAR, "utf-8")
    return path


@cache
def customized(**keys):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return tones.recognizer().customize(**keys)


def heard(recognizer, *words):
    return [(each.intent, each.slots) for each in recognizer.commands(spoken(words))]


def test_commands_have_their_slots_and_times_and_survive_saving(grammar, tmp_path):
    customized(grammar=grammar).save(tmp_path)
    recognizer = Recognizer.load(tmp_path, "cpu")
    (command,) = recognizer.commands(spoken([A, E, F, C]))
    assert command[:2] == ("set", {"what": '<b>"é"', "level": 2, "kind": "fixed"})
    assert command[2:4] == pytest.approx((tones.starts(4)[0], tones.starts(4)[3] + 0.27), abs=0.04)
    assert command.confidence > 0.9 and command.text == recognizer.transcribe(spoken([A, E, F, C]))
    assert [x.word for x in recognizer.confidences(spoken([B, B]))] == [B, B]


def test_other_words_may_lie_around_a_command_and_alone_give_none(grammar):
    recognizer, other = customized(grammar=grammar), NAMES[-1]
    assert heard(recognizer, other, B, B, other) == [("stop", {})]
    assert [x for x, _ in heard(recognizer, A, C, B, B)] == ["set", "stop"]
    assert heard(recognizer, *NAMES[-6:]) == heard(recognizer, A) == []
    assert recognizer.commands(hiss(40, 0.02)) == []


def test_sensitivity_is_what_confidence_may_lack(grammar):
    (command,) = customized(grammar=grammar).commands(spoken([B, B]))
    for change, count in ((1.5, 1), (0.5, 0), (0, 0)):
        sensitivity = change * (1 - command.confidence)
        assert (
            len(heard(customized(grammar=grammar).customize(sensitivity=sensitivity), B, B))
            == count
        )
    for keys in ({"sensitivity": 0.5}, {"grammar": grammar, "sensitivity": 2}):
        with pytest.raises(InputError, match="sensitivity"):
            tones.recognizer().customize(**keys)


def test_a_command_counts_only_after_a_wake_word_and_soon(grammar):
    recognizer = customized(grammar=grammar, keywords=(f"{G} {H} {G}",))
    assert heard(recognizer, B, B) == heard(recognizer, G, H, G) == []
    assert heard(recognizer, G, H, G, B, B, A, C) == [("stop", {})]
    stream = recognizer.stream()
    for piece in (spoken([G, H, G]), hiss(7, tones.ROOM), spoken([B, B])):
        stream.feed(piece)
    assert stream.finish() == ""


def test_a_keyword_is_told_within_half_a_second_however_the_audio_is_cut():
    recognizer = tones.learned_recognizer().customize(keywords=[f"{G} {H} {G}"])
    samples, found = spoken([G, H, G, A, A, A]), []
    for size in (160, 7001):
        stream, told = recognizer.stream(), []
        for start in range(0, len(samples), size):
            stream.feed(samples[start : start + size])
            told += [(start + size) / RATE] * len(stream.commands)
        found.append((stream.commands, stream.finish(), told[0]))
    assert found[0][:2] == found[1][:2] and found[0][1] == f"{G} {H} {G}"
    assert 0 < found[0][2] - (tones.starts(3)[2] + 0.27) <= 0.5


def test_a_short_keyword_is_noted():
    with pytest.warns(InputWarning, match=f"'{A}' has under 6 sounds"):
        tones.recognizer().customize(keywords=[A])


def test_the_commands_customize_transcribe_and_listen(grammar, tmp_path, capsys, monkeypatch):
    tones.recognizer().save(tmp_path / "plain")
    folder, wav = str(tmp_path / "remote"), str(tmp_path / "a.wav")
    keys = [f"recognizer={tmp_path / 'plain'}", f"grammar={grammar}", f"output={folder}"]
    assert "sensitivity must be" in refusal(["customize", *keys, "sensitivity=high"], capsys)
    assert main(["customize", *keys, "sensitivity=0.6"]) == 0
    soundfile.write(wav, spoken([A, C]), RATE)
    capsys.readouterr()
    assert main(["transcribe", folder, wav, "--format", "json"]) == 0
    content = json.loads(capsys.readouterr().out)
    assert [each["word"] for each in content["words"]] == [A, C]
    assert [[*each] for each in content["commands"]] == [
        ["intent", "slots", "start", "end", "confidence"]
    ]

    class Microphone:
        def __init__(self, *_, callback):
            for piece in np.array_split(spoken([A, C]), 20):
                callback(piece[:, None])

        def __enter__(self): ...

        def __exit__(self, *_): ...

    def get(pieces):
        if not pieces:
            raise KeyboardInterrupt
        return pieces.pop(0)

    queue = type("Queue", (list,), {"put": list.append, "get": get})
    devices = {"query_devices": lambda *_: {"default_samplerate": RATE}, "PortAudioError": OSError}
    monkeypatch.setattr("sgmm.cli.listening.SimpleQueue", queue)
    monkeypatch.setitem(
        sys.modules, "sounddevice", SimpleNamespace(InputStream=Microphone, **devices)
    )
    assert main(["listen", folder]) == 0
    assert json.loads(capsys.readouterr().out)["slots"] == content["commands"][0]["slots"]
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    assert "extra listen" in refusal(["listen", folder], capsys)


def test_a_stored_list_of_phrases_becomes_commands():
    recognizer = Recognizer.load(
        Path(__file__).parents[1] / "stored/format-3-phrases/recognizer", "cpu"
    )
    for phrase in ([A, B], [A, B, C]):
        assert heard(recognizer, *phrase) == [(" ".join(phrase), {})]
    assert heard(recognizer.customize(sensitivity=1), D) == [(D, {})]
    assert recognizer.transcribe(spoken([NAMES[-1]])) == ""
