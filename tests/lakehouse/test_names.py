import pytest

from ratesmith.errors import ConfigError
from ratesmith.lakehouse.names import name_parts, plain_columns, quoted
from ratesmith.lakehouse.tables import equals


def test_a_name_is_split_into_its_parts():
    assert name_parts("`my-catalog`.motor.claims_2024") == ["my-catalog", "motor", "claims_2024"]


@pytest.mark.parametrize(
    "name", ["", "a..b", "a.b.c.d", "a; DROP TABLE runs", "a`.`b` --", "../up", "a/b", "a.b\n", "-a", "a'b"]
)
def test_a_name_that_could_leave_its_sql_or_folder_is_refused(name):
    with pytest.raises(ConfigError, match="cannot name a table"):
        name_parts(name)


def test_a_backtick_stays_inside_a_quoted_column():
    assert quoted("a`b.c") == "`a``b.c`"


def test_plain_columns_stay_distinct_in_any_case():
    assert plain_columns(["a b", "A.B", "a_b", "é", ""]) == ["a_b", "A_B_", "a_b__", "_", "__"]


def test_text_that_needs_escaping_never_reaches_a_condition():
    assert equals("run_id", "run-1") == "`run_id` = 'run-1'"
    with pytest.raises(ValueError, match="cannot be written"):
        equals("run_id", "x' OR 'a' = 'a")
