"""The benchmark's two tables."""

from typing import Any

from sgmm.reporting.tables import table, with_interval

# Our stages, Kaldi's stages, and the model whose WER follows from them.
WORK = {
    "Monophones, alignment, triphones": (
        "gmm.monophones gmm.alignment gmm.tree gmm.triphones",
        "monophones alignment triphones",
        "",
    ),
    "Full UBM and full SGMM": ("sgmm.tree sgmm.full_ubm sgmm.full", "ubm sgmm", ""),
    "Graph": ("gmm.word_graph gmm.graph", "lexicon lexicon_grammar gmm_graph", ""),
    "Decoding, GMM": ("gmm.decoding", "gmm_decoding", "gmm"),
    "Decoding, full SGMM": ("sgmm.decoding", "sgmm_decoding", "sgmm"),
}


def kaldi_seconds(stage: dict[str, Any], name: str, jobs: int) -> float:
    """The wall time, or the CPU time spread perfectly over the jobs where that is less.

    So a busy machine can only count against us. Graph stages have no jobs to spread over.
    """
    cores = 1 if "graph" in name or "lexicon" in name else jobs
    return min(stage["wall_seconds"], stage["cpu_seconds"] / cores)


def summary(ours: dict[str, Any], kaldi: dict[str, Any], jobs: int) -> str:
    rows = []
    for work, (own, other, model) in WORK.items():
        seconds = sum(ours["seconds"][name] for name in own.split())
        row = [work, f"{seconds:.1f}", "", "", with_interval(ours["wer"].get(model)), ""]
        if kaldi:
            theirs = sum(kaldi_seconds(kaldi[name], name, jobs) for name in other.split())
            row[2:4] = f"{theirs:.1f}", f"{theirs / seconds:.1f}"
            row[5] = f"{kaldi[f'{model}_scoring']['wer']:.1f}" if model else ""
        rows.append(row)
    header = ["work", "sgmm (s)", "Kaldi (s)", "times faster", "sgmm WER", "Kaldi WER"]
    rates, ubm, seconds = (ours[name] for name in ("scoring", "ubm", "seconds"))
    forward, product = rates["forward"] / 1e9, rates["product"] / 1e9
    first, later = seconds["first_rank"], seconds["next_rank"]
    singles = [
        ["Dense scoring", f"{forward:.0f} of {product:.0f} GFLOP/s, {forward / product:.0%}"],
        ["UBM iteration", ", ".join(f"{name} {value:.2f} s" for name, value in ubm.items())],
        ["One more rank", f"{later:.1f} s after {first:.1f} s, {later / first:.1%}"],
    ]
    return f"{table(header, rows)}\n\n{table(['operation', 'measured'], singles)}"
