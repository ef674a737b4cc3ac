"""Python, Spark SQL and DuckDB give the same prices."""

import re
from itertools import pairwise

import duckdb
import numpy as np
import polars as pl
import pytest
from databases import in_duckdb, in_spark
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ratesmith.config import load_config
from ratesmith.config.section import spell_level
from ratesmith.data.book.levels import MISSING, OTHER, Bands, Categories, folded
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.publish.export.sql import rating_query

NUMBER, CATEGORY = "driver's `age`.x\\", 'the "area"; --'
CONFIG = load_config(
    {
        "columns": {"exposure": "exposure", "claim_count": "claims"},
        "factors": {NUMBER: {"type": "numeric"}, CATEGORY: {"type": "categorical"}},
    }
)


@pytest.fixture(params=["duckdb", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    if request.param == "duckdb":
        return "duckdb", in_duckdb
    spark = request.getfixturevalue("spark")
    return "spark", lambda query, policies: in_spark(spark, query, policies)


TEXT = st.text("aA07 '\"\\%_$;{}-é\n`", min_size=1, max_size=6).map(spell_level).filter(bool)


@st.composite
def cases(draw):
    """A tariff, rows on and beside its edges, and their prices worked out by the book."""
    edges = sorted(draw(st.sets(st.floats(-1e12, 1e12, allow_subnormal=False), max_size=5)))
    listed = draw(st.lists(TEXT, min_size=1, max_size=6, unique_by=folded))
    random = np.random.default_rng(draw(st.integers(0, 99)))
    bands, coarse = Bands(NUMBER, tuple(edges)), Bands(NUMBER, tuple(edges[:1]))
    categories = Categories.of(CATEGORY, listed)
    groups = Categories(CATEGORY, ("it's even", "odd"), {value: n % 2 for n, value in enumerate(listed)})
    axes = [(bands,), (categories,), (coarse, groups)]
    tables = [FactorTable(a, random.uniform(0.5, 2, [len(axis) for axis in a])) for a in axes]
    beside = [float(np.nextafter(edge, side)) for edge in edges for side in (-np.inf, np.inf)]
    numbers = [*edges, *beside, 0.0, -0.0, None, float("nan")]
    values = [*listed, *draw(st.lists(TEXT, max_size=3)), None, MISSING, OTHER]

    def band(number, edges):
        if number is None or number != number:
            return len(edges) + 1
        return next(
            n for n, (low, high) in enumerate(pairwise([-np.inf, *edges, np.inf])) if low <= number < high
        )

    def price(number, value):
        alike = [
            n
            for n, x in enumerate(listed)
            if value and re.sub(r"\s", "", x.lower()) == re.sub(r"\s", "", value.lower())
        ]
        level = alike[0] if alike else -2 if value in (None, MISSING) else -1
        pair = tables[2].relativities[band(number, edges[:1]), level if level < 0 else level % 2]
        return 0.1 * tables[0].relativities[band(number, edges)] * tables[1].relativities[level] * pair

    rows = [(number, value) for number in numbers for value in values]
    policies = pl.DataFrame(rows, schema={NUMBER: pl.Float64, CATEGORY: pl.String}, orient="row")
    return (
        Price.of(Tariff({"frequency": Rating(0.1, tuple(tables))})),
        policies,
        [price(*row) for row in rows],
    )


def test_engines_agree_at_band_edges_on_nulls_and_on_unseen_levels(engine):
    dialect, run = engine

    @settings(max_examples=6 if dialect == "spark" else 40, suppress_health_check=list(HealthCheck))
    @given(cases())
    def agree(case):
        tariff, policies, prices = case
        np.testing.assert_allclose(
            tariff.rate(prepare_factors(policies, CONFIG))["frequency"], prices, rtol=1e-14
        )
        np.testing.assert_allclose(
            run(rating_query(tariff, CONFIG, dialect), policies)["frequency"], prices, rtol=1e-14
        )

    agree()


def test_the_exported_query_rates_awkward_labels_for_every_model(engine, exported, tariff, risks):
    dialect, run = engine
    rated = run((exported / "sql" / f"{dialect}.sql").read_text(encoding="utf-8"), risks)
    assert rated.columns == [*risks.columns, *tariff.ratings, "refer", "unlisted_levels"]
    np.testing.assert_allclose(rated.select(*tariff.ratings), tariff.rate(risks), rtol=1e-14)
    unlisted = risks["area"].is_in(["Z"]).fill_null(False).cast(int) + risks["post code"].eq_missing(
        "ZZ9"
    ).cast(int)
    assert rated["unlisted_levels"].to_list() == unlisted.to_list()


@pytest.mark.parametrize(
    "area",
    [pl.Series([7.0, -1.0, 7.5]), pl.Series([True, False, None]), pl.Series(["\u00a0A\t", "TRUE", " "])],
)
def test_source_columns_are_typed_as_python_types_them(engine, tariff, configure, area):
    dialect, run = engine
    policies = pl.DataFrame(
        {"age": pl.Series([0.7, 22, 0.69], dtype=pl.Float32), "area": area, "post code": "AB1"}
    )
    rated = run(rating_query(tariff, configure(), dialect), policies)
    np.testing.assert_allclose(
        rated["severity"], tariff.rate(prepare_factors(policies, configure()))["severity"]
    )


def test_a_factor_derived_from_its_namesake_is_not_read_raw(tariff, configure, risks):
    query = rating_query(tariff, configure(derived={"age": {"from": "age", "scale": 2}}), "duckdb")
    assert '"age_derived": a number, which the view must derive' in query
    with pytest.raises(duckdb.BinderException, match="age_derived"):
        in_duckdb(query, risks)


def test_spark_copes_with_twenty_thousand_postcodes(spark, postcodes):
    rated = in_spark(
        spark, rating_query(*postcodes, "spark"), pl.DataFrame({"postcode": ["P19999", "P20", "Q"]})
    )
    np.testing.assert_allclose(rated["frequency"], [0.119, 0.1, 0.121])


def test_spark_copes_with_a_price_for_each_of_twenty_thousand_places(spark, postcodes):
    axis = Categories.of("postcode", [f"Évry {n}" for n in range(20_000)])
    tariff = Tariff({"frequency": Rating(0.1, (FactorTable((axis,), 1 + np.arange(20_002) / 20_000),))})
    quotes = pl.DataFrame({"postcode": ["E\u0301vry\xa010000", "Q"]})
    rated = in_spark(spark, rating_query(Price.of(tariff), postcodes[1], "spark"), quotes)
    np.testing.assert_allclose(rated["frequency"], [0.15, 0.200005])
