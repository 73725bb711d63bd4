"""What captions show besides the words: who speaks, and what else is heard."""

import html
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from sgmm.base.findings import Findings
from sgmm.base.text import fields

VOICE = re.compile(r"<v(?:\.[^\s>]*)?\s+([^>]+)>", re.IGNORECASE)
TURN = re.compile(r"^(?:>>+|[-–—](?!\d))\s*")
INNER_TURN = re.compile(r"\s(?=>>)|(?<=[.?!])\s(?=[-–—]\s?[^\W\d]|[A-Z][A-Z .]+:\s)")
# ANN:, Dr. Lee:, Speaker 2:, [SPEAKER_00]:, MAN (on radio): and Ann Smith (she/her):
LABEL = re.compile(
    r"(?:\[(?P<enclosed>[^][]{1,40})\]|(?P<name>[^\W\d][\w .,'’#&@-]{0,40}?))"
    r"\s*(?:\([^()]*\)|\[[^][]*\])?\s?(?::(?:\s+|$|(?=[^\W\d]))|：\s*)"
)
MAX_NAME_WORDS = 4
PARTICLES = {"de", "del", "der", "di", "da", "du", "la", "le", "van", "von", "bin", "al", "and"}
# Words that start a sentence before a colon, and are spoken.
OPENERS = re.compile(
    r"(?:note|remember|warning|caution|attention|important|question|answer|example|problem|result"
    r"|step|chapter|part|rule|number|lesson|tip|fact|reason|option|first|second|third|next|finally"
    r"|one|two|three|look|listen|so|well|now|ok|okay|yes|no|again|and|but|the|this|that|here|there"
    r"|i|we|you|he|she|it|they|my|for|in|say|repeat|quote|https?)\b(?![.-])",
    re.IGNORECASE,
)
ASIDE = re.compile(r"[(（]([^()（）]+)[)）]|(?<!\S)\*([^*]+)\*(?!\w)")
SOUND = re.compile(
    r"\b(?:laugh|chuckl|giggl|sigh|cough|appla?u|aplau|m[uú]si[ckq]|inaudib|indistinct|unintellig"
    r"|unclear|cross-?talk|silen|pause|noise|cheer|gasp|groan|beep|static|sob\b|sniff|whisper"
    r"|breath|thunder|gunshot|foreign|risa|riso|ríe|rire|rit\b|ride\b|soupir|suspir|lach|gelächter"
    r"|seufz|сме[хеё]|аплод|музык|вздых)|[笑咳]|拍手"
    # As in (door slams), (clears throat) and (phone ringing).
    r"|^(?:\w+ ){0,2}\w{2,}(?:[^\Wsiu]s|ing)(?: \w+){0,2}$",
    re.IGNORECASE,
)
SPEECH = re.compile(r"\d|^(?:and|or|but|as|if|i|we|you|it|that|which|the|a|an|in|for|not)\b")

Piece = tuple[str, bool, str]  # the voice that markup names, whether it starts a turn, and text
Turn = tuple[str, tuple[str, ...]]  # a speaker, or "", and their words


def spoken_turns(cues: Sequence[Sequence[str]], path: Path, findings: Findings) -> list[list[Turn]]:
    """For the lines of each cue, who says what. Sounds become tags."""
    pieces = [_pieces(lines) for lines in cues]
    names = _names(pieces, path, findings)
    spellings: dict[str, str] = {}  # ANN is Ann
    asides: dict[str, bool] = {}  # inside sentences, and whether each was taken for a sound
    found = []
    for own in pieces:
        turns: list[tuple[str, list[str]]] = []
        speaker = ""
        for voice, is_turn, text in own:
            speaker = voice or ("" if is_turn else speaker)
            if (label := LABEL.match(text)) and _name(label) in names:
                speaker, text = voice or _name(label), text[label.end() :]
            speaker = spellings.setdefault(speaker.casefold(), speaker)
            if not turns or turns[-1][0] != speaker:
                turns.append((speaker, []))
            turns[-1][1].append(text)
        said = [(name, _words(lines, asides)) for name, lines in turns]
        found.append([(name, words) for name, words in said if words])
    for what, is_sound in (("as sounds, and not as words", True), ("as spoken", False)):
        findings.note_all(f"read {what}", [x for x in asides if asides[x] == is_sound], path)
    return found


def _pieces(lines: Sequence[str]) -> list[Piece]:
    pieces = []
    for line in lines:
        parts = ["", *VOICE.split(line)]
        for voice, text in zip(parts[::2], parts[1::2], strict=True):
            name = " ".join(fields(html.unescape(voice)))
            for part in INNER_TURN.split(" ".join(html.unescape(text).split())):
                if part or name:
                    pieces.append((name, bool(TURN.match(part)), TURN.sub("", part)))
                name = ""
    return pieces


def _name(label: re.Match[str]) -> str:
    return (label["enclosed"] or label["name"]).strip()


def _names(cues: list[list[Piece]], path: Path, findings: Findings) -> set[str]:
    """Which of the labels before a colon are names, by their form and by their neighbours."""
    labels = [
        (place, label, is_turn, is_turn or not at)
        for place, own in enumerate(cues)
        for at, (_, is_turn, text) in enumerate(own)
        if (label := LABEL.match(text)) and len(_name(label).split()) <= MAX_NAME_WORDS
    ]
    counts = Counter(_name(label).casefold() for _, label, _, _ in labels)
    heads = {at: _name(label) for at, label, _, _ in labels if not OPENERS.match(_name(label))}
    is_habit = len(heads) == len(cues) or any({at - 1, at + 1} <= heads.keys() for at in heads)
    names, doubtful = set(), set()
    for place, label, is_turn, is_first in labels:
        name, words = _name(label), _name(label).split()
        is_capitals = name.isupper() and not label.string.isupper() and len(name) > 1
        is_title = all(not word[0].islower() or word in PARTICLES for word in words)
        is_repeated, is_long = counts[name.casefold()] > 1, len(words) > 1
        is_dialogue = is_habit or any(heads.get(place + at, name) != name for at in range(-2, 3))
        is_marked = is_capitals or is_title and is_repeated
        if OPENERS.match(name):  # THE COURT, and He Wei again and again, are names still.
            is_name = is_marked and is_long or is_capitals and is_repeated
        elif name.lower() == name.upper():  # in a script with no capitals to tell by
            is_name = is_first and is_dialogue
        elif is_title:
            is_name = is_marked or is_dialogue or is_turn or is_first and is_long
        else:  # as people type their names into a meeting
            is_name = is_first and is_dialogue and is_repeated
        if is_name or label["enclosed"]:
            names.add(name)
        elif (is_title or is_repeated) and not OPENERS.match(name):
            doubtful.add(name)
    findings.note_all("read as speakers' names, and not as words", sorted(names), path)
    what = "read as words, though they may be speakers' names"
    findings.note_all(what, sorted(doubtful - names), path)
    return names


def _words(lines: list[str], asides: dict[str, bool]) -> tuple[str, ...]:
    text = "\n".join(line if line.strip("♪♫ ") else line and "[music]" for line in lines)

    def as_tag(aside: re.Match[str]) -> str:
        inside, before = " ".join((aside[1] or aside[2]).split()), text[: aside.start()]
        stands_alone = not before.rstrip(" ") or before.rstrip(" ")[-1] in "\n.?!…)"
        is_marked = stands_alone or inside.isupper() and not text.isupper()
        # Stars also stress a word, so only what they hold can tell.
        if aside[1] and is_marked:
            return f" [{inside}] "
        is_sound = bool(SOUND.search(inside)) and not SPEECH.match(inside.lower())
        asides[f"({inside})"] = is_sound
        return f" [{inside}] " if is_sound else aside[0]

    return tuple(fields(re.sub("[♪♫]", " ", ASIDE.sub(as_tag, text))))
