import csv

import pytest

from bilevel.storage.metrics import MetricsFile, read_csv

TEXTS = ["-log p", "=1+1", "'=quoted", "'plain", "@a", "\tb", "c\rd", 'e,"f"\r\ng', "x" * 200_000]


@pytest.mark.parametrize("text", TEXTS, ids=lambda text: repr(text[:10]))
def test_any_text_is_read_back_as_a_name_and_as_a_value(tmp_path, text):
    rows = [{"step": step, text: -0.5, "note": text} for step in (1, 2)]
    limit = csv.field_size_limit()
    MetricsFile(tmp_path / "metrics.csv", rows[:1]).extend(rows[1:])
    assert read_csv(tmp_path / "metrics.csv") == rows
    assert csv.field_size_limit() == limit


def test_a_spreadsheet_sees_no_formula(tmp_path):
    MetricsFile(tmp_path / "metrics.csv", [{"-log p": -1.0, "note": "=1+1"}])
    assert (tmp_path / "metrics.csv").read_bytes() == b"'-log p,note\n-1.0,'=1+1\n"
