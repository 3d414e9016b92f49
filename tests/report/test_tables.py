"""Terminal tables keep users' text as it is, and never cut a figure short."""

from ubi_ray.report.tables import WIDTH, labelled_text, table


def test_labels_are_not_markup_and_wide_characters_line_up():
    rows = [["[red]a[/red] :smile:", "1"], ["東京", "1,000"]]
    assert table(rows).splitlines() == [
        "  [red]a[/red] :smile:       1",
        "  東京                   1,000",
    ]


def test_a_wide_table_is_whole_in_a_narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    monkeypatch.setenv("TERM", "dumb")
    monkeypatch.setenv("FORCE_COLOR", "1")
    assert table([["1,234,567,890"] * 12]).split() == ["1,234,567,890"] * 12


def test_long_text_wraps_beside_its_label_and_loses_nothing():
    names = ", ".join(f"feature_{k}" for k in range(40)) + ", " + "x" * 150
    first, *rest = lines = labelled_text([("Features", names)]).splitlines()
    assert max(map(len, lines)) <= WIDTH
    assert first.startswith("  Features   feature_0, ")
    assert rest and all(line.startswith(" " * 13) for line in rest)
    assert "".join("".join(lines).split()) == "Features" + names.replace(" ", "")
