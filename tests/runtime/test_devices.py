"""An export in a browser, in Node, on a Cortex-M, from bare Python and by CMake."""

import subprocess
import sys

import numpy as np
import pytest
import soundfile
import tones
from c_programs import STRICT, need, run
from tones import GRAMMAR, NAMES, RATE, hiss, spoken

from scripts.benchmark.browser import opened
from scripts.benchmark.devices import on_board
from sgmm.runtime.exporting import export

A, B, C, _, E, F = NAMES[:6]
FILES = {"set.wav": [A, E, F, C], "two.wav": [B, B, A, C], "none.wav": NAMES[-3:]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    need("make", "cc")
    folder = tmp_path_factory.mktemp("on a device")
    (folder / "grammar.yaml").write_text(GRAMMAR, "utf-8")
    export(tones.learned_recognizer().customize(grammar=folder / "grammar.yaml"), folder)
    for name, words in FILES.items():
        soundfile.write(folder / name, spoken(words), RATE)
    run("make", "-C", folder)
    return folder


@pytest.fixture(scope="module")
def web(folder):
    need("clang", "wasm-ld")
    command = ["clang", "--target=wasm32-wasi", "--sysroot=/usr", "-E", "-include", "stdio.h", "-"]
    if subprocess.run(command, input=b"", capture_output=True).returncode:
        pytest.skip("needs wasi-libc")
    run("make", "-C", folder, "web", f"CPPFLAGS={STRICT}")
    return folder / "web"


def printed(folder, *command):
    done = subprocess.run([*map(str, command)], cwd=folder, capture_output=True, text=True)
    return done.stdout, done.returncode


@pytest.mark.parametrize("flags", [[], ["--times"], ["--commands"]])
def test_node_prints_what_the_native_program_does(flags, folder, web):
    need("node")
    stereo = np.repeat(spoken([B, B]), 3)[:, None] * [1, -1]
    soundfile.write(folder / "odd.wav", stereo, 3 * RATE, "PCM_24")
    arguments = [*flags, "model.sgmm", *FILES, "grammar.yaml", "absent.wav", "odd.wav"]
    native = printed(folder, "./transcribe", *arguments)
    assert printed(folder, "node", web / "transcribe.mjs", *arguments) == native
    assert "set.wav\t" in native[0] and native[1] == 1


def test_the_cortex_m_prints_what_the_native_program_does(folder):
    need("arm-none-eabi-gcc", "qemu-system-arm")
    run("make", "-C", folder, "board", f"CPPFLAGS={STRICT}")
    for flags in ([], ["--commands"]):
        lines, instructions, seconds = on_board(folder, [*FILES], *flags)
        assert (lines, 0) == printed(folder, "./transcribe", *flags, "model.sgmm", *FILES)
        assert instructions > 1e6 * seconds > 0


def test_python_needs_no_package(folder):
    found = printed(folder, sys.executable, "-S", "-E", "sgmm_runtime.py", "model.sgmm", *FILES)
    assert found == printed(folder, "./transcribe", "model.sgmm", *FILES)
    script = """
import sgmm_runtime, wave
stream = sgmm_runtime.Stream(sgmm_runtime.Model("model.sgmm"))
samples = wave.open("two.wav").readframes(1 << 20)
so_far = {stream.feed(samples[at : at + 333]) for at in range(0, len(samples), 333)}
stream.finish()
print(len(so_far) > 2, [(x["intent"], x["slots"].get("level")) for x in stream.commands])
"""
    assert (
        printed(folder, sys.executable, "-S", "-c", script)[0]
        == "True [('stop', None), ('set', 2)]\n"
    )


def test_cmake_builds_the_same(folder, tmp_path):
    need("cmake")
    run("cmake", "-S", folder, "-B", tmp_path, "-DCMAKE_BUILD_TYPE=Debug")
    run("cmake", "--build", tmp_path)
    programs = tmp_path / "transcribe", "./transcribe"
    assert len({printed(folder, each, "--times", "model.sgmm", *FILES) for each in programs}) == 1


def test_the_page_listens_by_keyboard_and_keeps_text_as_text(folder, web):
    need("chromium")
    quiet = hiss(2, tones.ROOM)
    soundfile.write(
        folder / "microphone.wav", np.concatenate(8 * [quiet, spoken(FILES["set.wav"])]), RATE
    )
    with opened(web, folder / "microphone.wav") as page:
        page.value("peak = 0; setInterval(() => (peak += document.querySelector('#level').value))")
        page.press("Tab")
        page.press("Enter")
        page.wait_for("#heard", '<b>"é"')
        assert page.value("document.querySelector('#heard b')") is None
        assert page.text("#listen") == "Stop" and page.value("peak") > 0
        page.press("Enter")
        page.wait_for("#status", "Stopped")
        hosts = "performance.getEntriesByType('resource').map((x) => new URL(x.name).host)"
        assert {*page.value(hosts)} == {page.value("location.host")}


def test_the_page_says_that_the_microphone_is_denied_and_takes_a_file_on_a_phone(folder, web):
    need("chromium")
    with opened(web) as page:
        size = {"width": 320, "height": 600, "deviceScaleFactor": 1, "mobile": True}
        page.call("Emulation.setDeviceMetricsOverride", **size)
        page.value("document.getElementById('listen').click()")
        page.wait_for("#status", "The microphone is denied")
        page.choose(folder / "two.wav")
        page.wait_for("#status", "Heard two.wav")
        assert page.text("#heard li:last-child strong") == "stop"
        assert page.value("document.documentElement.scrollWidth") == 320
        page.choose(folder / "grammar.yaml")
        page.wait_for("#status", "cannot be read as audio")
