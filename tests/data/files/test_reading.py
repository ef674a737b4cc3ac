import csv
import gzip
import io
import zipfile
from datetime import date, datetime

import openpyxl
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ratesmith.config import load_config
from ratesmith.data.files.reading import read_claims, read_policies, read_quotes
from ratesmith.data.prepare.in_memory import prepare_book, prepare_factors
from ratesmith.errors import DataError
from ratesmith.study.api.sources import prepared

HEADER = ["id", "start", "years", "claims", "cost", "area", "miles"]
ROWS = [
    [1, date(2020, 1, 31), 1.0, 0, 0.0, "01", 12000],
    [2, date(2020, 2, 1), 0.5, 1, 1234.5, "1", 8000],
    [3, date(2021, 3, 2), 0.123456789012, 2, -80.25, "NA", None],
    [4, date(2021, 12, 25), 0.125, 0, 0.0, "Île de Ré", 500],
    [5, date(2022, 4, 3), 1.0, 1, 20000.0, "Total", 6000],
    [6, date(2022, 5, 4), 1.0, 0, 0.0, 'O\'Neil, "Nord"', 7000],
]
TOTALS = [None, None, 3.75, 4, 21154.25, None, None]


def config(**data):
    return load_config(
        {
            "columns": {"policy_id": "id", "exposure": "years", "claim_count": "claims", "incurred": "cost"},
            "derived": {"day": {"days_between": ["start", "start"]}},
            "factors": {
                "area": {"type": "categorical"},
                "miles": {"type": "numeric"},
                "day": {"type": "numeric"},
            }
            | {"start": {"type": "categorical", "control": True}},
            "data": data,
        }
    )


def text(rows=ROWS, header=HEADER, above=(), spell=lambda value: value, **dialect):
    out = io.StringIO()
    body = [[None if value is None else spell(value) for value in row] for row in rows]
    csv.writer(out, **{"lineterminator": "\n"} | dialect).writerows([*above, header, *body])
    return out.getvalue()


def numbers(spell):
    return lambda value: spell(value) if type(value) is float or (type(value) is int and value > 6) else value


def dates(form):
    return lambda value: value.strftime(form) if isinstance(value, date) else value


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def workbook(rows=ROWS, above=(), before=None):
    book = openpyxl.Workbook()
    book.active.title = "first"
    for row in before or [["Notes"], ["Exported for pricing"]]:
        book.active.append(row)
    sheet = book.create_sheet("policies")
    for row in [*above, HEADER, *rows]:
        sheet.append(row)
    book.save(out := io.BytesIO())
    return out.getvalue()


def parquet(rows=ROWS):
    pl.DataFrame(rows, HEADER, orient="row").cast({"area": pl.Categorical}).write_parquet(out := io.BytesIO())
    return out.getvalue()


def zipped(**files):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return out.getvalue()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("files [1]") / "book.dat"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(scope="module")
def book_of(saved):
    return lambda content, **data: (
        prepare_book(read_policies(saved(content), config(**data)), config(**data)).rows
    )


SAME = {
    "plain": text(),
    "parquet": parquet(),
    "parquet with totals": parquet([*ROWS, [*TOTALS[:5], "Grand total", None]]),
    "xlsx": workbook(),
    "xlsx with title and totals": workbook([*ROWS, [], ["Total", *TOTALS[1:]]], [[], ["Motor book"], []]),
    "xlsx with text numbers": workbook([[*r[:4], german(r[4]), r[5], r[6] and german(r[6])] for r in ROWS]),
    "gzip": gzip.compress(text().encode()),
    "gzip in two parts": gzip.compress(text()[:90].encode()) + gzip.compress(text()[90:].encode()),
    "space before quotes": text(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "quote in a bare value": text()
    .replace('"O\'Neil, ""Nord"""', "?")
    .replace(",", "|")
    .replace("?", ROWS[5][5]),
    "zip": zipped(book=text()),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16 with tabs": text(delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-32": text().encode("utf-32"),
    "cp1252 with pounds": text(spell=numbers("£{:,}".format)).encode("cp1252"),
    "old mac line ends": text(lineterminator="\r"),
    "pipes, all quoted": text(delimiter="|", quoting=csv.QUOTE_ALL),
    "decimal commas": text(delimiter=";", spell=numbers(german)),
    "euros": text(delimiter=";", spell=numbers(lambda v: german(v).replace(".", "\xa0") + " €")),
    "accountant's nil": text([[*r[:3], r[3] or "-", r[4] or " - ", *r[5:]] for r in ROWS]),
    "ids as 1.0": text([[float(r[0]), *r[1:]] for r in ROWS]),
    "day first": text(spell=dates("%d/%m/%Y")),
    "month first": text(spell=dates("%m/%d/%Y")),
    "month names": text(spell=dates("%d-%b-%Y")),
    "title": text(above=[["sep=,"], ["Motor book", "area"], []]),
    "empty rows": text([ROWS[0], [], [None] * 7, ["  "], *ROWS[1:], [None] * 7, []]),
    "repeated header": text([*ROWS[:3], HEADER, *ROWS[3:]]),
    "header case and spaces": text(header=[f" {name.upper()} " for name in HEADER]),
    "trailing separator": text([[*row, None] for row in ROWS]),
    "footer": text([*ROWS, [], ["(6 rows affected)"]]),
    "totals": text([*ROWS, ["TOTAL", *TOTALS[1:]]]),
    "totals in a category": text([*ROWS, [*TOTALS[:5], "Total", None]]),
    "totals with no label": text([*ROWS, TOTALS]),
    "totals on top": text([["Grand total", *TOTALS[1:]], *ROWS]),
    "subtotals": text([*ROWS[:2], ["2020 Total", None, 1.5, 1, 1234.5, None, None], *ROWS[2:]]),
}


@pytest.mark.parametrize("name", SAME)
def test_every_way_of_saving_gives_the_same_book(book_of, name):
    book = book_of(SAME[name])
    expected = [(row[2], row[3], row[4], row[5], row[6], str(row[1])) for row in ROWS]
    assert book.select("_exposure", "_claims", "_incurred", "area", "miles", "start").rows() == expected
    assert book["_key"].equals(book_of(text())["_key"])


WHOLE = [[*row[:2], 1, 0, 0, *row[5:]] for row in ROWS]
EARLY = [row for row in ROWS if row[1].day <= 12]
REFUSED = {
    "thousands or decimal": (
        text(WHOLE, delimiter=";", spell=numbers(german)),
        r"'12.000' \(line 2\).*\n.*data.decimal",
    ),
    "two decimal marks": (text(delimiter=";").replace("0.5", "0,5"), "years is written in two ways"),
    "day or month": (text(EARLY, spell=dates("%d/%m/%Y")), r"'01/02/2020' \(line 2\).*\n.*data.dates"),
    "code page": (
        text().replace("Île de Ré", "Москва").encode("cp1251"),
        r"Windows-1252 encoding.*data.encoding",
    ),
    "utf-16 with no mark": (text().encode("utf-16-be"), "utf-16-le, in data.encoding"),
    "cut utf-16": (text().encode("utf-16")[:-1], "data.encoding"),
    "short row": (text().replace(",8000", ""), "6 values on line 3, where 7"),
    "short row that holds a comma": (
        text().replace(",8000", "").replace("NA", '"N,A"'),
        "6 values on line 3",
    ),
    "stray byte": (text().encode().replace(b"NA", b"\xe9"), "Save it as UTF-8"),
    "unquoted comma": (text().replace("1234.5", "1,234.5"), "8 values on line 3, where 7"),
    "cut short": (text()[:-28], "values on line 7"),
    "open quote": (text().replace("NA", '"NA'), "quote .* line 4"),
    "two columns of a name": (text(header=[*HEADER[:-1], "area"]), "two columns named 'area'"),
    "empty": ("\n", "is empty"),
    "header only": (text([]), "has no rows"),
    "picture": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\xff\xfe\x81", "is not a table"),
    "cut gzip": (gzip.compress(text().encode())[:-20], "cut short"),
    "cut parquet": (parquet()[:-20], "cut short"),
    "cut xlsx": (workbook()[:-200], "cut short"),
    "archive": (zipped(a="1", b="2"), "archive of 2 files"),
    "two sheets": (workbook(before=[HEADER, ROWS[0]]), "sheets 'first' and 'policies'.*data.sheet"),
    "error cell": (workbook([ROWS[0], [*ROWS[1][:4], "#DIV/0!", *ROWS[1][5:]]], [[], []]), r"row 5, #ERROR"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_ambiguous_or_broken_is_refused_with_its_cause(book_of, name):
    content, message = REFUSED[name]
    with pytest.raises(DataError, match=message):
        book_of(content)


@pytest.mark.parametrize(
    ("name", "setting", "column", "position", "value"),
    [
        ("thousands or decimal", {"decimal": "comma"}, "miles", 0, 12000),
        ("thousands or decimal", {"decimal": "point"}, "miles", 0, 12),
        ("day or month", {"dates": "day_first"}, "start", 0, "2020-02-01"),
        ("day or month", {"dates": "month_first"}, "start", 0, "2020-01-02"),
        ("code page", {"encoding": "windows-1251"}, "area", 3, "Москва"),
        ("utf-16 with no mark", {"encoding": "utf-16-be"}, "area", 3, "Île de Ré"),
        ("two sheets", {"sheet": "policies"}, "area", 1, "1"),
    ],
)
def test_the_setting_that_a_message_names_resolves_it(book_of, name, setting, column, position, value):
    assert book_of(REFUSED[name][0], **setting)[column][position] == value


def test_settings_for_one_file_do_not_spoil_a_clean_one(book_of):
    assert book_of(text(), decimal="comma", encoding="cp1251", dates="month_first").equals(book_of(text()))


def test_faults_name_the_line_in_the_users_file(book_of):
    rows = [[*ROWS[0][:5], "two\nlines", 1], [], [*ROWS[1][:2], "-0,25", *ROWS[1][3:4], "n.b.", *ROWS[1][5:]]]
    with pytest.raises(DataError) as raised:
        book_of(text(rows, above=[["Title"], []], delimiter=";").replace("1.0", "1"))
    assert "years: 1 of 2 rows are negative (first: line 7, -0.25)" in str(raised.value)
    assert "cost: 1 of 2 rows are not numbers (first: line 7, n.b.)" in str(raised.value)


@pytest.mark.parametrize(
    "packed",
    [gzip.compress(b"0" * 200_000), zipped(book="0" * 200_000), b"0" * 200_000, parquet(ROWS * 1000)],
    ids=["gzip", "zip", "plain", "parquet"],
)
def test_the_unpacked_size_is_limited(book_of, packed):
    with pytest.raises(DataError, match=r"data.max_unpacked_gb"):
        book_of(packed, max_unpacked_gb=0.0001)


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(DataError, match=r"Cannot open .*absent.csv"):
        read_policies(tmp_path / "absent.csv", config())


CELLS = load_config(
    {"columns": {"exposure": "years", "claim_count": "claims"}, "factors": {"cover": {"type": "categorical"}}}
)


@pytest.mark.parametrize(
    ("rows", "kept"),
    [
        ("A,10,1\nB,20,2\nC,5,0\nTotal,35,3\n", 3),
        ("A,10,1\nB,20,2\nTotal,30,3\nC,5,0\nD,5,0\nTotal,10,0\n", 4),
        ("A,10,1\nB,20,2\nTotal,12,3\n", 3),
        ("Total,1,0\nThird party,1,0\n" * 6, 12),
        ("A,1,0\nB,1,0\n,2,0\n", 3),
    ],
)
def test_totals_are_told_from_a_cover_called_total(saved, caplog, rows, kept):
    assert read_policies(saved("cover,years,claims\n" + rows), CELLS).height == kept
    assert ("totals row" in caplog.text) == (kept < rows.count("\n"))


def test_day_first_claims_meet_policies_with_true_dates(saved):
    settings = config(claims={"keys": ["id", "start"], "count_from": "claims"})
    policies = read_policies(saved(parquet()), settings)
    claims = read_claims(
        saved("ID;Start;Cost\n1;31/01/2020;1.000,5\n2;01/02/2020;2.000\nTotal;;3.000,5\n"), settings
    )
    assert prepare_book(policies, settings, claims).rows["_incurred"].to_list() == [1000.5, 2000, 0, 0, 0, 0]


def test_a_time_keeps_the_date_of_its_own_zone(saved):
    start = pl.Series([datetime(2021, 1, 1, 0, 30)]).dt.replace_time_zone("Europe/Paris")
    pl.DataFrame(ROWS[:1], HEADER, orient="row").with_columns(start=start).write_parquet(out := io.BytesIO())
    assert read_policies(saved(out.getvalue()), config())["start"][0].startswith("2021-01-01 00:30")


def test_quotes_need_no_outcome_and_keep_their_text(saved):
    quotes = read_quotes(
        saved("ref;Area;Miles;start;note\n007; 1.0;1.200,50;31/01/2020;1e3\n008;;;;\n"), config()
    )
    assert quotes.as_written.columns == ["ref", "Area", "Miles", "start", "note"]
    assert quotes.as_written.row(0) == ("007", " 1.0", "1.200,50", "31/01/2020", "1e3")
    assert prepare_factors(quotes.typed, config()).rows() == [("1", 1200.5, 0), (None, None, None)]


def test_a_quote_whose_only_factor_is_missing_is_still_a_quote(saved):
    assert read_quotes(saved("cover\nA\n\nB\n"), CELLS).typed["cover"].to_list() == ["A", None, "B"]


@settings(max_examples=60)
@given(
    st.lists(st.text('ab ,;"\n\té', min_size=1, max_size=5), min_size=1, max_size=6), st.sampled_from(",;\t")
)
def test_any_text_survives_a_csv(saved, notes, separator):
    content = text([["A", note, 1] for note in notes], ["cover", "note", "years"], delimiter=separator)
    assert read_quotes(saved(content), CELLS).as_written["note"].to_list() == notes


def test_months_that_could_be_days_are_not_guessed(tmp_path):
    lines = [f"{month:02}/01/2022,1,{month % 2},A" for month in range(1, 13)]
    (path := tmp_path / "book.csv").write_text("\n".join(["month,years,claims,area", *lines]))
    columns = {"period": "month", "exposure": "years", "claim_count": "claims"}
    config = {"columns": columns, "factors": {"area": {"type": "categorical"}}}
    with pytest.raises(DataError, match=r"data\.dates"):
        prepared(path, load_config(config | {"data": {"period_length": "month"}}), None)
    settled = load_config(config | {"data": {"period_length": "month", "dates": "month_first"}})
    assert prepared(path, settled, None).rows["_period"].n_unique() == 12
