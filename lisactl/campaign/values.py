"""The values that a campaign gives to design keys."""

import warnings
from collections.abc import Mapping
from typing import Any

from lisactl.campaign.plan import check_size
from lisactl.design import Design
from lisactl.design.tree import as_tree, value_at
from lisactl.errors import CampaignError, DesignError, LisactlWarning, UnknownNameError


def resolved(design: Design, key: str, value: Any) -> Any:
    """A value as the design would hold it. One that it refuses stays, and its row will say why."""
    try:
        return as_tree(value_at(design.override({key: value}), key))
    except UnknownNameError:
        raise
    except (DesignError, KeyError):
        return as_tree(value)


def value_lists(design: Design, vary: Mapping[str, Any], combined: bool) -> dict[str, list[Any]]:
    """Each key's values in SI. Where they are to be `combined`, too many are refused at once."""
    if not isinstance(vary, Mapping) or not vary:
        raise CampaignError('Give keys to vary, as in {"dfacs.delay": [0, 0.1, 0.2]}.')
    size = 1
    for key, values in vary.items():
        if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not len(values):
            raise CampaignError(f"{key}: give a list of one or more values, not {values!r}.")
        size = size * len(values) if combined else len(values)
        check_size(size)
    with warnings.catch_warnings():
        warnings.simplefilter("error", LisactlWarning)
        try:
            # A plain number is in SI already, so one value is enough to try its key.
            return {
                key: [
                    as_tree(v) if k and isinstance(v, float) else resolved(design, key, v)
                    for k, v in enumerate(values)
                ]
                for key, values in vary.items()
            }
        except LisactlWarning as no_effect:
            raise CampaignError(f"Every row would be the same: {no_effect}") from None
