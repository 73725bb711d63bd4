"""An exported page in headless Chromium, driven through the pipe of its developer tools."""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from typing import Any, BinaryIO

PATIENCE = 120  # seconds
FLAGS = "--headless --no-sandbox --remote-debugging-pipe --disable-background-networking"


class _Files(SimpleHTTPRequestHandler):
    def log_message(self, *_: Any) -> None: ...


@dataclass
class Page:
    requests: BinaryIO
    replies: BinaryIO
    session: str | None = None
    number: int = 0

    def call(self, method: str, **params: Any) -> Any:
        self.number += 1
        request = {"id": self.number, "method": method, "params": params}
        request |= {"sessionId": self.session} if self.session else {}
        self.requests.write(json.dumps(request).encode() + b"\0")
        self.requests.flush()
        while True:
            reply = json.loads(b"".join(iter(lambda: self.replies.read(1) or b"\0", b"\0")))
            if reply.get("id") == self.number:
                return reply["result"]

    def value(self, script: str) -> Any:
        found = self.call(
            "Runtime.evaluate", expression=script, awaitPromise=True, returnByValue=True
        )
        if "exceptionDetails" in found:
            raise RuntimeError(found["result"].get("description"))
        return found["result"].get("value")

    def text(self, selector: str) -> str:
        return self.value(f"document.querySelector({selector!r})?.textContent ?? ''")

    def wait_for(self, selector: str, text: str) -> None:
        deadline = time.monotonic() + PATIENCE
        while text not in self.text(selector):
            if time.monotonic() > deadline:
                raise TimeoutError(f"{selector} has no {text!r}; it says {self.text('#status')}")
            time.sleep(0.05)

    def press(self, key: str) -> None:
        keys = {"key": key, "windowsVirtualKeyCode": {"Tab": 9, "Enter": 13}[key]}
        self.call("Input.dispatchKeyEvent", type="keyDown", text="\r" * (key == "Enter"), **keys)
        self.call("Input.dispatchKeyEvent", type="keyUp", **keys)

    def choose(self, path: Path) -> None:
        chooser = self.call("Runtime.evaluate", expression="document.getElementById('file')")
        self.call(
            "DOM.setFileInputFiles", files=[str(path)], objectId=chooser["result"]["objectId"]
        )


@contextmanager
def opened(web: Path, microphone: Path | None = None) -> Iterator[Page]:
    """Once it is ready. With no WAV file for a `microphone`, that is denied."""
    flags = [*FLAGS.split(), "--use-fake-device-for-media-stream"]
    heard = [
        "--use-fake-ui-for-media-stream",
        f"--use-file-for-fake-audio-capture={microphone}%noloop",
    ]
    flags += heard if microphone else ["--deny-permission-prompts"]
    (its_input, requests), (replies, its_output) = os.pipe(), os.pipe()
    start = f'exec chromium "$@" 3<&{its_input} 4>&{its_output} 2>/dev/null'
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile,
        ThreadingHTTPServer(("127.0.0.1", 0), partial(_Files, directory=str(web))) as server,
        open(requests, "wb") as sent,
        open(replies, "rb") as received,
        subprocess.Popen(
            ["bash", "-c", start, "chromium", f"--user-data-dir={profile}", *flags],
            pass_fds=(its_input, its_output),
        ) as process,
    ):
        Thread(target=server.serve_forever, daemon=True).start()
        for each in (its_input, its_output):
            os.close(each)
        try:
            page = Page(sent, received)
            target = page.call("Target.createTarget", url="about:blank")
            page.session = page.call("Target.attachToTarget", flatten=True, **target)["sessionId"]
            page.call("Page.navigate", url=f"http://127.0.0.1:{server.server_port}/")
            page.wait_for("#status", "Ready")
            yield page
        finally:
            process.terminate()
            server.shutdown()
