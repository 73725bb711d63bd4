from pathlib import Path

import pytest
from c_programs import need

from scripts.benchmark import peer, runtime
from sgmm import Recognizer


@pytest.fixture(autouse=True)
def _quick_builds(monkeypatch):
    need("make", "cc")
    if not Path("/proc/self/status").exists():
        pytest.skip("memory is read from Linux's /proc")
    monkeypatch.setenv("CFLAGS", "-O1")


def test_the_runtime_has_a_row_among_the_peers(trained, tiny_corpus):
    found = peer.measure([f"c:{trained}"], tiny_corpus.test[:2])
    (own,) = found.values()
    assert own["bytes"] < own["peak_bytes"] < 8e6
    assert f"| {own['code_bytes'] / 1e3:.0f} |" in " ".join(peer.summary(found).split())


def test_its_words_are_pythons_and_a_streams_memory_stays_flat(trained, tiny_corpus, tmp_path):
    recognizer, clips = Recognizer.load(trained, "cpu"), tiny_corpus.test[:3]
    exported = runtime.Exported(recognizer, tmp_path)
    assert runtime.agreement(recognizer, exported, clips).count("3 of 3") == 2
    assert runtime.forms(recognizer, exported, clips[:1]).count("1 of 1") >= len(runtime.FORMS) - 1
    rows = runtime.long_stream(exported, clips, (1, 4)).splitlines()[-2:]
    early, late = (float(row.split("|")[2]) for row in rows)
    assert late - early < 0.2
