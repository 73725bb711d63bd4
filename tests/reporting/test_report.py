import csv

from running import refusal, results_in

from sgmm.base.storage import write_json
from sgmm.cli import main
from sgmm.reporting.word_times import FORMATS, Timed, Voice

HOSTILE = "=SUM(A1) | $\\frac$ <b>"


def test_a_report_has_a_table_a_csv_and_plots_in_which_text_stays_text(trained, tmp_path, capsys):
    for name, rank, label in (("10", 20, HOSTILE), ("2", 5, None)):
        results = results_in(trained)
        results["config"]["model"]["rank"], results["wer"] = rank, 50 - rank
        results["spent"] = [[name, rank / 2]]
        results["config"] |= {"label": label, "series": label}
        write_json(tmp_path / name / "results.json", results)
    assert main(["report", str(tmp_path)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "model.rank=5" in lines[2]
    assert "45.0" in lines[2]
    assert r"=SUM(A1) \| \$\\frac\$ \<b\>" in lines[3]
    with open(tmp_path / "report.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(row["config.model.rank"], row["wer"]) for row in rows] == [("5", "45"), ("20", "30")]
    assert rows[1]["label"] == f"'{HOSTILE}"
    plots = {path.stem.removeprefix("wer_against_") for path in tmp_path.glob("*.png")}
    assert plots == {"model_rank", "bytes", "training_seconds", "job_seconds"}


def test_a_folder_without_results_is_refused(tmp_path, capsys):
    assert "no results.json" in refusal(["report", tmp_path], capsys)


def test_quotes_and_spaces_do_not_break_word_time_files():
    timed = Timed("my talk.wav", "my talk", 1.0, [Voice([('é"so', 0.1, 0.5)])])
    assert 'text = "é""so"' in FORMATS["textgrid"][1](timed)
    assert FORMATS["ctm"][1](timed) == 'my_talk 1 0.10 0.40 é"so\n'
