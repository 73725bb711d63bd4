"""The runtime as a user builds it: here, for ARM, and into a program of their own."""

import re
import shutil

import pytest
import soundfile
import tones
from c_programs import OWN_SOURCES, STRICT, as_integers, make, need, run
from running import ROOT

from sgmm import Recognizer
from sgmm.compression.quantization import QuantizationSettings, quantize
from sgmm.corpus.formats.audio import read_utterance
from sgmm.runtime.exporting import SOURCES, export

ARM = {"aarch64-linux-gnu": "qemu-aarch64", "arm-linux-gnueabihf": "qemu-arm"}


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a device")
    export(tones.recognizer(), folder)
    make(folder, f"CPPFLAGS={STRICT}")
    return folder


def test_the_sources_are_formatted():
    need("clang-format")
    sources = [*SOURCES.rglob("*.[ch]"), *OWN_SOURCES.glob("*.c")]
    style = f"--style=file:{SOURCES.parent / '.clang-format'}"
    run("clang-format", style, "--dry-run", "--Werror", *sources)


def test_the_library_has_no_state_and_calls_for_no_memory(native):
    need("nm")
    rows = re.findall(r" (\w) _?(\w\S*)$", run("nm", native / "libsgmm.a").stdout.decode(), re.M)
    assert [name for kind, name in rows if kind in "BbCDd"] == []
    assert all(name.startswith("sgmm_") for kind, name in rows if kind in "Ti")
    called = {name for kind, name in rows if kind == "U" and not name.startswith(("sgmm_", "_"))}
    assert "memset" in called
    assert called <= {
        "memcpy",
        "memmove",
        "memset",
        "bzero",
        "sqrt",
        "sqrtf",
        "floorf",
        "GLOBAL_OFFSET_TABLE_",
    }


def test_the_stripped_program_is_small(native, tmp_path):
    need("strip")
    run("strip", "-o", tmp_path / "transcribe", native / "transcribe")
    assert (tmp_path / "transcribe").stat().st_size < 180_000


def test_the_manuals_program_prints_the_words(native):
    page, sentence = (ROOT / "docs/runtime.md").read_text("utf-8"), tones.sentence(5)
    (native / "listen.c").write_text(re.search(r"```c\n(.*?)```", page, re.DOTALL)[1])
    sources = native / "listen.c", native / "libsgmm.a"
    run("cc", "-Wall", "-Wextra", "-Werror", *sources, "-lm", "-o", native / "listen")
    samples = as_integers(tones.spoken(sentence)).tobytes()
    lines = run(native / "listen", native / "model.sgmm", given=samples).stdout.splitlines()
    assert [line.split()[-1].decode() for line in lines] == sentence


@pytest.mark.parametrize("target", ARM)
def test_arm_gives_the_same_words_and_times(target, native, trained, tiny_corpus, tmp_path):
    need(f"{target}-gcc", ARM[target])
    recognizer = Recognizer.load(trained, "cpu")
    export(
        recognizer.with_model(quantize(recognizer.model, QuantizationSettings("auto"))), tmp_path
    )
    # What another compiler built must not be taken for up to date.
    shutil.copytree(
        native, tmp_path, ignore=shutil.ignore_patterns("model.sgmm"), dirs_exist_ok=True
    )
    make(tmp_path, f"CC={target}-gcc", "LDFLAGS=-static", f"CPPFLAGS={STRICT}")
    paths = [tmp_path / f"{number}.wav" for number in range(3)]
    for path, clip in zip(paths, tiny_corpus.test, strict=False):
        soundfile.write(path, *read_utterance(clip))
    arguments, piped = ["--times", tmp_path / "model.sgmm", *paths, "-"], paths[0].read_bytes()
    expected = run(native / "transcribe", *arguments, given=piped).stdout
    assert len(expected.splitlines()) > len(paths)
    assert run(ARM[target], tmp_path / "transcribe", *arguments, given=piped).stdout == expected
