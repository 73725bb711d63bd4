"""The `sgmm` command. Everything heavy is imported late, so that help is instant."""

import argparse
import atexit
import codecs
import gc
import io
import json
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import sgmm
from sgmm.base.errors import InputError
from sgmm.base.notes import BEFORE_COMPILING, printed_notes

# torch reads this as it loads. Its idle threads would spin on the cores that ours are working on.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

# Each takes key=value arguments.
HYDRA_COMMANDS = {
    "train": "train and score a recognizer: data=an4 model=compact model.rank=20 (-m to sweep)",
    "evaluate": "score a recognizer: recognizer=DIR data=an4 [adaptation=sva] [selection=gms]",
    "quantize": "shrink a recognizer: recognizer=DIR scheme=multi [data=an4]",
    "integrate": "make one GMM from several: recognizers=[DIR,DIR] mixtures=8 [data=an4]",
}
BRIEF_COMMANDS = ("transcribe", "align", "listen", "customize", "export", "info")
FORMATS = ("ctm", "textgrid", "json")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "sgmm", description=sgmm.__doc__, epilog="sgmm COMMAND --help lists a command's options."
    )
    parser.add_argument("--version", action="version", version=f"sgmm {sgmm.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in HYDRA_COMMANDS.items():
        commands.add_parser(name, help=summary)

    def add(name: str, summary: str, module: str = "commands") -> argparse.ArgumentParser:
        """A command that the function of its name in `module` runs."""
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(module=module)
        return command

    check = add("check", "read a corpus, and list its size and every problem")
    check.add_argument("keys", nargs="*", metavar="key=value", help="the data keys of train")
    customize = add("customize", "give a recognizer other words, with no training")
    customize.add_argument(
        "keys",
        nargs="*",
        metavar="key=value",
        help="recognizer=DIR [lm=FILE | text=FILE | grammar=FILE | phrases=FILE] [keywords=FILE] "
        "[sensitivity=0.5] [lexicon=FILE] [max_bytes=N] [encoding=NAME] [output=DIR] [trust=true]",
    )
    transcribe = add(
        "transcribe", "print the words in audio files, or with - in a pipe", "transcribing"
    )
    align = add("align", "find the times of known words and their phones", "aligning")
    listen = add(
        "listen", "print what the microphone hears: each command, or each utterance", "listening"
    )
    for command in (transcribe, align, listen):
        command.add_argument("recognizer", type=Path, help="a folder, or english")
    listen.add_argument(
        "--input", metavar="NAME", help="a microphone's number, or part of its name"
    )
    transcribe.add_argument("audio", nargs="+")
    align.add_argument("audio", help="a recording, or the folder of a corpus")
    text = align.add_mutually_exclusive_group()
    text.add_argument("text", nargs="?", help="a recording's words")
    text.add_argument("--text-file", type=Path, help="read the words from this file")
    align.add_argument("--encoding", help="of text files that are not Unicode")
    align.add_argument(
        "--language",
        metavar="CODE",
        help="of the text; another than the recognizer's is pronounced by eSpeak NG",
    )
    sounds = align.add_mutually_exclusive_group()
    sounds.add_argument("--lexicon", type=Path, metavar="FILE", help="in IPA or the model's phones")
    sounds.add_argument("--ipa", action="store_true", help="the transcripts are IPA themselves")
    align.add_argument("--phone-map", type=Path, metavar="FILE", help="what each phone borrows")
    align.add_argument("--exact", action="store_true", help="align every word, however it fits")
    align.add_argument("--transcripts", metavar="TABLE", help="of a folder that has several")
    align.add_argument("--allow-pipes", action="store_true", help="run the commands in wav.scp")
    align.add_argument("--reference", type=Path, metavar="DIR", help="TextGrids to compare with")
    transcribe.add_argument("--format", choices=("text", *FORMATS, "lattice"))
    more = transcribe.add_mutually_exclusive_group()
    more.add_argument("--nbest", type=int, metavar="N", help="the best sentences, with scores")
    more.add_argument("--confidence", action="store_true", help="of each word, in ctm or json")
    transcribe.add_argument("--rate", type=int, metavar="HZ", help="of bare 16-bit samples from -")
    align.add_argument(
        "--format",
        choices=(*FORMATS, "phone-ctm", "csv"),
        help="by default ctm for a recording, and textgrid for a folder",
    )
    for command in (transcribe, align):
        command.add_argument("--output", type=Path, metavar="DIR", help="a file for each recording")
    for command in (transcribe, align, listen):
        command.add_argument("--speaker", type=Path, metavar="FILE", help="a speaker's transform")
        command.add_argument("--device", default="auto", help="auto, cpu or cuda")
    for command in (transcribe, align, customize):
        command.add_argument(
            "--overwrite", action="store_true", help="replace what another command made there"
        )
    info = add("info", "describe a recognizer")
    info.add_argument("recognizer", type=Path)
    export = add("export", "write a model file and a C runtime for it, for make")
    export.add_argument("recognizer", type=Path)
    export.add_argument("folder", type=Path)
    export.add_argument("--ram", type=int, metavar="BYTES", help="the most for a live stream")
    export.add_argument("--speaker", type=Path, metavar="FILE", help="a speaker's transform")
    for command in (transcribe, align, listen, info, export):
        command.add_argument(
            "--trust", action="store_true", help="import the class that the recognizer names"
        )
    cache = add("cache", "show the cache, or trim it")
    cache.add_argument("--cache-dir", metavar="DIR")
    cache.add_argument("--trim", action="store_true", help="remove stages that cannot be reused")
    cache.add_argument("--days", type=float, metavar="N", help="and those unused for this long")
    cache.add_argument("--megabytes", type=float, metavar="N", help="and the oldest beyond this")
    report = add("report", "make a table, a CSV and plots of a run or a sweep; or pair runs")
    report.add_argument("folders", nargs="+", type=Path, help="several are paired with the first")
    add("benchmark", "check and time the kernels, with no corpus").add_argument(
        "--device", default="auto", help="auto, cpu or cuda"
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command in this process. Bad input is a line on standard error, and no exception.

    Args:
        arguments: What follows `sgmm` on a command line; by default this process's own.

    Returns:
        The exit status: 0 for success, 1 for bad input, 130 if it was interrupted.

    Example:
        >>> main(["transcribe", "run", "talk.wav", "--output", "words"])
        0
    """
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    _never_fail_to_print()
    try:
        with printed_notes():
            return _run(arguments)
    except BrokenPipeError:  # as in `sgmm transcribe ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(f"sgmm: {InputError(error.strerror or str(error), error.filename)}", file=sys.stderr)
    except InputError as error:
        print(f"sgmm: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        print("sgmm: interrupted; the same command goes on from here", file=sys.stderr)
        return 130
    return 1


def program() -> None:
    """`main` as a whole process. A short command spends a third less time and a sixth less memory.

    Importing torch makes many objects and no garbage, and taking it apart again at exit reads in
    libraries that were never used.
    """
    BEFORE_COMPILING.append("note: compiling kernels for this CPU, so this first run is slower")
    if sys.argv[1:2] not in ([command] for command in BRIEF_COMMANDS):
        sys.exit(main())
    gc.set_threshold(1_000_000)
    status = main()
    atexit._run_exitfuncs()
    try:
        sys.stdout.flush()
    except OSError:
        status = 1
    os._exit(status)


def _run(arguments: list[str]) -> int:
    if arguments and arguments[0] in HYDRA_COMMANDS:
        from sgmm.recipes.launch import launch

        launch(arguments[0], arguments[1:])
        return 0
    options = make_parser().parse_args(arguments)
    return int(getattr(import_module(f"sgmm.cli.{options.module}"), options.command)(options))


def _never_fail_to_print() -> None:
    """What the terminal cannot show is escaped, in a way that keeps JSON valid."""

    def escaped(error: UnicodeError) -> tuple[str | bytes, int]:
        assert isinstance(error, UnicodeEncodeError)
        try:  # the bytes of a file's name, as the system gave them
            return codecs.lookup_error("surrogateescape")(error)
        except UnicodeError:
            return json.dumps(error.object[error.start : error.end])[1:-1], error.end

    codecs.register_error("sgmm", escaped)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="sgmm")
