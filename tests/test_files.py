import csv
import errno
import json
from array import array
from collections import UserList, deque
from types import MappingProxyType

import numpy as np
import pandas as pd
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


def test_a_full_disk_names_the_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: .*result\.json"):
        files.write_json(tmp_path / "result.json", {})


def test_any_sequence_mapping_or_tensor_becomes_plain_data():
    torch = pytest.importorskip("torch")
    given = {
        "nested": MappingProxyType({"a": UserList([deque([1, np.float32(0.5)]), array("i", [2])])}),
        "tensors": (torch.tensor(0.25, requires_grad=True), torch.arange(2), np.array(3)),
        "text": "ab",
    }
    expected = {"nested": {"a": [[1, 0.5], [2]]}, "tensors": [0.25, [0, 1], 3], "text": "ab"}
    assert json.dumps(files.plain(given)) == json.dumps(expected)


def test_what_is_more_than_its_items_is_not_made_plain():
    class Replayed(list):
        def draw(self, rng, state, slots): ...

    for value in (pd.Series([1.0]), Replayed([1]), np.ndarray):
        assert files.plain(value) is value
