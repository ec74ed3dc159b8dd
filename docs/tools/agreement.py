"""Whether a page still shows what its example gives, on a machine that may round differently.

Most results differ between processors in their last digits alone. A sampler, however, turns such a
difference into another sample, so its results agree only within their Monte Carlo error.
"""

import re
from decimal import Decimal

import numpy as np
from PIL import Image

_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
_MESSAGE = re.compile(r"^(?:note|warning): .*(?:\n    .*)*\n", re.MULTILINE)
_DATE = re.compile(r"\b(\d{4})-(\d\d)-(\d\d)\b")
_SAMPLED = re.compile(r"mcmc|abc|pfilter|backtest|optimise|draws|gillespie|tau-leap|binomial")
# Columns that measure rounding or time, and those that a second sample does not repeat.
_ROUNDING = re.compile(r"\w*error|change|lost|seconds|\w*_bound")
_UNSTEADY = re.compile(r"sd|\w*se|ess\w*|r_hat|p|coverage\d*|bayes_factor|runs|divergences")


def differences(example, shown, fresh):
    """What a reader who ran the example would find to be untrue of the page."""
    sampled = bool(_SAMPLED.search(example))
    if _messages(shown, sampled) != _messages(fresh, sampled):
        return ["the notes or the warnings"]
    shown, fresh = (_DATE.sub(r"d\1_\2\3", _MESSAGE.sub("", x)) for x in (shown, fresh))
    if _words(shown) != _words(fresh):
        return ["the words, or the number of values"]
    return [
        f"{old} is now {new}"
        for (column, old, sd), (_, new, _) in zip(_numbers(shown), _numbers(fresh), strict=True)
        if not _ROUNDING.fullmatch(column)
        and not (sampled and _UNSTEADY.fullmatch(column))
        and abs(old - new) > _tolerance(old, new, sd, sampled)
    ]


def _tolerance(old, new, sd, sampled):
    digits = max(old.as_tuple().exponent, new.as_tuple().exponent)
    rounding = 1e-9 if digits >= 0 and abs(old) < 100 else 2 * 10.0**digits + 1e-9
    size = float(max(abs(old), abs(new)))
    if not sampled:
        return rounding + 0.001 * size
    # An effective size of 400 gives a 2.5% quantile an error of 0.13 sd, and there are two.
    return max(rounding, 10.0**digits) + (0.6 * sd + 0.05 * size if sd else 0.25 * size)


def _words(text):
    return _NUMBER.sub(" # ", text).split()


def _messages(text, sampled):
    """How each begins. What follows may name a worst case, or a time, that rounding decides."""
    found = _MESSAGE.findall(text)
    return [_words(x)[:4] for x in found if not (sampled and x.startswith("note"))]


def _numbers(text):
    """Each with the heading of its column, and the sd of its row. Numbers are set flush right."""
    headings = {}
    for line in text.splitlines():
        if not (found := list(_NUMBER.finditer(line))):
            headings = {x.end(): x[0] for x in re.finditer(r"\S+", line)}
        row = [(headings.get(x.end(), ""), Decimal(x[0].replace(",", ""))) for x in found]
        yield from ((column, x, float(dict(row).get("sd", 0))) for column, x in row)


def picture_change(old, new):
    """The share of the ink that has moved, seen from so far that fonts and single paths blur."""
    if abs(np.log(old.width / old.height * new.height / new.width)) > 0.02:
        return 1.0
    a, b = (
        255 - np.asarray(x.convert("RGB").resize((24, 16), Image.Resampling.BILINEAR), float)
        for x in (old, new)
    )
    return float(abs(a - b).sum() / (a + b).sum())
