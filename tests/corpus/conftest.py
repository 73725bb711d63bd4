import urllib.request

import numpy as np
import pytest
import soundfile


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    """No test may reach a corpus's real home, directly or through a proxy."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def urlopen(url, timeout):
        assert url.startswith("http://127.0.0.1:")
        return opener.open(url, timeout=timeout)

    monkeypatch.setattr(urllib.request, "urlopen", urlopen)


@pytest.fixture(scope="session")
def tone():
    def make(seconds=1.0, rate=16000):
        time = np.arange(round(seconds * rate)) / rate
        return (0.3 * np.sin(2 * np.pi * (200 + 150 * time) * time)).astype(np.float32)

    return make


@pytest.fixture
def write(tmp_path, tone):
    """Writes text, bytes, samples or a number of seconds of a tone under tmp_path."""

    def make(name, content=1.0, rate=16000, **options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        else:
            samples = tone(content, rate) if isinstance(content, float) else content
            soundfile.write(path, samples, rate, **options)
        return path

    return make
