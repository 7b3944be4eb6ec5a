"""Numbers with units, as people type them."""

import functools
import math
import numbers
import re
from typing import Any

_NUMBER = re.compile(r"([+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)", re.DOTALL)
_POWER = r"(?:\^\(?-?\d(?:\.\d+|/\d(?=\)))?\)?)"
_UNIT = re.compile(rf"1?(?:[A-Za-z_%]+{_POWER}?|\){_POWER}?|[ */(])+")
_IN_DECIBELS = {
    **dict.fromkeys(("dB", "decibel", "decibels"), 1.0),
    **dict.fromkeys(("Np", "neper", "nepers"), 20 / math.log(10)),
}
_PREFIXES = {"k": 1e3, "m": 1e-3, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_TAKES_A_PREFIX = re.compile(r"(m|s|N|Hz|rad)($|[ /])")  # and is not raised to a power
_SPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"[µμ]", "u"),
        (r"[°º]", "deg"),
        (r"[·⋅×]", "*"),
        (r"\*\*", "^"),
        (r"√\(Hz\)|sqrt\(Hz\)|(?:√|rt|sqrt)\s?Hz", "Hz^0.5"),
        (r"⁻([¹²³])", r"^-\1"),
        (r"(?<!-)([¹²³])", r"^\1"),
        (r"¹", "1"),
        (r"²", "2"),
        (r"³", "3"),
        (r"(?<=[A-Za-z])(-?[123])\b", r"^\1"),
        (r"\b([pnumfk]?N)\.?([ms])\b", r"\1*\2"),  # Pint reads Nm as a count of yarn
        (r"\bkgm\b", "kg*m"),
        (r"^/", "1/"),
    )
]


def to_unit(value: Any, unit: str) -> float:
    """A number, or text such as "80 mHz", as a finite number of `unit`.

    A bare number is taken to be in `unit` already. Raises ValueError with the cause.
    """
    if isinstance(value, str):
        result = _from_text(value, unit)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            result = float(value)
        except OverflowError:
            result = math.inf
    else:
        wanted = f"a number in {unit}" if unit else "a number"
        raise ValueError(f"expected {wanted}, got {value!r}")
    if not math.isfinite(result):
        raise ValueError(f"{value!r} is not a finite number (NaN and infinity are not allowed)")
    return result


def to_factor(value: Any) -> float:
    """An amplitude ratio: a number, a percentage, or decibels (20 log, where Pint takes 10)."""
    if isinstance(value, str) and value.strip().endswith(tuple(_IN_DECIBELS)):
        return float(10 ** (min(to_unit(value, "dB"), 1e3) / 20))
    return to_unit(value, "")


def _from_text(text: str, unit: str) -> float:
    cleaned = " ".join(text.replace("−", "-").replace("–", "-").split())
    if re.search(r"\d,\d", cleaned):
        raise ValueError(f"{text!r} has a comma: write a decimal point, as in 0.08")
    match = _NUMBER.fullmatch(cleaned)
    if not match:
        if cleaned.lower().lstrip("+-").startswith(("nan", "inf")):
            return math.nan
        raise ValueError(
            f"{text!r} is not a number" + (f", with or without {unit}" if unit else "")
        )
    magnitude, written = float(match[1]), match[2]
    if written in ("", unit):
        return magnitude
    converted = magnitude * _scale(written, unit)
    # "80 mHz" is 0.08 exactly as typed, not 0.08000000000000002.
    short = float(f"{converted:.12g}")
    return short if math.isclose(short, converted, rel_tol=1e-15) else converted


@functools.lru_cache(maxsize=512)
def _scale(written: str, unit: str) -> float:
    if (factor := _plain_scale(written, unit)) is not None:
        return factor
    wrong = f"the unit '{written}' does not convert to {unit or 'a plain number'}"
    if unit == "dB" and written in _IN_DECIBELS:
        return _IN_DECIBELS[written]
    if unit == "dB" or written in _IN_DECIBELS:
        raise ValueError(wrong)
    if re.search(r"\btons?\b", written):  # Pint would take the US ton of 907 kg
        raise ValueError("a ton is 907, 1000 or 1016 kg by country: write kg or t")
    factor, powers = _in_base_units(written)
    wanted_factor, wanted_powers = _in_base_units(unit)
    if unit == "Hz" and powers == {"radian": 1, "second": -1}:
        return factor / (2 * math.pi)
    # Pint counts an angle as no dimension at all; here "5 deg" is no length ratio, and
    # "1 Hz" no angular rate.
    if powers != wanted_powers:
        raise ValueError(wrong)
    return factor / wanted_factor


def _plain_scale(written: str, unit: str) -> float | None:
    """Of degrees, or of the wanted unit with a prefix. Pint takes half a second to load."""
    if (written, unit) == ("deg", "rad"):
        return math.pi / 180
    if written[1:] == unit and _TAKES_A_PREFIX.match(unit):
        return _PREFIXES.get(written[0])
    return None


def _in_base_units(unit: str) -> tuple[float, dict[str, float]]:
    if not unit:
        return 1.0, {}
    spelled = unit
    for pattern, replacement in _SPELLINGS:
        spelled = pattern.sub(replacement, spelled)
    registry = _registry()  # a failure to load it is not the user's
    try:
        # Pint evaluates arithmetic, so it is shown nothing but names and small powers.
        if len(spelled) > 40 or not _UNIT.fullmatch(re.sub(r"[A-Za-z_%]+", "u", spelled)):
            raise ValueError(spelled)
        parsed = registry.parse_units(spelled, as_delta=False)
        names = dict(registry.Quantity(1, parsed).unit_items())
        zeros = [registry.Quantity(0.0, name).to_root_units().magnitude for name in names]
        factor, base = registry.get_root_units(parsed)
    except Exception:  # Pint's parser raises many unrelated types
        raise ValueError(f"'{unit}' is not a known unit (case matters: mHz, uN, nrad)") from None
    if any(zeros):
        raise ValueError(f"'{unit}' is logarithmic or has an offset: write the value itself")
    return float(factor), dict(registry.Quantity(1, base).unit_items())


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
