import pytest

from tldg_petsc.studies import paper

ROWS = paper.printed_rows()


@pytest.mark.parametrize("table", range(1, 13))
def test_table(table):
    rows = [row for row in ROWS if row["table"] == table and row["rel_tolerance"] > 0]
    assert len(rows) >= 6
    for row in rows:
        assert paper.recompute(row, None) == pytest.approx(row["printed_error"], rel=row["rel_tolerance"], abs=0), row


def test_the_command_prints_every_row(shell):
    text = shell("paper", ranks=2).stdout
    assert "All 150 reproducible rows agree" in text
    assert len(ROWS) == 153
    assert all(f"{row['printed_error']:.6e}" in text for row in ROWS)
