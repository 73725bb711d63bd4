"""The command `transcribe`."""

import io
import json
import os
import sys
from argparse import Namespace
from collections import Counter
from itertools import zip_longest
from pathlib import Path
from typing import Any, cast

from sgmm.base.errors import InputError
from sgmm.base.ledger import Ledger, Origin, digest_of
from sgmm.corpus.formats.audio import audio_seconds
from sgmm.corpus.formats.piped_audio import piped_audio
from sgmm.decoding.answers import symbol_table
from sgmm.recognition.recognizer import Recognizer
from sgmm.recognition.streaming import PAUSE, Command
from sgmm.reporting.word_times import FORMATS, Timed, Voice, as_field, on_one_line

PIPE = "-"


def transcribe(options: Namespace) -> int:
    """A file that cannot be read is named, and the others are still done."""
    options.format = options.format or ("ctm" if options.confidence else "text")
    _check(options)
    recognizer = load_recognizer(options)
    if PIPE in options.audio:
        return _listen(recognizer, options.rate)
    output = options.output and Ledger(options.output, Origin("transcribe"), options.overwrite)
    if options.format == "lattice":
        # Other words would make nonsense of the lattices that are there already.
        words = symbol_table(recognizer.decoder.graph).encode(errors="backslashreplace")
        if digest_of(options.output / "words.txt") not in ("", digest_of(words)):
            cause = "will not replace this with other content: name another output"
            raise InputError(cause, options.output / "words.txt")
        output.write("words.txt", words)
    failures = 0
    for path, name in zip(options.audio, _names(options.audio), strict=True):
        try:
            suffix, content = _answer(recognizer, path, "-".join(name.parts), options)
            if output:
                output.write_result(name.with_name(name.name + suffix), Path(path), content)
            else:
                print(content, end="", flush=True)
        except InputError as error:
            print_error(error)
            failures += 1
    return bool(failures)


def load_recognizer(options: Namespace) -> Recognizer:
    recognizer = Recognizer.load(options.recognizer, options.device, options.trust)
    return recognizer.with_speaker(options.speaker) if options.speaker else recognizer


def command_fields(command: Command) -> dict[str, Any]:
    """For JSON."""
    return {name: value for name, value in command._asdict().items() if name != "text"}


def print_error(error: InputError) -> None:
    print(f"sgmm: {error}", file=sys.stderr)


def _names(paths: list[str]) -> list[Path]:
    """Each recording's stem; or if two have the same, its path below their common folder."""
    whole = [Path(os.path.abspath(path)) for path in paths]
    if len({path.stem for path in whole}) == len({*whole}):
        return [Path(path.stem) for path in whole]
    top = os.path.commonpath([path.parent for path in whole])
    counts = Counter(path.parent / path.stem for path in {*whole})
    # a.wav and a.flac keep their suffixes.
    names = (
        path if counts[path.parent / path.stem] > 1 else path.parent / path.stem for path in whole
    )
    return [name.relative_to(top) for name in names]


def _check(options: Namespace) -> None:
    form = options.format
    is_plain = form == "text" and options.nbest is None and not options.output
    refusals = {
        "a TextGrid holds one recording: give --output DIR for several": (
            form == "textgrid" and len(options.audio) > 1 and not options.output
        ),
        "lattices number their words in a words.txt: give --output DIR": (
            form == "lattice" and not options.output
        ),
        "--nbest takes a number from 1, and the format text or json": (
            options.nbest is not None and (options.nbest < 1 or form not in ("text", "json"))
        ),
        "--confidence takes the format ctm or json": (
            options.confidence and form not in ("ctm", "json")
        ),
        "a pipe gives plain text alone: with - give no other audio, format or output": (
            PIPE in options.audio and (len(options.audio) > 1 or not is_plain)
        ),
        "--rate is for bare samples from a pipe, which is named -": (
            options.rate is not None and PIPE not in options.audio
        ),
    }
    for cause, applies in refusals.items():
        if applies:
            raise InputError(cause)


def _answer(recognizer: Recognizer, path: str, name: str, options: Namespace) -> tuple[str, str]:
    """A file's suffix, and its content."""
    shown = on_one_line(path)
    if options.nbest:
        best = recognizer.nbest(path, options.nbest)
        if options.format == "json":
            content = {"path": path, "nbest": [each._asdict() for each in best]}
            return ".json", json.dumps(content, ensure_ascii=False) + "\n"
        rows = (f"{each.acoustic:.2f}\t{each.language:.2f}\t{each.text}" for each in best)
        return ".nbest", "".join(f"{shown}\t{rank}\t{row}\n" for rank, row in enumerate(rows, 1))
    if options.format == "text":
        return ".hyp", f"{shown}\t{recognizer.transcribe(path)}\n"
    if options.format == "lattice":
        return ".lat", recognizer.lattice(path).as_kaldi(as_field(name))
    (suffix, render), seconds = FORMATS[options.format], audio_seconds(Path(path))
    if options.format == "json" and recognizer.decoder.graph.commands:
        found = recognizer.timed_commands(path)
        timed = [word for _, own in found for word in own]
        content = json.loads(render(Timed(path, name, seconds, [Voice(timed)])))
        if options.confidence:
            chances = (command.confidence for command, own in found for _ in own)
            content["words"] = [x | {"confidence": next(chances)} for x in content["words"]]
        content["commands"] = [command_fields(command) for command, _ in found]
        return suffix, json.dumps(content, ensure_ascii=False) + "\n"
    if not options.confidence:
        return suffix, render(Timed(path, name, seconds, [Voice(recognizer.align(path))]))
    words = recognizer.confidences(path)
    plain = render(Timed(path, name, seconds, [Voice([each[:3] for each in words])]))
    if options.format == "ctm":
        pairs = zip(plain.splitlines(), words, strict=True)
        return suffix, "".join(f"{line} {each.confidence:.3f}\n" for line, each in pairs)
    content = json.loads(plain) | {"words": [each._asdict() for each in words]}
    return suffix, json.dumps(content, ensure_ascii=False) + "\n"


def _listen(recognizer: Recognizer, rate: int | None) -> int:
    """Print each utterance at its pause. Whatever ends the audio, the last is printed too."""
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("- reads audio from a pipe, and there is none")
    pipe, stream = cast(io.BufferedIOBase, sys.stdin.buffer), None

    def print_ended() -> None:
        while stream and stream.utterances:
            print(stream.utterances.pop(0), flush=True)

    def print_file(path: Path) -> None:
        words = recognizer.align(path)
        for word, after in zip_longest(words, words[1:]):
            print(word[0], end=" " if after and after[1] - word[2] < PAUSE else "\n")

    usual_rate = recognizer.front_end.settings.sample_rate
    try:
        for samples, own_rate in piped_audio(pipe, rate, usual_rate, print_file):
            stream = stream or recognizer.stream(own_rate)
            stream.feed(samples)
            print_ended()
    except KeyboardInterrupt:
        return 130
    finally:
        if stream:
            stream.finish()
        print_ended()
    return 0
