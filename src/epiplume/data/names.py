"""Matching a model's names and labels with those in a file."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

Rank = tuple[int, bool]  # the lower, the closer

_BRACKET = re.compile(r"(?<=\S)\s*[(\[]([^()\[\]]*)[)\]]$")
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s_.,\-]+(?=\d)")
_PUNCTUATION = re.compile(r"[\s_.,:/()\[\]\-]+|['’](?=\w)")
_NUMBER = re.compile(r"-?[0-9]{1,15}(\.[0-9]+)?")
_STRATUM = re.compile(r"([^\[]*[^\s\[])\[(-?[\w.]+(?:, ?-?[\w.]+)*)\]")


def loose(name: str) -> str:
    """A name without its letter case, its spacing, or anything in brackets."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_.\-]+", "", _BRACKET.sub("", name[:500]))


def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    """`cases[north, old]` as `cases` and its labels."""
    found = _STRATUM.fullmatch(name) if name.endswith("]") and len(name) < 500 else None
    return (found[1], tuple(x.strip() for x in found[2].split(","))) if found else (name, ())


def _squeezed(text: str) -> str:
    """Without punctuation, except that 1,11 and 11,1 stay apart."""
    text = unicodedata.normalize("NFKC", text[:500])
    return text if text.isalnum() else _PUNCTUATION.sub("", _BETWEEN_DIGITS.sub("|", text))


def label_key(label: str) -> str:
    """What `Valle_d_Aosta` and `Valle d'Aosta`, `Cordoba` and `Córdoba`, or 1 and 01 share."""
    if _NUMBER.fullmatch(label):
        return repr(float(label))
    letters = unicodedata.normalize("NFKD", _squeezed(label).casefold())
    return (
        letters
        if letters.isascii()
        else "".join(x for x in letters if not unicodedata.combining(x))
    )


def _without_unit(text: str, labels: Collection[str] | None) -> str | None:
    """Brackets hold a unit unless they hold `labels`, or failing those look like a stratum."""
    bracket = _BRACKET.search(text[:500])
    if bracket is None or (labels is None and split_name(text)[1]):
        return None
    if labels and any(label_key(x.strip()) in labels for x in bracket[1].split(",")):
        return None
    return text[: bracket.start()]


class Headings:
    """Texts among which names are looked up. `labels` are the keys of the model's strata."""

    def __init__(self, texts: Sequence[str], labels: Collection[str] | None = None) -> None:
        self._texts = texts
        self._by_key: dict[str, list[tuple[int, int, str]]] = defaultdict(list)
        for i, text in enumerate(texts):
            for tier, form in (1, text), (2, _without_unit(text, labels)):
                if form:
                    self._by_key[label_key(form)].append((i, tier, _squeezed(form)))

    def ranked(self, name: str) -> Iterator[tuple[Rank, int]]:
        for i, tier, form in self._by_key.get(label_key(name), ()):
            yield (0 if self._texts[i] == name else tier, form != _squeezed(name)), i
        if bare := name.endswith((")", "]")) and _without_unit(name, None):
            found = self._by_key.get(label_key(bare), ())
            yield from (((3, False), i) for i, tier, _ in found if tier == 1)

    def find(self, name: str, whole: bool = False) -> list[int]:
        """With `whole`, whatever `name` has in brackets is a stratum."""
        return _closest([x for x in self.ranked(name) if not whole or x[0][0] < 3])

    def share_out(self, names: Sequence[str], others: Collection[str]) -> dict[str, list[int]]:
        """A text goes to the name that it is closest to, and in a tie to none of `names`."""
        claims: dict[int, list[tuple[Rank, bool, str]]] = defaultdict(list)
        wanted = set(names)
        # A model may have thousands of names, and most do not even start as any text does.
        starts = {key[:1] for key in self._by_key}
        for name in wanted.union(others):
            if not name[:1].isalpha() or not name.isascii() or name[0].lower() in starts:
                for rank, i in self.ranked(name):
                    claims[i].append((rank, name not in wanted, name))
        won: dict[str, list[tuple[Rank, int]]] = defaultdict(list)
        for i, claimed in claims.items():
            best, *rest = sorted(claimed)
            if not rest or rest[0][:2] != best[:2]:
                won[best[2]].append((best[0], i))
        return {name: _closest(won[name]) for name in names if name in won}


def _closest(ranked: list[tuple[Rank, int]]) -> list[int]:
    tier = min((rank[0] for rank, _ in ranked), default=0)
    return sorted({i for rank, i in ranked if rank[0] == tier})


def matches(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` is among `names`: as it is spelt, or failing that loosely."""
    return [i for i, other in enumerate(names) if other == name] or Headings(names).find(name)
