from commonpool_broker.cli.tables import table


def test_cells_stay_text_and_line_up():
    rows = [["[red]:smile:", "漢字", "end"], ["a\tb", "", ""]]
    assert table(["NAME", "WIDE", ""], rows).split("\n") == [
        "NAME          WIDE",
        "[red]:smile:  漢字  end",
        "a\\tb",
    ]


def test_a_narrow_terminal_does_not_wrap_or_cut_a_row(monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    assert table(["A", "B"], [["x " * 100 + "x", "y"]]).endswith("x " * 100 + "x  y")
