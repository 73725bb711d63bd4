"""The commands that need no Hydra. Each imports only what it uses, and returns an exit status."""

import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

from sgmm.errors import InputError


def check(options: Namespace) -> int:
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    from sgmm.corpus.check import check_corpus
    from sgmm.corpus.settings import DataSettings

    data, cache_dir = OmegaConf.structured(DataSettings), None
    for argument in options.keys:
        key, _, value = argument.partition("=")
        name = "name" if key == "data" else key.removeprefix("data.")
        if key == "cache_dir":
            cache_dir = Path(value)
        elif name == key or name not in data:
            raise InputError(f"there is no key {key}; check takes data, data.* and cache_dir")
        else:
            try:
                data[name] = value
            except OmegaConfBaseException as error:
                raise InputError(f"{key}: {str(error).splitlines()[0]}") from error
    settings: Any = OmegaConf.to_object(data)
    found = check_corpus(settings, cache_dir)
    print(found)
    return bool(found.problems)


def transcribe(options: Namespace) -> int:
    """A file that cannot be read is named, and the others are still done."""
    from sgmm.corpus.formats.audio import audio_seconds
    from sgmm.corpus.formats.text import read_lines
    from sgmm.recognizer import Recognizer
    from sgmm.reporting.word_times import FORMATS
    from sgmm.storage import write_text

    stems = Counter(Path(path).stem for path in options.audio)
    if options.output and max(stems.values()) > 1:
        raise InputError(f"two recordings would be written as {stems.most_common(1)[0][0]}")
    if options.format == "textgrid" and len(options.audio) > 1 and not options.output:
        raise InputError("a TextGrid holds one recording: give --output DIR for several")
    text = options.text
    if options.text_file:
        text = " ".join(line for _, line in read_lines(options.text_file, options.encoding))
    recognizer = Recognizer.load(options.recognizer, options.device)
    if options.speaker:
        recognizer = recognizer.with_speaker(options.speaker)
    lexicon = recognizer.decoder.hmm.vocabulary.lexicon
    if unknown := set(lexicon.spell_all((text or "").split())) - lexicon.pronunciations.keys():
        print(
            f"note: aligned as noise, not being in the lexicon: {', '.join(sorted(unknown))}",
            file=sys.stderr,
        )
    failures = 0
    for path in options.audio:
        try:
            if options.format == "text":
                suffix, content = ".hyp", f"{path}\t{recognizer.transcribe(path)}\n"
            else:
                suffix, render = FORMATS[options.format]
                content = render(path, audio_seconds(Path(path)), recognizer.align(path, text))
        except InputError as error:
            print(f"sgmm: {error}", file=sys.stderr)
            failures += 1
            continue
        if options.output:
            write_text(options.output / (Path(path).stem + suffix), content)
        else:
            print(content, end="", flush=True)
    return bool(failures)


align = transcribe


def info(options: Namespace) -> int:
    from sgmm.recognizer import ACOUSTIC_FILE, Recognizer, recognizer_folder

    recognizer = Recognizer.load(options.recognizer, "cpu")
    model, front_end, decoder = recognizer.model, recognizer.front_end, recognizer.decoder
    features, graph, search = front_end.settings, decoder.graph, decoder.settings
    steps = [
        f"{features.cepstra} {features.kind.upper()} at {features.sample_rate} Hz"
        if front_end.reads_audio
        else "ready-made features",
        f"normalised by {features.normalize}",
        f"{front_end.context} frames each side"
        if front_end.context
        else f"{features.deltas} orders of deltas",
        *([] if front_end.transform is None else ["transformed"]),
    ]
    size = (recognizer_folder(options.recognizer) / ACOUSTIC_FILE).stat().st_size
    rows = {
        "model": f"{model.kind}, {model.num_states:,} states, {model.num_gaussians:,} Gaussians",
        "parameters": f"{recognizer.num_parameters:,}",
        "bytes": f"{size:,}",
        "front end": f"{model.dim} dimensions: {', '.join(steps)}",
        "lexicon": f"{len(graph.words):,} words, {decoder.hmm.tree.num_phones} phones",
        "graph": f"{len(graph.arcs):,} arcs, {graph.path.stat().st_size:,} bytes",
        "search": ", ".join(f"{key} {value:g}" for key, value in vars(search).items()),
    }
    print("\n".join(f"{name:<12}{value}" for name, value in rows.items()))
    return 0


def report(options: Namespace) -> int:
    from sgmm.reporting.report import write_report

    print(write_report(options.folder))
    return 0
