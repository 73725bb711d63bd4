"""The command `align`, for one recording or for a whole corpus."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from sgmm.alignment.phone_times import Alignment
from sgmm.alignment.texts import Pronounced
from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.ledger import Ledger, Origin
from sgmm.base.notes import note
from sgmm.cli.transcribing import load_recognizer, print_error
from sgmm.corpus.discovery import folder_contents
from sgmm.corpus.formats.audio import audio_seconds
from sgmm.corpus.formats.cues import Cue
from sgmm.corpus.formats.transcripts import read_cues
from sgmm.corpus.layouts.sidecars import utterances_of
from sgmm.corpus.settings import DataSettings
from sgmm.hmm.topology import Vocabulary
from sgmm.language.formats.lexicon import read_lexicon
from sgmm.language.formats.phones import has_stress
from sgmm.language.languages import base_language, language_code
from sgmm.language.lexicon import Lexicon
from sgmm.language.phone_map import map_text, phone_map, read_phone_map
from sgmm.language.pronouncing import spelled_lexicon
from sgmm.recognition.aligning import align_recording, source_name
from sgmm.recognition.borrowing import borrowed_parts
from sgmm.recognition.corpus_alignment import align_utterances
from sgmm.recognition.passes import Parts
from sgmm.reporting.references import References
from sgmm.reporting.tables import table
from sgmm.reporting.word_times import FORMATS, Timed, Voice, merge_voices, tiers_of

WORST_PRINTED = 5
PHONE_MAP = "phone_map.txt"


def align(options: Namespace) -> int:
    is_corpus = Path(options.audio).is_dir()
    has_text = options.text is not None or options.text_file is not None
    refusals = {
        "a folder has its own transcripts: give no words with it": is_corpus and has_text,
        "a folder's alignments need --output DIR": is_corpus and not options.output,
        "--transcripts and --allow-pipes go with a folder": (
            not is_corpus and (options.transcripts or options.allow_pipes)
        ),
        "no such file or folder": not has_text and not Path(options.audio).exists(),
        "give its words, or --text-file FILE": not is_corpus and not has_text,
    }
    for cause, applies in refusals.items():
        if applies:
            raise InputError(cause, options.audio)
    if options.text and Path(options.text).suffix and os.path.isfile(options.text):
        raise InputError("is a file and not words: give it by --text-file", options.text)
    references = options.reference and References(options.reference, options.encoding)
    status = (_align_corpus if is_corpus else _align_file)(options, references)
    if not references or (status and not is_corpus and not references.accuracy.summary()):
        return status
    for line in references.notes():
        note(line)
    for problem in references.findings.problems:
        print_error(problem)
    # Without --output, standard output holds the alignment.
    print(references.table(), file=sys.stdout if options.output else sys.stderr)
    return status or bool(references.findings.problems)


def _align_corpus(options: Namespace, references: References | None) -> int:
    from sgmm.reporting.aligned_corpus import CorpusJob  # which brings in matplotlib

    recognizer, root = load_recognizer(options), Path(options.audio)
    findings = Findings(collect=True, encoding_key="--encoding")
    settings = DataSettings(
        encoding=options.encoding,
        language=language_code(options.language)
        or recognizer.decoder.hmm.vocabulary.lexicon.language,
        allow_pipes=options.allow_pipes,
        transcripts=options.transcripts,
    )
    utterances, unused = folder_contents(root, findings, settings)
    for line in findings.notes:
        note(line)
    for problem in findings.problems:
        print_error(problem)
    if not utterances:
        raise InputError("no recording with a transcript was found", root)
    form, words = options.format or "textgrid", [x for each in utterances for x in each.words]
    parts = _for_words(recognizer, words, options)
    for line in parts.decoder.hmm.vocabulary.lexicon.doubts(words):
        note(line)
    given = _ledger(options), print_error, form, references, options.exact
    job = CorpusJob(parts, utterances, root, *given)
    summary = job.run(findings.problems, unused)
    done = [row for row in summary.rows if row.seconds is not None]
    reused = f" ({summary.reused:,} needed no new work)" if summary.reused else ""
    print(
        f"Aligned {len(done):,} of {len(summary.rows) + len(unused):,} recordings{reused}, "
        f"{sum(row.seconds or 0 for row in done) / 60:,.1f} minutes, into {options.output}"
    )
    print(f"Unknown words: {len(job.said.guessed | job.said.unsayable):,}, in unknown_words.csv")
    print("These fit worst; fit.csv and fit.png rank them all:\n")
    worst = [
        [row.recording, "none" if row.fit is None else f"{row.fit:.2f}"]
        for row in summary.rows[:WORST_PRINTED]
    ]
    print(table(["recording", "fit"], worst), end="\n\n")
    return bool(summary.errors or findings.problems)


def _align_file(options: Namespace, references: References | None) -> int:
    path, form = Path(options.audio), options.format or "ctm"
    text, cues = options.text, []
    if options.text_file:
        findings = Findings(encoding_key="--encoding")
        cues = read_cues(options.text_file, options.encoding, findings, path)
        text = " ".join(word for cue in cues for word in cue.words)
        for line in findings.notes:
            note(line)
    seconds = audio_seconds(path)
    recognizer = _for_words(load_recognizer(options), text.split(), options)
    if _is_conversation(cues, options.text_file):
        results = list(_align_cues(recognizer, path, cues, options.exact))
    else:
        try:
            results = [
                (
                    Cue(0.0, seconds, ()),
                    align_recording(recognizer, path, text, is_exact=options.exact),
                )
            ]
        except InputError as error:
            print_error(error)
            results = []
    aligned = [(cue, result) for cue, result in results if isinstance(result, Alignment)]

    def timed(as_written: bool) -> Timed:
        voices = merge_voices(
            Voice(
                each.words if as_written else each.entries,
                [(*x, own) for x, own in zip(each.phones, each.goodness, strict=True)],
                cue.speaker,
                cue.channel,
                cue.tier,
            )
            for cue, each in aligned
        )
        return Timed(options.audio, path.stem, seconds, voices)

    if not aligned:
        if options.output:
            _ledger(options).remove_results([path])
        return 1
    suffix, render = FORMATS[form]
    content = render(timed(as_written=form not in ("ctm", "json")))
    if options.output:
        _ledger(options).write_result(Path(path.stem + suffix), path, content)
    else:
        print(content, end="", flush=True)
    if references:
        references.compare(Path(path.parent.name, path.stem), tiers_of(timed(as_written=True)))
    return len(aligned) < len(results)


def _is_conversation(cues: list[Cue], transcript: Path | None) -> bool:
    """Otherwise the words are one text, which needs no trust in the times of subtitles."""
    if not transcript or len({cue.speaker for cue in cues}) < 2:
        return False
    overlap = any(b.start < a.end and a.speaker != b.speaker for a, b in pairwise(cues))
    has_channels = any(cue.channel is not None for cue in cues)
    return overlap or has_channels or transcript.suffix.lower() == ".textgrid"


def _align_cues(
    recognizer: Parts, path: Path, cues: list[Cue], is_exact: bool
) -> Iterator[tuple[Cue, Alignment | InputError]]:
    """Each in its own stretch of the recording, and on its speaker's channel."""
    utterances = utterances_of(path.stem, path.stem, path, cues)
    said = Pronounced.of(recognizer.decoder.hmm, [cue.words for cue in cues])
    for line in said.notes():
        note(line)
    for index, result, _ in align_utterances(recognizer, utterances, said, is_exact=is_exact):
        if isinstance(result, InputError):
            print_error(result)
        else:
            for line in result.notes():
                note(line, source_name(utterances[index]))
        yield cues[index], result


def _ledger(options: Namespace) -> Ledger:
    return Ledger(options.output, Origin("align"), options.overwrite)


def _for_words(parts: Parts, words: list[str], options: Namespace) -> Parts:
    """With pronunciations from where the options say, and borrowed phones if they need those."""
    hmm, findings = parts.decoder.hmm, Findings(encoding_key="--encoding")
    own, known = hmm.vocabulary.lexicon, hmm.vocabulary.phones
    language, lexicon = language_code(options.language), None
    is_foreign = own.language and base_language(language) not in ("", base_language(own.language))
    if options.lexicon:
        lexicon = read_lexicon(
            options.lexicon, options.encoding, findings, has_stress(known), known
        )
    elif options.ipa or is_foreign:
        lexicon = spelled_lexicon(words, language, options.ipa)
    for line in findings.notes:
        note(line)
    if lexicon is not None and not lexicon.pronunciations:
        raise InputError("no word of the transcripts can be pronounced", options.audio)
    if lexicon and (options.phone_map or not {*lexicon.phones} <= {*known}):
        return _borrowing(parts, replace(lexicon, language=language), options)
    if options.phone_map:
        raise InputError("--phone-map needs --lexicon, --ipa or another --language")
    entries = {} if is_foreign or options.ipa else dict(own.pronunciations)
    if lexicon:
        entries |= {own.find(word) or word: x for word, x in lexicon.pronunciations.items()}
    elif not language:
        return parts
    vocabulary = hmm.vocabulary.with_lexicon(Lexicon(entries, language or own.language))
    return replace(parts, decoder=replace(parts.decoder, hmm=replace(hmm, vocabulary=vocabulary)))


def _borrowing(parts: Parts, lexicon: Lexicon, options: Namespace) -> Parts:
    """The map is written beside the output, unless that is the file that was given."""
    known, file, findings = parts.decoder.hmm.vocabulary.phones, options.phone_map, Findings()
    given = read_phone_map(file, known, options.encoding, findings) if file else {}
    try:
        phones = phone_map(lexicon.phones, known, given)
    except InputError as error:
        raise InputError(f"{error.cause}: map them with --phone-map", options.lexicon) from None
    if not options.output:
        findings.note_all("phones borrowed", [f"{x} as {' '.join(phones[x])}" for x in phones])
    elif not (file and file.resolve() == (options.output / PHONE_MAP).resolve()):
        ledger = _ledger(options)
        ledger.write(PHONE_MAP, map_text(phones))
        usage = "correct it with" if ledger.origin_of(PHONE_MAP) else "not used without"
        findings.note(f"what each phone borrows; {usage} --phone-map", options.output / PHONE_MAP)
    for line in findings.notes:
        note(line)
    return borrowed_parts(parts, Vocabulary(lexicon), phones)
