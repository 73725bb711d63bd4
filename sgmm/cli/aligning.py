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
from sgmm.language.languages import language_code
from sgmm.recognition.aligning import align_recording, source_name
from sgmm.recognition.corpus_alignment import align_utterances
from sgmm.recognition.recognizer import Recognizer
from sgmm.reporting.references import References
from sgmm.reporting.tables import table
from sgmm.reporting.word_times import FORMATS, Timed, Voice, merge_voices, tiers_of

WORST_PRINTED = 5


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

    recognizer, root = _recognizer(options), Path(options.audio)
    findings = Findings(collect=True, encoding_key="--encoding")
    lexicon = recognizer.decoder.hmm.vocabulary.lexicon
    settings = DataSettings(
        encoding=options.encoding,
        language=lexicon.language,
        allow_pipes=options.allow_pipes,
        transcripts=options.transcripts,
    )
    utterances, unused = folder_contents(root, findings, settings)
    for line in findings.notes + lexicon.doubts(word for each in utterances for word in each.words):
        note(line)
    for problem in findings.problems:
        print_error(problem)
    if not utterances:
        raise InputError("no recording with a transcript was found", root)
    form = options.format or "textgrid"
    job = CorpusJob(recognizer, utterances, root, _ledger(options), print_error, form, references)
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
    recognizer, seconds = _recognizer(options), audio_seconds(path)
    if _is_conversation(cues, options.text_file):
        results = list(_align_cues(recognizer, path, cues))
    else:
        try:
            results = [(Cue(0.0, seconds, ()), align_recording(recognizer, path, text))]
        except InputError as error:
            print_error(error)
            results = []
    aligned = [(cue, result) for cue, result in results if isinstance(result, Alignment)]

    def timed(as_written: bool) -> Timed:
        voices = merge_voices(
            Voice(
                each.words if as_written else each.entries,
                each.phones,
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
    recognizer: Recognizer, path: Path, cues: list[Cue]
) -> Iterator[tuple[Cue, Alignment | InputError]]:
    """Each in its own stretch of the recording, and on its speaker's channel."""
    utterances = utterances_of(path.stem, path.stem, path, cues)
    said = Pronounced.of(recognizer.decoder.hmm, [cue.words for cue in cues])
    for line in said.notes():
        note(line)
    for index, result, _ in align_utterances(recognizer, utterances, said):
        if isinstance(result, InputError):
            print_error(result)
        else:
            for line in result.notes():
                note(line, source_name(utterances[index]))
        yield cues[index], result


def _ledger(options: Namespace) -> Ledger:
    return Ledger(options.output, Origin("align"), options.overwrite)


def _recognizer(options: Namespace) -> Recognizer:
    recognizer = load_recognizer(options)
    if not options.language:
        return recognizer
    decoder = recognizer.decoder
    lexicon = replace(decoder.hmm.vocabulary.lexicon, language=language_code(options.language))
    hmm = replace(decoder.hmm, vocabulary=decoder.hmm.vocabulary.with_lexicon(lexicon))
    return replace(recognizer, decoder=replace(decoder, hmm=hmm))
