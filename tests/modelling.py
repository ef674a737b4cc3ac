"""Small helpers that several test files share."""

from dataclasses import replace

from ratesmith.data.book.experience import Cap, Family
from ratesmith.data.book.targets import Peril


def target(model, cap=None, power=1.5):
    """The Target of the model with this name."""
    peril = Peril.modelled_by(["frequency", "severity"], Cap(cap))
    targets = [*peril.targets, replace(peril.pure_premium, family=Family(power))]
    return next(target for target in targets if target.name == model)


def experience(model, rows, cap=None, power=1.5):
    return target(model, cap, power).experience(rows)
