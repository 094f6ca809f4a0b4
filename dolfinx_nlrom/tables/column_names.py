"""Which label of a table stands for which parameter or input, and how messages quote labels.

A *name* is that of a parameter or an input, and a *label* is what a table calls a column. People
write labels, so spaces, case and a unit in brackets are forgiven wherever that is unambiguous. Two
labels for one name are *twins*, and are refused.
"""

import re
import unicodedata
from collections.abc import Container, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

# A byte-order mark, also as Latin-1 shows it, and the sign that makes a header a comment.
_PREFIX = re.compile("^(?:\ufeff|\u00ef\u00bb\u00bf)?\\s*[#%]?")
# A quantity, and a unit in round or square brackets. Digits alone are a subscript, as in k[0].
_QUANTITY_AND_UNIT = re.compile(r"(.+?)\s*[\[(](?!\d+[\])]$)(.*)[\])]")
# pandas and Polars rename the second column of the label k to k.1 and to k_duplicated_0.
_RENAMED_TWIN = re.compile(r"(.+)(?:\.\d+|_duplicated_\d+)")
# The spellings of so many labels are remembered, since a loop of queries repeats them.
_CACHED_LABELS = 1024
# A message shows so many characters of an item, and so many items of a list.
_QUOTED_LENGTH = 40
_QUOTED_ITEMS = 6


class _Leniency(NamedTuple):
    """What a comparison of a label with a name ignores, beyond the spaces around them."""

    ignores_case: bool
    ignores_unit: bool


# From the strictest to the most lenient.
_LENIENCIES = (
    _Leniency(ignores_case=False, ignores_unit=False),
    _Leniency(ignores_case=True, ignores_unit=False),
    _Leniency(ignores_case=False, ignores_unit=True),
    _Leniency(ignores_case=True, ignores_unit=True),
)


def name_of(label: object) -> object:
    """Return the name of a Parameter or an Input. Any other ``label`` stands for itself."""
    return getattr(label, "name", label)


def label_text(label: object) -> str | None:
    """Return the text of a ``label``, or None if it is no text.

    A header of several lines gives tuples as labels, of which the first line counts.
    """
    if isinstance(label, tuple) and label:
        label = label[0]
    return label if isinstance(label, str) else None


@lru_cache(maxsize=_CACHED_LABELS)
def trimmed(label: str) -> str:
    """Return ``label`` with no byte-order mark, comment sign, spaces or quotes around it."""
    text = unicodedata.normalize("NFKC", _PREFIX.sub("", label))
    text = text.replace("\N{ZERO WIDTH SPACE}", "")
    return text.strip().strip("\"'").strip()


def split_unit(label: str) -> tuple[str, str]:
    """Return the quantity and the unit of a ``label``. The unit may be empty.

    Example:
        >>> split_unit(" k [W/mK]"), split_unit("k[0]")
        (('k', 'W/mK'), ('k[0]', ''))
    """
    text = trimmed(label)
    parts = _QUANTITY_AND_UNIT.fullmatch(text)
    if parts is None:
        return text, ""
    return parts[1], parts[2].strip()


def match_labels(names: Sequence[str], labels: Sequence[object], argument: str) -> dict[str, int]:
    """Return the position of each name that is among the ``labels``, and refuse twins.

    Messages call the table ``argument``.

    Example:
        >>> match_labels(["k", "h"], ["case", "h", "K [W/mK]"], "values")
        {'h': 1, 'k': 2}
    """
    positions = candidate_positions(names, labels)
    for name, twins in positions.items():
        if len(twins) > 1:
            raise ValueError(
                f"{argument} names {name!r} more than once, as "
                f"{quoted_list([labels[i] for i in twins])}. Keep one of them."
            )
    return {name: of_name[0] for name, of_name in positions.items()}


def candidate_positions(names: Sequence[str], labels: Sequence[object]) -> dict[str, list[int]]:
    """Return the positions of all ``labels`` that stand for each name, for the names that have any.

    A name takes the labels that it equals apart from surrounding spaces. If there are none, case is
    ignored too, and then a trailing unit. A spelling that two names share stands for neither, so
    ``k`` and ``K`` stay apart. More than one position means that the name has twins.
    """
    positions: dict[str, list[int]] = {}
    unclaimed: dict[int, str] = {}
    for position, label in enumerate(labels):
        text = label_text(label)
        if text is None:
            continue
        if text in names:
            positions.setdefault(text, []).append(position)
        else:
            unclaimed[position] = text

    for leniency in _LENIENCIES:
        if not unclaimed:
            return positions
        # Labels that differ only in their spaces are twins. Beyond that, a name that has a label
        # takes no more.
        taken = () if leniency is _LENIENCIES[0] else positions
        name_of_spelling = _unambiguous_names(names, leniency.ignores_case, taken)
        for position, text in list(unclaimed.items()):
            name = name_of_spelling.get(_spelling(text, *leniency))
            if name is not None:
                positions.setdefault(name, []).append(position)
                del unclaimed[position]
    _add_renamed_twins(positions, unclaimed, labels)
    return positions


def by_exact_name(
    names: Sequence[str], pairs: Iterable[tuple[object, object]], argument: str, kind: str
) -> dict[str, object]:
    """Return the items of the user's dict by name. Its keys must be exactly the ``names``.

    A program writes such keys itself, so any other spelling or a further key is a mistake.

    Args:
        names: The names that are needed.
        pairs: The items of the dict. A key may be a name, a Parameter or an Input.
        argument: What messages call the dict.
        kind: What messages call the names: "parameters" or "inputs".
    """
    named = [(name_of(key), value) for key, value in pairs]
    keys = [key for key, _ in named]
    unknown = [key for key in keys if key not in names]
    missing = [name for name in names if name not in keys]
    if unknown or missing:
        cure = " Give 0 for one that is off." if missing and kind == "inputs" else ""
        raise ValueError(
            f"{argument} must name exactly the {kind} {list(names)}. "
            f"Unknown: {quoted_list(unknown)}. Missing: {missing}.{cure}"
        )
    repeated = [name for name in names if keys.count(name) > 1]
    if repeated:
        raise ValueError(f"{argument} names {repeated} more than once. Keep one of each.")
    return {str(key): value for key, value in named}


def quoted(item: object) -> str:
    """Return a label or a cell as a message shows it, cut short if it is long."""
    text = repr(str(item) if isinstance(item, str) else item)  # NumPy's strings show their type.
    if len(text) <= _QUOTED_LENGTH:
        return text
    ellipsis = " ..."
    return text[: _QUOTED_LENGTH - len(ellipsis)] + ellipsis


def quoted_list(items: Sequence[object]) -> str:
    """Return a list of labels or cells as a message shows it, cut short if it is long."""
    shown = [quoted(item) for item in items[:_QUOTED_ITEMS]]
    if len(items) > _QUOTED_ITEMS:
        shown.append(f"and {len(items) - _QUOTED_ITEMS} more")
    return f"[{', '.join(shown)}]"


@lru_cache(maxsize=len(_LENIENCIES) * _CACHED_LABELS)
def _spelling(text: str, ignores_case: bool, ignores_unit: bool) -> str:
    """Return what is compared of a label or a name."""
    spelling = split_unit(text)[0] if ignores_unit else trimmed(text)
    return spelling.casefold() if ignores_case else spelling


def _unambiguous_names(
    names: Sequence[str], ignores_case: bool, taken: Container[str]
) -> dict[str, str]:
    """Return the names that are not ``taken`` by their spellings, where no other name has it."""
    # A name keeps its own brackets: the label "k [mm]" does not stand for the name "k [m]".
    spellings = [_spelling(name, ignores_case, ignores_unit=False) for name in names]
    return {
        spelling: name
        for spelling, name in zip(spellings, names)
        if spellings.count(spelling) == 1 and name not in taken
    }


def _add_renamed_twins(
    positions: dict[str, list[int]], unclaimed: dict[int, str], labels: Sequence[object]
) -> None:
    """Add to ``positions`` the ``unclaimed`` labels that a library made of a repeated label."""
    for position, text in unclaimed.items():
        renamed = _RENAMED_TWIN.fullmatch(text)
        if renamed is None:
            continue
        for of_name in positions.values():
            if label_text(labels[of_name[0]]) == renamed[1]:
                of_name.append(position)
