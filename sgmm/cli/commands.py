"""The commands that need no Hydra. Each imports only what it uses, and returns an exit status."""

import re
import shlex
import time
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sgmm.base.errors import InputError, check_choice
from sgmm.base.notes import note
from sgmm.base.text import parse_number

if TYPE_CHECKING:
    from sgmm.recognition.recognizer import Recognizer

CUSTOMIZE_FILES = (
    "recognizer",
    "lm",
    "text",
    "grammar",
    "phrases",
    "keywords",
    "lexicon",
    "output",
    "hydra.run.dir",
)
CUSTOMIZE_KEYS = (*CUSTOMIZE_FILES, "sensitivity", "max_bytes", "encoding", "trust")
# Scripts give these to every key=value command.
IDLE_KEYS = ("device", "cache_dir")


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


def customize(options: Namespace) -> int:
    """Like the other commands that make a recognizer, it writes one in a run's folder."""
    keys = _customize_keys(options.keys)
    source, output, run = (keys.pop(key, None) for key in ("recognizer", "output", "hydra.run.dir"))
    trust = keys.pop("trust", False)
    if not source or not keys.keys() - {"encoding"}:
        wanted = "recognizer=DIR, and lm, text, grammar, phrases, keywords, lexicon or max_bytes"
        raise InputError(f"sgmm customize needs {wanted}")
    if output and run:
        raise InputError("give only one of output and hydra.run.dir")
    from sgmm.recognition.folder import have_one_model, holds_recognizer, recognizer_folder
    from sgmm.recognition.recognizer import Recognizer

    recognizer = Recognizer.load(source, "cpu", trust).customize(**keys)
    folder = output or (run or _new_folder()) / "recognizer"
    # The working folder usually holds the user's files, so there it is laid out as a run's.
    is_here = folder.resolve() == Path.cwd() and any(folder.iterdir())
    if not holds_recognizer(folder) and (is_here or holds_recognizer(folder / "recognizer")):
        folder /= "recognizer"
    original = recognizer_folder(source)
    if holds_recognizer(folder) and not (options.overwrite or folder.samefile(original)):
        # Only an earlier customizing of this model gives way, and not what a run made.
        is_runs = folder.name == "recognizer" and (folder.parent / "results.json").exists()
        if is_runs or not have_one_model(folder, original):
            cause = "will not replace another recognizer: name another output, or give --overwrite"
            raise InputError(cause, folder)
    recognizer.save(folder)
    print(_description(recognizer, folder), f"The recognizer is in {folder}", sep="\n")
    return 0


def _new_folder() -> Path:
    """Dated as a run's is. Another command may have started in the same second."""
    dated, number = time.strftime("outputs/%Y-%m-%d/%H-%M-%S"), 1
    while True:
        with suppress(FileExistsError):
            (folder := Path(dated + f"-{number}" * (number > 1))).mkdir(parents=True)
            return folder
        number += 1


def _customize_keys(arguments: list[str]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key not in (*CUSTOMIZE_KEYS, *IDLE_KEYS):
            raise InputError(f"there is no key {key}; customize takes {', '.join(CUSTOMIZE_KEYS)}")
        if not value or key in keys:
            raise InputError(f"{key} needs one value, as in {key}=...")
        if key in IDLE_KEYS:
            note(f"{key} has no effect on customize")
        elif key in CUSTOMIZE_FILES:
            keys[key] = Path(re.sub(r"""^(['"])(.+)\1$""", r"\2", value)).expanduser()
        elif key == "encoding":
            keys[key] = value
        elif key == "sensitivity":
            if (number := parse_number(value)) is None:
                raise InputError(f"sensitivity must be from 0 to 1, not {value}")
            keys[key] = number
        elif key == "trust":
            check_choice(key, value.lower(), ("true", "false"))
            keys[key] = value.lower() == "true"
        elif re.fullmatch(r"\d+(_\d+)*|\d+(\.\d+)?e\d\d?", value, re.ASCII):
            keys[key] = round(float(value))
        else:
            raise InputError(f"max_bytes must be a number of bytes such as 2500000, not {value}")
    return keys


def info(options: Namespace) -> int:
    from sgmm.recognition.folder import recognizer_folder
    from sgmm.recognition.recognizer import Recognizer

    folder = recognizer_folder(options.recognizer)
    print(_description(Recognizer.load(folder, "cpu", options.trust), folder))
    return 0


def _description(recognizer: "Recognizer", folder: Path) -> str:
    from sgmm.decoding.graphs import GRAPH_FILE
    from sgmm.hmm.packed_lexicon import word_of
    from sgmm.recognition.folder import ACOUSTIC_FILE, bytes_by_file

    model, front_end, decoder = recognizer.model, recognizer.front_end, recognizer.decoder
    features, graph, search = front_end.settings, decoder.graph, decoder.settings
    steps = [
        front_end.extractor.summary,
        f"normalised by {features.normalize}",
        f"{front_end.context} frames each side"
        if front_end.context
        else f"{features.deltas} orders of deltas",
        *([] if front_end.transform is None else ["transformed"]),
    ]
    sizes, words = bytes_by_file(folder), len({*map(word_of, graph.words)} - {""})
    rows = {
        "model": f"{model.kind}, {model.num_states:,} states, {model.num_gaussians:,} Gaussians",
        "parameters": f"{recognizer.num_parameters:,}",
        "bytes": f"{sizes[ACOUSTIC_FILE]:,}",
        "folder": f"{sum(sizes.values()):,} bytes in all",
        "front end": f"{model.dim} dimensions: {', '.join(steps)}",
        "lexicon": f"{words:,} words, {decoder.hmm.tree.num_phones} phones",
        "graph": f"{graph.summary}, {sizes[GRAPH_FILE]:,} bytes",
        "search": ", ".join(f"{key} {value:g}" for key, value in vars(search).items()),
    }
    if count := front_end.extractor.frozen_parameters:
        size = front_end.extractor.frozen_bytes
        outside = f", and {size:,} bytes outside the folder" * bool(size)
        rows["encoder"] = f"{count:,} more parameters{outside}"
    if (adaptation := recognizer.adaptation) and adaptation.methods:
        methods = " and ".join(adaptation.methods).upper()
        rows["adaptation"] = f"to each recording, by {methods}; rounds {adaptation.rounds}"
    if recognizer.selection:
        rows["selection"] = recognizer.selection.method
    return "\n".join(f"{name:<12}{value}" for name, value in rows.items())


def cache(options: Namespace) -> int:
    from sgmm.corpus.settings import default_cache_dir
    from sgmm.recipes.housekeeping import summary, trim

    root = Path(options.cache_dir or default_cache_dir()).expanduser()
    if options.trim or options.days is not None or options.megabytes is not None:
        print(trim(root, options.days, options.megabytes))
    print(summary(root))
    return 0


def report(options: Namespace) -> int:
    from sgmm.reporting.report import compare_runs, write_report

    folders = options.folders
    print(compare_runs(folders) if folders[1:] else write_report(*folders))
    return 0


def export(options: Namespace) -> int:
    from sgmm.recognition.recognizer import Recognizer
    from sgmm.runtime import exporting

    recognizer = Recognizer.load(options.recognizer, "cpu", options.trust)
    footprint = exporting.export(recognizer, options.folder, options.speaker, options.ram)
    print(
        f"{options.folder / exporting.MODEL_FILE}: {footprint.model_bytes:,} bytes on disk, "
        f"{footprint.acoustic_bytes:,} of them the acoustic model\n"
        f"a stream takes {footprint.stream_bytes:,} bytes of memory\n"
        f"to build: make -C {shlex.quote(str(options.folder))}, or add web or board"
    )
    return 0


def benchmark(options: Namespace) -> int:
    from sgmm.benchmark.table import print_benchmark
    from sgmm.compute.devices import choose_device

    return not print_benchmark(choose_device(options.device))
