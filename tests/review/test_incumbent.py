import polars as pl
import pytest

from ratesmith import ConfigError, load_config
from ratesmith.price.rates_file import RatesFile

CONFIG = load_config(
    {"columns": {"exposure": "e", "claim_count": "n"}, "factors": {"age": {"type": "numeric"}}}
)


def rates(tmp_path, lines, ages):
    path, book = tmp_path / "today.csv", pl.DataFrame({"age": ages}, {"age": pl.Float64})
    path.write_text("factor,level,relativity\n" + "".join(f"age,{line}\n" for line in lines))
    return RatesFile(path, "review.incumbent.table", CONFIG).models(book)["frequency"].rate(book).tolist()


@pytest.mark.parametrize(
    ("lines", "ages"),
    [
        (["<22,3", "22-24,2", "25+,1"], [21, 24, 25]),
        (["25 to 99,1", "17-21,3", '"[22, 25)",2'], [17, 24.5, 99]),
        (["0-5,3", "5-10,2", ">=10,1"], [4.5, 5, 10]),
        (["0-0.99,3", "1.00-1.49,2", "1.5+,1"], [0.99, 1, 1.5]),
        (["100,3", "250,2", "500,1"], [100, 250, 500]),
    ],
)
def test_bands_are_read_as_people_write_them(tmp_path, lines, ages):
    assert rates(tmp_path, lines, ages) == [3, 2, 1]


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        (["<22,3", "22-24,", "25+,1"], "line 3 has no relativity"),
        (["<22,3", ",2", "25+,1"], "line 3 has no level"),
        (["<22,3", "25+,1"], "a gap between '<22' and '25"),
        (["17-21,3", "23-24,2", "25+,1"], "a gap"),
        (["17-25,3", "25+,1"], "an overlap"),
        (["<30,3", "22-24,2", "25+,1"], "an overlap"),
        (["<25,3", "25+,1", "25+,2"], "twice"),
        (["20,3", "25+,1"], "a gap"),
        (["22-24,2", "25+,1"], "no band for 20"),
        (["<25,2", "25-39,1"], "no band for 40"),
    ],
)
def test_a_blank_a_gap_or_an_overlap_is_refused(tmp_path, lines, fault):
    with pytest.raises(ConfigError, match=fault):
        rates(tmp_path, lines, [20, 23, 40])
