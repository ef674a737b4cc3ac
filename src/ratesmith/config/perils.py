"""The config of one peril: that of an ordinary book, which holds this peril's claims and no others."""

from __future__ import annotations

from typing import Any

from ratesmith.config.model import Config
from ratesmith.config.peril_settings import UNNAMED, model_name

__all__ = ["UNNAMED", "for_peril", "model_name", "peril_names"]

# Every peril's rows and curves wait in memory while one is studied. Each takes about this share of what
# the study itself does: 8 to 16 bytes a cell, against `book.sample`'s 130.
WAITING_SHARE = 0.2


def peril_names(config: Config) -> list[str]:
    """The perils, in order. A config that names none has one, UNNAMED."""
    return list(config.perils) or [UNNAMED]


def _changed(section: Any, **changes: Any) -> Any:
    return section.model_copy(update=changes)


def for_peril(config: Config, name: str) -> Config:
    """`config` with no perils, and with this one's factors, cap and overrides in place of the book's."""
    if name == UNNAMED:
        return config
    peril, rated = config.perils[name], config.factors_of(name)
    factors = {n: factor for n, factor in config.factors.items() if factor.control or n in rated}
    overrides = tuple(
        _changed(override, model=measure)
        for override in config.tariff.overrides
        for measure in ("frequency", "severity")
        if override.factor in rated and override.model in (measure, model_name(name, measure))
    )
    columns = _changed(
        config.columns,
        claim_count=peril.claim_count or config.columns.claim_count,
        incurred=peril.incurred or config.columns.incurred or config.data.claims.amount,
    )
    memory_gb = config.training.memory_gb / (1 + WAITING_SHARE * (len(config.perils) - 1))
    return _changed(
        config,
        perils={},
        columns=columns,
        factors=factors,
        large_losses=peril.large_losses or config.large_losses,
        validation=peril.validation or config.validation,
        projection=config.projection_of(name),
        training=_changed(config.training, memory_gb=memory_gb),
        tariff=_changed(config.tariff, overrides=overrides),
        export=_changed(
            config.export, factors={n: e for n, e in config.export.factors.items() if n in rated}
        ),
    )
