"""Which label of a table stands for which parameter or input."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

# A byte-order mark, also as Latin-1 shows it, and the sign that makes a header a comment.
_PREFIX = re.compile("^(?:\ufeff|\u00ef\u00bb\u00bf)?\\s*[#%]?")
# Digits alone are a subscript, as in k[0].
_UNIT = re.compile(r"(.+?)\s*[\[(](?!\d+[\])]$)(.*)[\])]")
# pandas and Polars rename the second column of one name so.
_RENAMED_TWIN = re.compile(r"(.+)(?:\.\d+|_duplicated_\d+)")


def name_of(label: object) -> object:
    """The name of a Parameter or an Input. Any other ``label`` stands for itself."""
    return getattr(label, "name", label)


@lru_cache(maxsize=1024)
def trimmed(label: str) -> str:
    """``label`` without a byte-order mark, a comment sign, or spaces and quotes around it."""
    text = unicodedata.normalize("NFKC", _PREFIX.sub("", label))
    return text.replace("\u200b", "").strip().strip("\"'").strip()


def split_unit(label: str) -> tuple[str, str]:
    """The quantity and the unit of a label such as ``"k [W/mK]"``. The unit may be empty."""
    text = trimmed(label)
    parts = _UNIT.fullmatch(text)
    return (parts[1], parts[2].strip()) if parts else (text, "")


def label_text(label: object) -> str | None:
    """The text of a label, or its first line if it has several, or None if it is no text."""
    if isinstance(label, tuple) and label:
        label = label[0]
    return label if isinstance(label, str) else None


@lru_cache(maxsize=1024)
def _spellings(text: str) -> tuple[str, ...]:
    """What is compared of a label or a name, from the strictest to the most lenient."""
    quantity = split_unit(text)[0]
    return trimmed(text), trimmed(text).casefold(), quantity, quantity.casefold()


def candidates(names: Sequence[str], labels: Sequence[object]) -> dict[str, list[int]]:
    """The positions of the ``labels`` that stand for each name, if any do.

    A name takes the labels that it equals apart from surrounding spaces. If there are none, case is
    ignored too, and then a trailing unit. A spelling that two names share stands for neither, so
    ``k`` and ``K`` stay apart. More than one position means that the name has twins.
    """
    texts = {i: text for i, label in enumerate(labels) if (text := label_text(label)) is not None}
    positions: dict[str, list[int]] = {}
    for i, text in texts.items():
        if text in names:
            positions.setdefault(text, []).append(i)
    unclaimed = {i: text for i, text in texts.items() if text not in names}
    for leniency in range(4):
        if not unclaimed:
            break
        owners = _owners(names, leniency, taken=positions if leniency else {})
        for i, text in list(unclaimed.items()):
            if (name := owners.get(_spellings(text)[leniency])) is not None:
                positions.setdefault(name, []).append(i)
                del unclaimed[i]
    for i, text in unclaimed.items():
        if renamed := _RENAMED_TWIN.fullmatch(text):
            for claimed in positions.values():
                if texts[claimed[0]] == renamed[1]:
                    claimed.append(i)
    return positions


def _owners(names: Sequence[str], leniency: int, taken: Iterable[str]) -> dict[str, str]:
    """The names that are not ``taken``, by their spelling, where no other name has it."""
    # A name keeps its own brackets: the label "k [mm]" does not stand for the name "k [m]".
    spellings = [_spellings(name)[leniency % 2] for name in names]
    return {
        spelling: name
        for spelling, name in zip(spellings, names)
        if spellings.count(spelling) == 1 and name not in taken
    }


def match_labels(names: Sequence[str], labels: Sequence[object], argument: str) -> dict[str, int]:
    """The position of each name that is among the ``labels`` of ``argument``. Twins are refused."""
    positions = candidates(names, labels)
    for name, twins in positions.items():
        if len(twins) > 1:
            raise ValueError(
                f"{argument} names {name!r} more than once, as "
                f"{quoted_list([labels[i] for i in twins])}. Keep one of them."
            )
    return {name: claimed[0] for name, claimed in positions.items()}


def by_exact_name(
    names: Sequence[str], pairs: Iterable[tuple[object, object]], argument: str, kind: str
) -> dict[str, object]:
    """The items of a dict, whose keys must be exactly the ``names`` of this ``kind`` of thing.

    A program writes such keys itself, so any other spelling or a further key is a mistake.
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
    if twice := [name for name in names if keys.count(name) > 1]:
        raise ValueError(f"{argument} names {twice} more than once. Keep one of each.")
    return {str(key): value for key, value in named}


def quoted(item: object) -> str:
    """A label or a cell for a message, cut short if it is long."""
    text = repr(str(item) if isinstance(item, str) else item)
    return text if len(text) <= 40 else f"{text[:36]} ..."


def quoted_list(items: Sequence[object]) -> str:
    """A list of labels or cells for a message, cut short if it is long."""
    shown = [quoted(item) for item in items[:6]]
    if len(items) > 6:
        shown.append(f"and {len(items) - 6} more")
    return f"[{', '.join(shown)}]"
