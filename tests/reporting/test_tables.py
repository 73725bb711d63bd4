"""Reports of results that are written here, so that every figure is known."""

import hashlib
import shutil
import subprocess

import pytest

from sgmm import InputError, InputWarning
from sgmm.base.storage import write_json
from sgmm.reporting.plots import plot_wer
from sgmm.reporting.report import compare_runs, write_report
from sgmm.reporting.runs import read_runs
from sgmm.reporting.tables import as_text, closing_table


def scores(model, wer, size):
    sizes = {"parameters": size, "bytes": 4 * size}
    return {"model": model, "wer": wer, "interval": [wer - 2, wer + 2], "dev": None, **sizes}


def results(rank, seed, wer):
    return scores("compact", wer, 1000 * rank) | {
        "baseline": scores("gmm", 12.0, 50_000),
        "difference": {"test": {"wer": wer - 12, "interval": [wer - 13, wer - 11]}},
        "seconds": {"compact": 135.3 + 0.1 * seed},
        "config": {"seed": seed, "model": {"rank": rank}},
    }


@pytest.fixture
def sweep(tmp_path):
    runs = [(10, 0, 13.0), (10, 1, 14.0), (10, 2, 18.0), (20, 0, 10.0), (20, 1, 11.0)]
    for place, run in enumerate(runs):
        write_json(tmp_path / str(place) / "results.json", results(*run))
    return tmp_path


def cells(text):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]


def test_a_report_has_the_baseline_and_the_spread_over_seeds(sweep):
    rows = cells(write_report(sweep))
    assert rows[2][:3] == ["seed=0 model.rank=10", "13.0 (11.0 to 15.0)", "+1.0 (+0.0 to +2.0)"]
    assert ["baseline gmm seed=1", "12.0 (10.0 to 14.0)", "", "50,000", "200,000"] in rows
    assert ["baseline gmm", "3", "12.0 ± 0.0 (12.0 to 12.0)", ""] in rows
    assert ["model.rank=10", "3", "15.0 ± 2.6 (13.0 to 18.0)", "+3.0 ± 2.6 (+1.0 to +6.0)"] in rows


def test_plots_have_the_mean_over_seeds_the_baselines_size_and_time_from_zero(sweep):
    rows = read_runs(sweep)
    curves = [line.get_xydata().tolist() for line in plot_wer(rows, "bytes").axes[0].lines]
    assert [[40_000, 15], [80_000, 10.5]] in curves and [[200_000, 12]] in curves
    assert plot_wer(rows, "training_seconds").axes[0].get_xlim()[0] == 0


def test_newer_results_add_their_columns(tmp_path):
    older, newer = results(10, 0, 13.0), results(20, 0, 11.0)
    newer |= {"folder_bytes": 900_000, "cer": 4.25, "unrecognizable": 5.0}
    newer["baseline"]["folder_bytes"] = 1_800_000
    assert "folder" not in closing_table(older) and "CER" not in closing_table(older)
    assert [row[-1] for row in cells(closing_table(newer))[2:5]] == [
        "1,800,000",
        "900,000",
        "50.0%",
    ]
    assert "5.0% of the test words can never be recognised" in closing_table(newer)
    write_json(tmp_path / "0/results.json", older), write_json(tmp_path / "1/results.json", newer)
    assert [row[-1] for row in cells(write_report(tmp_path))[2:4]] == ["", "900,000"]


def test_a_users_text_is_no_markup():
    written = "_a_ ~~b~~ $c$ &lt; www.x.org http://x\nmax_active"
    assert as_text(written) == r"\_a\_ \~\~b\~\~ \$c\$ \&lt; www\.x.org http\://x max_active"


def test_a_grid_has_a_line_for_each_cut_and_a_tick_for_each_value_even_zero(tmp_path):
    for place, (rank, epochs) in enumerate((r, e) for r in (3, 7, 50) for e in (0, 2)):
        run = results(rank, 0, 30.0 - rank / 2 - epochs)
        run["config"]["gradient"] = {"epochs": epochs}
        write_json(tmp_path / str(place) / "results.json", run)
    rows = read_runs(tmp_path)
    figure = plot_wer(rows, "config.model.rank")
    (axes,), (legend,) = figure.axes, figure.legends
    assert [label.get_text() for label in axes.get_xticklabels()] == ["3", "7", "50"]
    assert axes.lines[1].get_xydata().tolist() == [[3, 26.5], [7, 24.5], [50, 3]]
    assert [text.get_text() for text in legend.get_texts()] == [
        "compact gradient.epochs=0",
        "compact gradient.epochs=2",
        "baseline gmm",
        "95% interval over utterances",
    ]
    figure.draw_without_rendering()
    assert not legend.get_window_extent().overlaps(axes.get_tightbbox())
    assert figure.bbox.contains(*legend.get_window_extent().min)
    assert plot_wer(rows, "config.gradient.epochs").axes[0].get_xticks().tolist() == [0, 2]
    with pytest.raises(InputError, match=r"config\.model\.rnak"):
        plot_wer(rows, "config.model.rnak")


def test_the_latex_table_has_means_and_intervals_and_compiles(sweep):
    run = results(30, 0, 9.0)
    run["config"]["label"] = r"[x] 5% & a_b \stop #1 {$"
    write_json(sweep / "5/results.json", run)
    write_report(sweep)
    text = (sweep / "report.tex").read_text("utf-8")
    assert r"model.rank=10 & 3 & 10,000 & $15.0 \pm 2.6$ & $+3.0 \pm 2.6$ \\" in text
    assert r"\#1 \{\$ & 1 & 30,000 & $9.0$ & $-3.0$ $[-4.0, -2.0]$ \\" in text
    assert b"/Type3" not in (sweep / "wer_against_model_rank.pdf").read_bytes()
    if not shutil.which("pdflatex"):
        pytest.skip("there is no pdflatex to compile the table with")
    paper = (
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{report}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-jobname=paper", paper]
    subprocess.run(command, cwd=sweep, check=True, capture_output=True, stdin=subprocess.DEVNULL)


def scored_run(folder, corpus, **rows):
    """Each row is an utterance's reference and hypothesis."""
    run = results(10, 0, 13.0)
    run["config"]["data"] = {"name": "folder", "root": f"/data/{corpus}"}
    write_json(folder / "results.json", run)
    for side, kind in enumerate(("ref", "hyp")):
        lines = (f"{pair[side]} ({key})\n" for key, pair in rows.items())
        (folder / f"test.{kind}.trn").write_text("".join(lines))
    return folder


def test_any_two_runs_are_paired_by_their_utterances(tmp_path):
    one = scored_run(tmp_path / "a/1", "x", p=("A B C OH", "A B"), q=("D E F G", "D E"))
    two = scored_run(tmp_path / "b", "x", q=("d e f g", "d e f"), p=("a b c zero", "a b c"))
    assert cells(compare_runs([one, two]))[-3][1:] == ["-25.0 (-25.0 to -25.0)", "50.0"]
    assert cells(compare_runs([two, tmp_path]))[-3][1:] == ["+25.0 (+25.0 to +25.0)", "33.3"]
    other = scored_run(tmp_path / "c", "y", p=("H", "H"), q=("I", "I"))
    with pytest.raises(InputError, match="no other run was scored on this one's utterances"):
        compare_runs([one, other])


@pytest.mark.filterwarnings("error:Glyph", "ignore::sgmm.InputWarning")
def test_captions_name_the_corpus(tmp_path):
    assert "Scored on my_talks会." in write_report(scored_run(tmp_path, "my_talks会"))
    assert r"(\%) on my\_talks会." in (tmp_path / "report.tex").read_text("utf-8")
    assert plot_wer(read_runs(tmp_path), "bytes").get_suptitle().startswith("my_talks")


def test_no_job_is_charged_for_what_all_share(tmp_path):
    for job, spent in enumerate(
        ([["gmm", 90], ["a", 2]], [["gmm", 0], ["b", 3], ["a", 0]], [["gmm", 0], ["c", 5]])
    ):
        write_json(tmp_path / f"{job}/results.json", results(job + 1, 0, 9.0) | {"spent": spent})
    assert [row["job_seconds"] for row in read_runs(tmp_path)] == [2, 3, 5]


@pytest.mark.parametrize("has_ledger", [True, False])
def test_a_report_is_made_again_in_place(sweep, has_ledger):
    write_report(sweep)
    if not has_ledger:  # as earlier releases left it
        shutil.rmtree(sweep / ".sgmm")
        digests = {x.name: hashlib.sha256(x.read_bytes()).hexdigest() for x in sweep.glob("*.*")}
        write_json(sweep / ".report.json", {"files": digests})
    for name in "43":
        shutil.rmtree(sweep / name)
        write_report(sweep)
    assert not [*sweep.glob("*-2.*"), *sweep.glob("*rank*"), *sweep.glob(".report.json")]


def test_a_report_replaces_and_removes_only_its_own_unchanged_files(sweep):
    (sweep / "report.md").write_text("my notes")
    with pytest.warns(InputWarning, match="report-2.md"):
        write_report(sweep)
    (sweep / "wer_against_model_rank.svg").write_text("my edit")
    (sweep / "report.tex").write_text("my caption")
    for name in "34":
        shutil.rmtree(sweep / name)  # so that the rank is no longer swept
    with pytest.warns(InputWarning):
        write_report(sweep)
    mine = ["report.md", "report.tex", "wer_against_model_rank.svg"]
    assert [(sweep / name).read_text() for name in mine] == ["my notes", "my caption", "my edit"]
    assert "rank=20" not in (sweep / "report-2.md").read_text("utf-8")
    assert {path.name for path in sweep.glob("report*")} == {
        *("report.md", "report-2.md", "report.tex", "report-2.tex", "report.csv")
    }
    assert [path.suffix for path in sweep.glob("wer_against_model_rank*")] == [".svg"]
