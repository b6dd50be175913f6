import csv

import pytest

from eh_aoi_env import extras, files


def test_a_failed_write_keeps_the_old_file_and_leaves_no_scraps(tmp_path):
    path = tmp_path / "result.json"
    files.write_text(path, "old")

    def crash():
        with files.atomic(path) as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        crash()
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_text_in_a_csv_is_never_a_formula(tmp_path):
    files.write_csv(
        tmp_path / "t.csv", [{"name": "=1+1", "cost": -2.5}, {"name": 'a,"b"', "@x": 1}]
    )
    with (tmp_path / "t.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [["name", "cost", "'@x"], ["'=1+1", "-2.5", ""], ['a,"b"', "", "1"]]


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r'pip install "\.\[cluster\]"'):
        extras.require("cluster", "This")
