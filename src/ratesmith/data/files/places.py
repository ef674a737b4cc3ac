"""Where each level of a factor is: from the book's own coordinates, and from a lookup file."""

from __future__ import annotations

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import coordinates
from ratesmith.data.files.reading import read_lookup
from ratesmith.data.prepare.columns import TypedColumns, absent_columns
from ratesmith.errors import ConfigError, DataError

_SCHEMA = pl.Schema({"level": pl.String(), "latitude": pl.Float64(), "longitude": pl.Float64()})
_DEGREES = pl.col("latitude").abs().le(90) & pl.col("longitude").abs().le(180)
_NOWHERE = (pl.col("latitude") == 0) & (pl.col("longitude") == 0)  # what a system writes for "not known"


def _looked_up(name: str, path: str, location: tuple[str, str], config: Config) -> pl.DataFrame:
    rows, key = read_lookup(path, name, location, config.data), f"factors.{name}.lookup"
    if absent := absent_columns([name, *location], {}, rows.columns):
        raise ConfigError(
            f"{key}: {path} lacks {', '.join(absent)}. It needs the columns {name}, {' and '.join(location)}."
        )
    typed = TypedColumns(rows, {}, config.data)
    places = pl.DataFrame([typed.category(name), *map(typed.number, location)], _SCHEMA)
    for column, given in zip(location, places.drop("level"), strict=True):
        if (unread := given.is_null() & typed.category(column).is_not_null()).any():
            level = places["level"].filter(unread)[0]
            raise DataError(f"{key}: the {column} of {level!r} is not a number. Give it in decimal degrees.")
    return places


def _by_level(places: pl.DataFrame, name: str) -> pl.DataFrame:
    """One place for each level: the middle of those given for it."""
    places = places.drop_nulls().remove(_NOWHERE)
    if (wrong := places.filter(~_DEGREES)).height:
        level, north, east = wrong.row(0)
        raise DataError(
            f"factors.{name}.location: {wrong.height:,} rows are not in degrees (first: {level!r} at "
            f"{north:g}, "
            f"{east:g}). Give latitude and then longitude, and convert any grid references."
        )
    return places.group_by("level").median()


def places_of(rows: pl.DataFrame, config: Config) -> dict[str, pl.DataFrame]:
    """For each factor with a `location`: `level`, `latitude` and `longitude`.

    A lookup file has the last word.
    """
    found = {}
    for name, factor in config.factors.items():
        if factor.location is None:
            continue
        sources = [_looked_up(name, factor.lookup, factor.location, config)] if factor.lookup else []
        if set(coordinates(name)) <= set(rows.columns):
            sources.append(pl.DataFrame(rows.select(name, *coordinates(name)).get_columns(), _SCHEMA))
        places = pl.concat([_SCHEMA.to_frame(), *(_by_level(source, name) for source in sources)])
        found[name] = places.unique("level", keep="first").sort("level")
        if not rows[name].is_in(found[name]["level"].to_list()).any():
            raise DataError(
                f"factors.{name}.location: none of the book's levels has a place. "
                "Check the coordinates, and that any lookup file spells the levels as the book does."
            )
    return found
