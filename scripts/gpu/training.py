"""Parts 3 and 4: `sgmm train`, through its command line and its `results.json`."""

import itertools
import json
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from scripts.gpu.report import Report, cores
from sgmm.base.findings import Findings
from sgmm.base.storage import write_text
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.measuring import measure
from sgmm.corpus.settings import DataSettings, default_cache_dir
from sgmm.corpus.types import Corpus, Utterance

NOT_TRAINING = ("features", "word_graph", "decoding", "scoring")  # stages
OF_THE_CORPUS = re.compile(r"\+*data[.=]")

Results = dict[str, Any]


@dataclass
class Speech:
    keys: list[str]
    hours: float  # that are trained on


def compare(report: Report) -> None:
    """Part 3. The longest run comes last, so that it is the one that time may cut short."""
    devices = [*dict.fromkeys([str(report.device), "cpu"])]
    if not (results := _warm_up(report, devices)):
        return
    corpus, seconds = _corpus(results)
    given = Speech(_given_keys(report), sum(seconds[each] for each in corpus.train) / 3600)
    longer = _repeated(report, results, corpus, seconds, report.options.hours[0])
    for speech, device in itertools.product((given, longer), devices):
        _timed(report, speech, device)


def profile(report: Report) -> None:
    """Part 4."""
    if not (results := _warm_up(report, [str(report.device)])):
        return
    speech = _repeated(report, results, *_corpus(results), report.options.hours[1])
    tables = report.scratch / "profile.json"

    def follow(_: str) -> None:
        if tables.exists():
            report.tables |= json.loads(tables.read_bytes())

    program = "scripts.gpu.profiling", str(tables), str(report.device)
    if _timed(report, speech, str(report.device), program=program, follow=follow):
        if not report.tables.get("The largest kernels"):
            report.problems["The profiler saw no kernel"] = ""
        for row in report.tables.get("The profiler's errors", []):
            report.problems["The profiler failed"] = row["error"]


def _given_keys(report: Report) -> list[str]:
    keys = report.options.keys
    return keys if any(key.startswith("data=") for key in keys) else ["data=an4", *keys]


def _train(
    report: Report,
    label: str,
    keys: list[str],
    device: str,
    program: tuple[str, ...] = ("sgmm",),
    **how: Any,
) -> Results | None:
    """With a cache that holds only the downloaded corpora, so that every stage is computed."""
    folder = report.scratch / re.sub(r"\W+", "-", label)
    cache, corpora = folder / "cache", default_cache_dir().resolve() / "corpora"
    for each in (cache, corpora):
        each.mkdir(parents=True, exist_ok=True)
    (cache / "corpora").symlink_to(corpora)
    fixed = f"device={device}", f"cache_dir={cache}", f"hydra.run.dir={folder / 'run'}"
    try:
        if not report.run(label, [*program, "train", f"threads={cores()}", *keys, *fixed], **how):
            return None
        results: Results = json.loads((folder / "run/results.json").read_bytes())
    finally:
        shutil.rmtree(folder)  # The frames of 100 hours take many GB.
    for subject, cause in results["fallbacks"].items():
        report.problems[f"{label}: {subject} fell back to torch"] = cause
    return results


def _warm_up(report: Report, devices: list[str]) -> Results | None:
    """Brief runs, so that numba and Triton compile before anything is timed."""

    def briefly(device: str) -> Results | None:
        keys = [*_given_keys(report), "quick=true", "decode_test=false"]
        return _train(report, f"warming up on {device}", keys, device)

    with ThreadPoolExecutor() as pool:
        return next(filter(None, [*pool.map(briefly, devices)]), None)


def _timed(report: Report, speech: Speech, device: str, **how: Any) -> bool:
    started, runs = time.monotonic(), report.tables.setdefault("Runs", [])
    label = f"{len(runs) + 1}. {speech.hours:.3g} h on {device}"
    runs.append(row := {"run": label})
    if not (results := _train(report, label, speech.keys, device, **how)):
        return False
    stages = results["seconds"]
    row |= {
        "dev WER": results["dev"] and results["dev"]["wer"],
        "test WER": results["wer"],
        "seconds in all": time.monotonic() - started,
        "of training, from features": sum(stages[x] for x in stages if x not in NOT_TRAINING),
    }
    table = {row["stage"]: row for row in report.tables.get("Seconds of each stage", [])}
    for stage, seconds in stages.items():
        table.setdefault(stage, {"stage": stage})[label] = seconds
    report.tables["Seconds of each stage"] = [*table.values()]
    return True


def _corpus(results: Results) -> tuple[Corpus, dict[Utterance, float]]:
    corpus = load_corpus(DataSettings(**results["config"]["data"]))
    return corpus, measure(corpus, Findings())


def _repeated(
    report: Report, results: Results, corpus: Corpus, seconds: dict[Utterance, float], hours: float
) -> Speech:
    folder, config = report.scratch / "corpus", results["config"]
    train, total = repeat(corpus.train, seconds, hours)
    keys = write_kaldi(replace(corpus, train=train), folder)
    keys += [f"data.{key}={config['data'][key]}" for key in ("allow_pipes", "keep_stress")]
    keys += [f"search.beam={config['search']['beam']}"]  # which a corpus may set
    others = [key for key in report.options.keys if not OF_THE_CORPUS.match(key)]
    return Speech([*keys, *others], total)


def repeat(
    utterances: list[Utterance], seconds: dict[Utterance, float], hours: float
) -> tuple[list[Utterance], float]:
    """Copies under new ids and speakers that just reach `hours`, and the hours that they hold."""
    copies, total = [], 0.0
    for turn, each in ((turn, each) for turn in itertools.count() for each in utterances):
        if total >= hours:
            break
        copies.append(replace(each, id=f"{turn}-{each.id}", speaker=f"{turn}-{each.speaker}"))
        total += seconds[each] / 3600
    return copies, total


def write_kaldi(corpus: Corpus, folder: Path) -> list[str]:
    """Data folders that point to the corpus's own audio, and the keys that read them."""
    keys = ["data=kaldi", f"data.lexicon={folder / 'lexicon.txt'}"]
    keys += [f"data.lm={corpus.language_model.resolve()}"] if corpus.language_model else []
    assert corpus.lexicon is not None
    entries = (
        f"{word} {way.probability:f} {' '.join(way.phones)}\n"
        for word, ways in corpus.lexicon.pronunciations.items()
        for way in ways
    )
    write_text(folder / "lexicon.txt", "".join(entries))
    for name, utterances in corpus.sets.items():
        if not utterances:
            continue
        keys.append(f"data.{name}={folder / name}")
        for table, rest in TABLES.items():
            lines = (f"{'_'.join(each.id.split())} {rest(each)}\n" for each in utterances)
            write_text(folder / name / table, "".join(lines))
    return keys


def _segment(each: Utterance) -> str:
    end, channel = -1 if each.end is None else each.end, each.channel
    return f"{'_'.join(each.id.split())} {each.start} {end} {'' if channel is None else channel}"


TABLES = {
    "wav.scp": lambda u: u.source.resolve() if isinstance(u.source, Path) else u.source,
    "segments": _segment,
    "utt2spk": lambda each: "_".join(each.speaker.split()),
    "text": lambda each: " ".join(each.words),
}
