"""A table as Excel, R, SAS or Spark would save it gives the same values as a clean one."""

import datetime
import gzip

import numpy as np
import pandas as pd
import pytest

from tests import portfolios
from ubi_ray import InputError
from ubi_ray.simulation.exports import first_year_policies

DRIVERS = (
    portfolios.drivers(12, risky=True)
    .round(4)
    .assign(premium=lambda t: (1000 + t.premium).round(2), segment=["Île, Nord", "Zürich"] * 6)
)
MONEY = ["premium", "severity", "baseline_severity"]
CSV = DRIVERS.to_csv(index=False)


def spelled(columns, form, **options):
    cells = {name: DRIVERS[name].map(form) for name in columns}
    return DRIVERS.assign(**cells).to_csv(index=False, **options)


def continental(text):
    return text.translate(str.maketrans(",.", ".,"))


TEXTS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    **{name: CSV.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CSV.encode()),
    **{f"{sep!r} between cells": DRIVERS.to_csv(index=False, sep=sep) for sep in ";\t|"},
    "declared separator": "sep=;\n" + DRIVERS.to_csv(index=False, sep=";"),
    **{f"{end!r} ends lines": CSV.replace("\n", end) for end in ("\r\n", "\r")},
    "no last line end": CSV.rstrip(),
    "all quoted": DRIVERS.to_csv(index=False, quoting=1),
    "decimal commas": DRIVERS.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": DRIVERS.to_csv(index=False, decimal=","),
    "thousands": spelled(MONEY, "{:,}".format),
    "continental thousands": spelled(MONEY, lambda x: continental(f"{x:,} €"), sep=";"),
    "spaced thousands": spelled(MONEY, lambda x: f"{x:,}".replace(",", "\u202f")),
    "currency": spelled(MONEY, "${:,}".format),
    "percentages": spelled(["probability", "severity_persistence"], "{:.2%}".format),
    "exponents": spelled(MONEY, "{:.10e}".format),
    "padded cells": spelled(["driver_id", *MONEY], " {} ".format),
    "header case": DRIVERS.rename(columns=lambda n: f" {n.upper().replace('_', '.')} ").to_csv(
        index=False
    ),
    "title": "Motor book, 2024\nExported on Monday\n\n" + CSV,
    "padded title": "Motor book" + "," * 10 + "\n" + CSV,
    "empty rows": CSV.replace("\n3,", "\n\n,,,,,,,,,,\n3,") + "\n\n",
    "index column": DRIVERS.to_csv(),
    "R row names": DRIVERS.to_csv(index_label=False),
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "totals row": CSV + f"Total,{DRIVERS.premium.sum()}" + "," * 9 + "\n",
}


def read(run, path, **options):
    result = run("optimize", path, budget=500, horizon=1, **options)
    return result.table("drivers"), result.summary


def assert_clean(table):
    table = table.set_index("driver_id").loc[DRIVERS.driver_id].reset_index()
    pd.testing.assert_frame_equal(table[DRIVERS.columns], DRIVERS, check_dtype=False, rtol=1e-12)


@pytest.mark.parametrize("form", TEXTS)
def test_text(run, tmp_path, form):
    content = TEXTS[form]
    (tmp_path / "in.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    table, summary = read(run, tmp_path / "in.csv")
    assert_clean(table)
    skipped = {"empty rows": {"empty rows skipped": 4}, "totals row": {"totals rows skipped": 1}}
    assert summary["counts"] == {"rows of drivers read": 12, **skipped.get(form, {})}
    assert ("--encoding" in str(summary["notices"])) == (form == "cp1252")


def test_another_code_page(run, tmp_path):
    (tmp_path / "in.csv").write_bytes(CSV.replace("Île, Nord", "Łódź").encode("cp1250"))
    assert read(run, tmp_path / "in.csv", encoding="cp1250")[0].segment[0] == "Łódź"


def test_one_stray_byte_leaves_the_rest_of_a_utf8_file_alone(run, tmp_path):
    (tmp_path / "in.csv").write_bytes(CSV.encode().replace(b"Nord", b"Nor\xe9", 1))
    assert list(read(run, tmp_path / "in.csv")[0].segment[:2]) == ["Île, Noré", "Zürich"]


def test_workbook(run, tmp_path):
    with pd.ExcelWriter(tmp_path / "in.xlsx") as book:
        pd.DataFrame({"Notes": ["Draft"]}).to_excel(book, sheet_name="Cover", index=False)
        table = DRIVERS.astype({"driver_id": int, "premium": object})
        table.loc[3, "premium"] = str(table.premium[3])  # a number stored as text
        table.loc[12, ["segment", "premium"]] = None
        table.to_excel(book, sheet_name="Book", index=False, startrow=3, startcol=1)
        book.sheets["Book"]["A1"], book.sheets["Book"]["B18"] = "Motor book", "Total"
    assert_clean(read(run, tmp_path / "in.xlsx")[0])


def test_a_folder_from_spark(run, tmp_path):
    for number, (segment, rows) in enumerate(DRIVERS.groupby("segment")):
        (folder := tmp_path / f"in/segment={segment.replace(',', '%2C')}").mkdir(parents=True)
        rows = rows.drop(columns="segment")
        rows[:0].to_parquet(folder / "part-0.parquet")
        rows[:2].astype({"driver_id": int, "premium": str}).to_parquet(folder / "part-1.parquet")
        rows[2:].iloc[:, ::-1].to_csv(folder / f"part-2.csv{'.gz' * number}", index=False)
        for name in ("_SUCCESS", "part-3.csv"):
            (folder / name).touch()
        (folder / ".part-1.parquet.crc").write_bytes(b"\x00\x01")
    assert_clean(read(run, tmp_path / "in")[0])


@pytest.mark.parametrize("blank", ["", "NA", "NULL", ".", "#N/A", " "])
def test_missing_values(run, tmp_path, blank):
    DRIVERS.assign(max_discount=[blank, "0.1"] * 6).to_csv(tmp_path / "in.csv", index=False)
    found = read(run, tmp_path / "in.csv")[0].max_discount
    assert found.to_list() == pytest.approx([np.nan, 0.1] * 6, nan_ok=True)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_ids_come_back_exactly(run, tmp_path, suffix):
    names = ["007", "7", "9007199254740993", "9007199254740992", "1e+05", "NA", "é", "1.0"]
    table = DRIVERS[:8].assign(driver_id=names)
    getattr(table, f"to_{suffix}")(tmp_path / "in", index=False)
    assert list(run("optimize", tmp_path / "in", budget=9).table("plan").driver_id) == names


def test_claims_join_whatever_the_type_of_their_ids(run):
    policies = portfolios.policies(1500)[0].assign(
        policy_id=[f"{1000 * k:08}" for k in range(1500)]
    )
    claims = policies.loc[policies.claim_count > 0, ["policy_id", "claim_amount"]]
    halves = pd.concat([claims, claims]).assign(claim_amount=lambda t: t.claim_amount / 2)
    whole = run("train", policies).summary["model"]
    for form in (int, float, lambda text: f"{int(text):.4e}"):
        listed = halves.assign(policy_id=halves.policy_id.map(form))
        listed = pd.concat([listed, listed[:1].assign(policy_id=form("7"))])
        joined = run("train", policies.drop(columns=["claim_count", "claim_amount"]), claims=listed)
        assert joined.summary["model"] == whole
        assert joined.summary["counts"]["claims with no policy, left out"] == 1


def test_labels_that_differ_in_case_or_spacing_are_one(run, tmp_path):
    clean = portfolios.policies(1500)[0]
    forms = [str, str.upper, " {}  ".format, lambda label: label.replace(" ", "  ")]
    area = [forms[k % 4](label) for k, label in enumerate(clean.area)]
    answers = np.where(clean.claim_count > 0, "Yes", "no")
    clean.assign(area=area, claim_count=answers).to_csv(tmp_path / "in.csv", sep=";", decimal=",")
    tables = (clean, tmp_path / "in.csv")
    pd.testing.assert_frame_equal(
        *(run("estimate", t, assume_response=1).table("scores") for t in tables)
    )


PERIODS = {
    "years": (["2022", "2023", "2024"], 2025),
    "years from R": (["2022.0", "2023.0", "2024.0"], 2025),
    "counted past 9": (["8", "9", "10"], 11),
    "ISO dates": (["2022-01-01", "2023-01-01", "2024-01-01"], "2025-01-01"),
    "month ends": (["31/12/2023", "31/01/2024", "29/02/2024"], "2024-03-31"),
    "US dates": (["9/30/23", "12/31/23", "3/31/24"], "2024-06-30"),
    "German dates": (["01.07.2023", "01.10.2023", "01.01.2024"], "2024-04-01"),
    "SAS dates": (["01NOV2023", "01DEC2023", "01JAN2024"], "2024-02-01"),
    "timestamps": ([f"{year}-06-01 00:00:00" for year in (2022, 2023, 2024)], "2025-06-01"),
    "typed dates": ([datetime.date(2024, 1, day) for day in (15, 22, 29)], "2024-02-05"),
    "Excel's day counts": (["44562", "44927", "45292"], "2025-01-01"),
    "SAS's day counts": (["23315", "23345", "23376"], "2024-02-01"),
    "months": (["2023-11", "2023-12", "2024-01"], "2024-02"),
    "compact months": (["202311", "202312", "202401"], 202402),
    "named months": (["November 2023", "Dec 2023", "Jan-24"], "2024-02"),
    "quarters": (["2023Q3", "Q4 2023", "2024-Q1"], "2024-Q2"),
}


def history(labels):
    scores = {"probability": [0.1, 0.2, 0.3], "severity": 900, "premium": 500}
    return pd.DataFrame({"id": "a", "period": labels, **scores}).iloc[[1, 2, 0]]


@pytest.mark.parametrize("form", PERIODS)
def test_periods(run, form):
    labels, following = PERIODS[form]
    result = run("estimate", history(labels), assume_response=1)
    assert result.summary["first_period"] == following
    assert result.table("drivers").probability[0] == 0.3


def test_periods_with_no_rows_are_mentioned(run):
    result = run("estimate", history([20233, 20234, 20241]), assume_response=1)
    assert "No row is in 6 of the 9 periods" in str(result.summary["notices"])


def test_an_ambiguous_date_is_settled_by_an_option(run):
    table = history(["01/01/2024", "01/02/2024", "01/03/2024"])
    with pytest.raises(InputError, match=r"'period', row 1 .*--date-order"):
        run("estimate", table, assume_response=1)
    result = run("estimate", table, assume_response=1, date_order="dmy")
    assert result.summary["first_period"] == "2024-04-01"


def test_an_ambiguous_mark_is_settled_by_an_option(run, tmp_path):
    (tmp_path / "in.csv").write_text("premium;probability;severity\n1,250;1;2,500\n")
    with pytest.raises(InputError, match=r"'premium', row 2 .*--decimal"):
        run("estimate", tmp_path / "in.csv", assume_response=1)
    for mark, premium in (("point", 1250), ("comma", 1.25)):
        result = run("estimate", tmp_path / "in.csv", assume_response=1, decimal=mark)
        assert result.table("drivers").premium[0] == premium


HEADER = CSV.splitlines()[0]
REFUSED = {
    "row 5 .*11 cells": CSV.replace("\n3,", "\n3,4,"),
    "quote": CSV.replace('"Île, Nord"', "North").replace("Zürich", '"Zürich', 1),
    "2 columns are named 'premium'": CSV.replace("segment", "Premium"),
    "2,011 columns": HEADER + ",x" * 2000 + "\n" + "1," * 2010 + "1\n",
    "line longer": CSV + "x" * (1 << 21),
    "unpacks to over": gzip.compress(CSV.encode() + b"\n" * (1 << 25), 6),
    "cut short": gzip.compress(CSV.encode())[:-40],
    "not a CSV": bytes(range(256)),
    "could not be read": b"PAR1 and nothing more",
    "not a readable xlsx": b"PK\x03\x04 and nothing more",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_with_its_cause(run, tmp_path, message):
    content = REFUSED[message]
    (tmp_path / "in").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError, match=message):
        read(run, tmp_path / "in")


def test_too_many_labels(run):
    table = portfolios.policies(21_000)[0].assign(surname=lambda t: t.policy_id + "son")
    with pytest.raises(InputError, match=r"more than 20,000 .*--ignore 'surname'"):
        run("train", table, category="surname")


def test_rows_keep_their_numbers_across_blocks(run, tmp_path):
    table = portfolios.drivers(30_000).assign(segment="two\nlines").astype({"premium": object})
    table.loc[29_000, "premium"] = "twelve"
    table.to_csv(tmp_path / "in.csv", index=False)
    with pytest.raises(InputError, match=r"^[^\n]*'premium', row 29002 \('twelve'\):"):
        read(run, tmp_path / "in.csv")


def test_the_papers_header_needs_no_option(run):
    policies = next(first_year_policies(1500, 0)).to_pandas().drop(columns="driver_id")
    assert policies.shape[1] == 52
    result = run("reprice", policies, premium=800, assume_response=1.25, budget="1%")
    assert list(result.table("plan").driver_id[:2]) == ["1", "2"]
    assert "'Duration' is plainly in days" in str(result.summary["notices"])
    assert result.summary["model"]["severity"]["rows"] == (policies.NB_Claim > 0).sum()
