"""Results as a LaTeX table, with a row for each setting."""

import re
from collections.abc import Mapping, Sequence
from statistics import mean, stdev

from sgmm.reporting.runs import SETS, Row

COMMANDS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row, these two would belong to the line break before it.
    "*": "{*}",
}


def as_latex(text: str) -> str:
    """A user's text, which LaTeX shows as it is."""
    specials = r"[\\~^<>|\[*&%$#_{}]"
    return re.sub(specials, lambda x: COMMANDS.get(x[0], f"\\{x[0]}"), " ".join(text.split()))


def latex_table(groups: Mapping[str, Sequence[Row]], corpus: str) -> str:
    """`groups` has, by its name, the runs of each setting: one for each seed."""
    has_seeds = any(len(group) > 1 for group in groups.values())
    columns = {
        "System": [as_latex(name) for name in groups],
        "Seeds": [str(len(group)) * has_seeds for group in groups.values()],
        "Parameters": [
            f"{mean(row['parameters'] for row in group):,.0f}" for group in groups.values()
        ],
    }
    for name, prefix in SETS.items():
        columns[f"{name.title()} WER"] = [_wer(group, prefix) for group in groups.values()]
        columns[rf"$\Delta$ {name}"] = [_difference(group, name) for group in groups.values()]
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    header, *rows = (
        " & ".join(row) + r" \\" for row in (columns, *zip(*columns.values(), strict=True))
    )
    caption = r"Word error rates (\%)" + f" on {as_latex(corpus)}" * bool(corpus)
    caption += r". $\Delta$ is a system's less its baseline's."
    if has_seeds:
        caption += r" Means over seeds are given $\pm$ their standard deviation."
    if any("[" in cell for name in columns if "Delta" in name for cell in columns[name]):
        caption += r" Brackets hold paired 95\% bootstrap intervals over utterances."
    lines = [
        r"% Needs \usepackage{booktabs}",
        r"\begin{table*}",
        r"\centering\footnotesize",
        rf"\caption{{{caption}}}\smallskip",
        rf"\begin{{tabular}}{{l{'r' * (len(columns) - 1)}}}",
        *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _wer(group: Sequence[Row], prefix: str, sign: str = "") -> str:
    values = [row.get(f"{prefix}wer") for row in group]
    if len(scores := [value for value in values if value is not None]) < len(group):
        return ""
    spread = rf" \pm {stdev(scores):.1f}" if len(group) > 1 else ""
    return f"${mean(scores):{sign}.1f}{spread}$"


def _difference(group: Sequence[Row], name: str) -> str:
    text = _wer(group, f"difference.{name}.", "+")
    if text and len(group) == 1:
        text += " $[{:+.1f}, {:+.1f}]$".format(*group[0][f"difference.{name}.interval"])
    return text
