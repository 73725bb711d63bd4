"""Building the C runtime, and running recognizers through it."""

import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import soundfile
from running import ROOT

from sgmm.runtime.exporting import SOURCES, model_file

OWN_SOURCES = ROOT / "tests/runtime"
STRICT = "-Wall -Wextra -Wshadow -Wconversion -pedantic -Werror"
SANITIZED = "-O1 -g -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"


def need(*tools):
    if absent := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"needs {' and '.join(absent)}")


def run(*command, given=b"", status=0):
    done = subprocess.run([*map(str, command)], input=given, capture_output=True, timeout=300)
    assert done.returncode == status, done.stderr.decode(errors="replace")
    assert b"Sanitizer" not in done.stderr
    assert b"runtime error" not in done.stderr
    return done


def make(folder, *settings):
    need("make", "cc")
    shutil.copytree(SOURCES, folder, dirs_exist_ok=True)
    run("make", "-C", folder, *settings)


def as_integers(samples):
    return (np.asarray(samples) * 32768).round().clip(-32768, 32767).astype("<i2")


@dataclass
class Programs:
    """`transcribe`, and the tests' own `probe` and `fuzz`, under the sanitizers."""

    folder: Path

    @classmethod
    def build(cls, folder):
        make(folder, f"CFLAGS={SANITIZED} {STRICT}")
        objects = [folder / name for name in ("wav.o", "libsgmm.a")]
        for name in ("probe", "fuzz"):
            flags = ["-std=c99", *SANITIZED.split(), *STRICT.split(), "-I", folder]
            run("cc", *flags, OWN_SOURCES / f"{name}.c", *objects, "-lm", "-o", folder / name)
        return cls(folder)

    @property
    def model(self):
        return self.folder / "model.sgmm"

    def load(self, recognizer, speaker=None):
        content, footprint = model_file(recognizer, speaker)
        self.model.write_bytes(content)
        return footprint

    def wav(self, samples, rate=16000, name="speech.wav", **form):
        soundfile.write(self.folder / name, samples, rate, **form)
        return self.folder / name

    def transcribe(self, *audio, flags=(), **keys):
        done = run(self.folder / "transcribe", *flags, self.model, *audio, **keys)
        return done.stdout.decode().splitlines(), done.stderr.decode().splitlines()

    def words(self, *paths):
        """Of each file, which must give no note."""
        lines, notes = self.transcribe(*paths)
        assert ([line.split("\t")[0] for line in lines], notes) == ([*map(str, paths)], [])
        return [line.split("\t")[1] for line in lines]

    def probe(self, what, samples, length=0, piece=160):
        command = self.folder / "probe", what, self.model, length, piece
        return run(*command, given=samples.tobytes()).stdout

    def rows(self, what, samples, width, is_live=False):
        """The `frames` or the `scores` [T, width] of 16-bit samples."""
        content = self.probe(what, samples, 0 if is_live else len(samples) + 1)
        return np.frombuffer(content, np.float32).reshape(-1, width)
