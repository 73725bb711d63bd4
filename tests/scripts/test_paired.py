import pytest

from scripts.benchmark import paired
from sgmm.base.errors import InputError


def run(folder, **sets):
    folder.mkdir()
    for name, (reference, hypothesis) in sets.items():
        (folder / f"{name}.ref.trn").write_text(f"{reference} (a-1)\n")
        (folder / f"{name}.hyp.trn").write_text(f"{hypothesis} (a-1)\n")
    return folder


def test_each_run_is_set_against_the_first(tmp_path):
    first = run(tmp_path / "first", dev=("A B C D", "A B"), test=("A", "A"))
    second = run(tmp_path / "second", dev=("A B C D", "A B C"))
    row = paired.comparison([first, second]).splitlines()[-1]
    cells = [cell.strip() for cell in row.split("|")[2:-1]]
    assert cells == ["25.0 (25.0 to 25.0)", "-25.0 (-25.0 to -25.0)", "50.0", ""]


def test_runs_that_share_no_set_are_refused(tmp_path):
    first = run(tmp_path / "first", dev=("A B", "A B"))
    with pytest.raises(InputError, match="dev set is not that of"):
        paired.comparison([first, run(tmp_path / "other", dev=("A C", "A C"))])
    for runs in ([first, tmp_path / "missing"], [tmp_path / "missing", first]):
        with pytest.raises(InputError, match="missing: has no decoded set"):
            paired.comparison(runs)
