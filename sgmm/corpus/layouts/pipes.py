"""Running the commands of a Kaldi wav.scp."""

import subprocess
import tempfile
from typing import BinaryIO, cast

from sgmm.base.errors import InputError
from sgmm.corpus.types import Pipe

MAX_PIPE_BYTES = 2**30


def pipe_output(pipe: Pipe) -> bytearray:
    with (
        tempfile.TemporaryFile() as messages,
        subprocess.Popen(
            pipe.command,
            shell=True,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=messages,
        ) as process,
    ):
        output = bytearray()
        while block := cast(BinaryIO, process.stdout).read(2**20):
            output += block
            if len(output) > MAX_PIPE_BYTES:
                process.kill()
                raise InputError(f"output past the limit of {MAX_PIPE_BYTES:,} bytes", str(pipe))
        if status := process.wait():
            messages.seek(0)
            said = messages.read()[-300:].decode(errors="replace").strip()
            raise InputError(f"the command failed with status {status}: {said}", str(pipe))
    return output
