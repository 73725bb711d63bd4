"""A short use of every dependency through an installed sgmm. scripts/smoke runs it."""

import json
import pkgutil
import platform
import re
import shutil
import subprocess
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path

import av
import numpy as np
import soundfile
import torch

import sgmm
from sgmm.base.text import read_text
from sgmm.cli import main
from sgmm.corpus.formats.audio import read_utterance
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings
from sgmm.features.resampling import resample
from sgmm.language.espeak import Synthesizer
from sgmm.language.formats.lexicon import english_lexicon
from sgmm.nn import UBM, CompactSGMM

RATE = 48000


def show_versions():
    needs = [each for each in metadata.requires("sgmm") if "extra ==" not in each]
    names = [re.match(r"[\w-]+", each)[0] for each in needs] + ["triton"] * bool(
        find_spec("triton")
    )
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in names)
    print(f"Python {platform.python_version()}, {versions}", flush=True)


def import_everything():
    for module in pkgutil.walk_packages(sgmm.__path__, "sgmm."):
        if "__main__" not in module.name and ("cuda" not in module.name or find_spec("triton")):
            import_module(module.name)


def read_text_and_numbers():
    Path("old.txt").write_bytes("Привет, как дела? Сегодня хорошая погода.".encode("cp1251"))
    assert read_text(Path("old.txt"), "cp1251").startswith("Привет")
    Path("old.txt").write_bytes("Le garçon a déjà mangé à côté.".encode("cp1252"))
    assert read_text(Path("old.txt")).startswith("Le garçon")
    assert english_lexicon().spell_all(["21%"]) == ("twenty", "one", "percent")


def fit_modules():
    torch.manual_seed(0)
    labels = torch.randint(5, (400,))
    frames = (torch.randn(400, 4) + 3 * torch.randn(5, 4)[labels]).requires_grad_()
    ubm = UBM(gaussians=8, dim=4).fit(frames.detach())
    scores = CompactSGMM.from_ubm(ubm, states=5, rank=3).fit(frames.detach(), labels)(frames)
    torch.nn.functional.cross_entropy(scores, labels).backward()
    assert (scores.argmax(1) == labels).float().mean() > 0.8 and frames.grad.isfinite().all()


def encode(path, samples, container, codec):
    with av.open(path, "w", container) as out:
        out.metadata["title"] = "NOT-UTF8"
        stream = out.add_stream(codec, RATE, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[None], "flt", "mono")
        frame.sample_rate, frame.pts = RATE, 0
        out.mux(stream.encode(frame))
        out.mux(stream.encode(None))
    if container == "ipod":  # as an old recorder writes its title
        Path(path).write_bytes(Path(path).read_bytes().replace(b"NOT-UTF8", b"caf\xe9 \xff\xfe!"))
    return path


def train_and_use():
    keys = ["data=demo", "data.size=0.1", "quick=true", "recipe=plain", "device=cpu"]
    assert main(["train", *keys, "hydra.run.dir=run"]) == 0
    assert np.isfinite(json.loads(Path("run/results.json").read_text())["wer"])
    assert main(["report", "run"]) == 0

    recognizer = sgmm.Recognizer.load("run")
    utterance = load_corpus(DataSettings(size=0.1)).train[0]
    samples, rate = read_utterance(utterance)
    text = " ".join(utterance.words)
    expected = recognizer.align(samples, text, sample_rate=rate)
    samples = resample(torch.from_numpy(samples), rate, RATE).numpy()
    for name, container, codec in (("a.m4a", "ipod", "aac"), ("a.webm", "webm", "libopus")):
        path = encode(name, samples, container, codec)
        found = recognizer.align(path, text)
        assert [word for word, *_ in found] == list(utterance.words), found
        assert np.median([abs(a[1] - b[1]) for a, b in zip(found, expected, strict=True)]) < 0.05
        assert recognizer.transcribe(path)


def english_to_a_device():
    """From the recognizer in the wheel, through a grammar and `make`, to words."""
    voice = Synthesizer()
    soundfile.write("on.wav", voice.speak("switch the kitchen lights off", 140, 50), voice.rate)
    assert sgmm.Recognizer.load("english").transcribe("on.wav")
    assert main(["align", "english", "on.wav", "swɪt͡ʃ ðə kɪt͡ʃɪn laɪts ɒf", "--ipa"]) == 0
    sentence = "switch the (kitchen|bedroom) lights (on|off)"
    Path("lights.yaml").write_text(f"intents: {{Switch: {{data: [{{sentences: [{sentence}]}}]}}}}")
    assert main(["customize", "recognizer=english", "grammar=lights.yaml", "output=lights"]) == 0
    assert main(["export", "lights", "device"]) == 0
    assert Path("device/web/index.html").exists() and Path("device/board/memory.ld").exists()
    if not (shutil.which("make") and shutil.which("cc")):
        print("There is no make or no C compiler, so the export is not built")
        return
    subprocess.run(["make", "-s", "-C", "device"], check=True)
    heard = subprocess.check_output(["device/transcribe", "device/model.sgmm", "on.wav"], text=True)
    assert heard == "on.wav\tswitch the kitchen lights off\n", heard


def compile_cuda_kernels():
    """For a GPU that need not be there."""
    if not find_spec("triton"):
        print("There is no Triton, so no CUDA kernel is compiled")
        return
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from sgmm.ops.cuda.launching import Kernel

    modules = pkgutil.iter_modules(import_module("sgmm.ops.cuda").__path__, "sgmm.ops.cuda.")
    values = [each for module in modules for each in vars(import_module(module.name)).values()]
    kernels = {id(each): each for each in values if isinstance(each, Kernel)}.values()
    assert kernels
    for kernel in kernels:
        types = {
            name: f"*{kind.element_ty.mangle()}" if kind.is_ptr() else kind.mangle()
            for name, kind in kernel.types.items()
        }
        source = ASTSource(kernel.function, types)
        assert triton.compile(source, GPUTarget("cuda", 80, 32), kernel.options).asm["cubin"]


if __name__ == "__main__":
    show_versions()
    import_everything()
    read_text_and_numbers()
    compile_cuda_kernels()
    fit_modules()
    train_and_use()
    english_to_a_device()
