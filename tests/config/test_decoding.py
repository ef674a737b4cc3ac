"""Labels come back as they were typed, from files too small to guess much from."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ratesmith.config.decoding import decode


def table(labels):
    return "id,area,years\n" + "".join(f"{row},{label},0.5\n" for row, label in enumerate(labels.split("|")))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "labels",
    ["Café|a|b", "Île de Ré|Rhône", "München|Gießen", "A Coruña|Tromsø", "£250|£500", "250 €|nil", "ÉTÉ|É|Ö"],
)
def test_western_labels_are_read_and_only_a_code_page_is_warned_of(labels, encoding, caplog):
    assert decode(table(labels).encode(encoding), "a.csv") == table(labels)
    assert ("a.csv is not UTF-8" in caplog.text) == (encoding == "cp1252")


@given(st.text('ÉÔéß£€Ж東a1,."-\n', max_size=40), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_unicode_is_never_taken_for_a_code_page(text, encoding):
    assert decode(text.encode(encoding), "a.csv") == decode(text.encode(encoding), "a.csv", "cp1251") == text


@pytest.mark.parametrize(
    ("labels", "encoding"),
    [
        ("Москва|Омск", "cp1251"),
        ("Αθήνα|Πάτρα", "cp1253"),
        ("東京|大阪", "cp932"),
        ("Łódź|Kraków", "cp1250"),
        ("Muğla|Muş", "cp1254"),
    ],
)
def test_text_that_looks_garbled_is_refused_until_its_encoding_is_named(labels, encoding):
    raw = table(labels).encode(encoding)
    assert decode(raw, "a.csv") is None
    assert decode(raw, "a.csv", encoding) == table(labels)


def test_utf8_with_one_stray_byte_is_refused():
    assert decode(table("Café|Rhône|x").encode().replace(b"x", b"\xe9"), "a.csv") is None
