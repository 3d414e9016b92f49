"""Whatever the standard library writes, we read back."""

import csv
import io
from decimal import Decimal

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ubi_ray.errors import InputError
from ubi_ray.tables import ids, numbers, periods
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.text_files import read_text

NAMES = ["driver_id", "premium", "segment"]
CELLS = st.text("ab é€,;|\t\"'7.", min_size=1, max_size=8)


def read(content):
    findings = Findings()
    batches = list(read_text(io.BytesIO(content), "file", None, findings))
    findings.raise_faults()
    rows = [zip(*(c.to_pylist() for c in batch.columns), strict=True) for batch in batches]
    return [batch.names for batch in batches[:1]], [row for each in rows for row in each]


@given(
    rows=st.lists(st.tuples(CELLS, CELLS, CELLS), min_size=1, max_size=6),
    delimiter=st.sampled_from(",;\t|"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
)
def test_cells_survive_any_dialect(rows, delimiter, end, quoting, encoding):
    text = io.StringIO(newline="")
    csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting).writerows(
        [NAMES, *rows]
    )
    assert read(text.getvalue().encode(encoding)) == ([NAMES], rows)


@given(st.binary(max_size=200))
def test_any_bytes_are_read_whole_or_refused(tail):
    try:
        _, rows = read(b"driver_id,premium,segment\na,1,b\n" + tail)
    except InputError:
        return
    assert rows[0] == ("a", "1", "b")


@given(
    cents=st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=5),
    marks=st.sampled_from([".", ",.", ".,", " ,", " .", "'.", ","]),
    form=st.sampled_from(["{}", "€{}", "{} EUR", " £ {} ", "{}%"]),
)
def test_numbers_survive_any_spelling(cents, marks, form):
    values = [Decimal(each).scaleb(-2) for each in cents]
    local = str.maketrans({",": marks[:-1], ".": marks[-1]})
    text = pa.array([form.format(f"{value:,.2f}".translate(local)) for value in values])
    mark = numbers.DecimalMarks(None, False).settle({"x": text})["x"]
    expected = [float(value) / (100 if "%" in form else 1) for value in values]
    assert numbers.parse(text, mark)[0].to_pylist() == pytest.approx(expected, rel=1e-15)


@given(st.text("0123456789.,-+e %$x", max_size=7), st.sampled_from(".,"))
def test_a_cell_is_a_number_a_blank_or_a_fault(cell, mark):
    parsed, faults = numbers.parse(pa.array([cell]), mark)
    value, faulty = parsed[0].as_py(), faults is not None and faults[0].as_py()
    assert (value is not None) + faulty + (cell.strip() in ("", ".")) == 1


@given(
    first=st.integers(1990 * 12, 2040 * 12),
    step=st.sampled_from([1, 3, 6, 12]),
    places=st.sets(st.integers(2, 20), max_size=5),
    form=st.sampled_from(["{}-{:02}", "{}{:02}", "{}-{:02}-01", "28/{1}/{0}", "{1}/15/{0}"]),
)
def test_periods_keep_their_order_and_gaps(first, step, places, form):
    months = {place: divmod(first + step * place, 12) for place in (*places, 1, 0)}
    labels = {form.format(year, month + 1): place for place, (year, month) in months.items()}
    assert periods.calendar(labels, None).places == labels


SPELLINGS = st.sampled_from(["{}", "{:012}", "{}.0", " {} ", "{:.9e}", "{:.9E}"])
NUMBERED = st.builds(lambda n, form: (form.format(n), str(n)), st.integers(0, 10**9), SPELLINGS)
LETTERED = st.from_regex(r"\A0?7?[A-D/:]0?7(\.0)?\Z").map(lambda text: (text, text))


@given(st.lists(NUMBERED | LETTERED | st.just((None, None)), min_size=1))
def test_an_id_is_matched_as_its_number_however_it_is_spelt(pairs):
    written, meant = zip(*pairs, strict=True)
    assert ids.loosely(pa.array(written, pa.string())).to_pylist() == list(meant)
