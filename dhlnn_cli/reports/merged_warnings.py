"""Warnings that differ only in their numbers become one, with the range of each number.

They are merged as text, since that is all that a finished folder holds.
"""

import re
from collections.abc import Iterable, Mapping, Sequence

PLACE = re.compile(r"^Test volatility (\S+): ")
NUMBER = r"(?<![\w./:-])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?(?![\w/-]|[.:]\w)"
COUNT = r"(\w+) \(about (\d+)\)"
SLOT = re.compile(rf"(?:{COUNT}, )*{COUNT}|{NUMBER}")
"""A number that stands alone, unlike one in a date or a name, or a list of methods with theirs."""
MOST_CELLS_NAMED = 12


def _span(numbers: Iterable[str]) -> str:
    ordered = sorted(numbers, key=lambda number: float(number.replace(",", "")))
    return "–".join(dict.fromkeys((ordered[0], ordered[-1])))


def _merged_slot(texts: Sequence[str]) -> str:
    counts: dict[str, list[str]] = {}
    for name, count in re.findall(COUNT, " ".join(texts)):
        counts.setdefault(name, []).append(count)
    return ", ".join(f"{x} (about {_span(own)})" for x, own in counts.items()) or _span(texts)


def _merged(warnings: list[str]) -> str:
    places = {found[1] for one in warnings if (found := PLACE.match(one))}
    texts = [PLACE.sub("", one, count=1) for one in warnings]
    slots = zip(*([found[0] for found in SLOT.finditer(one)] for one in texts), strict=True)
    place = f"Test volatility {', '.join(sorted(places, key=float))}: " if places else ""
    return place + SLOT.sub(lambda _: _merged_slot(next(slots)), texts[0])


def by_kind(warnings: Iterable[str]) -> dict[str, list[str]]:
    """Return each merged warning, with those that it stands for."""
    kinds: dict[tuple[bool, str], list[str]] = {}
    for warning in warnings:
        text = PLACE.sub("", warning, count=1)
        masked = SLOT.sub(lambda found: "\0" + found[0][-1].strip("0123456789"), text)
        kinds.setdefault((text != warning, masked), []).append(warning)
    found: dict[str, list[str]] = {}
    for alike in kinds.values():
        spans = re.findall(r"\S+–[\d.,]*\d", line := _merged(alike))
        # One range twice would hide that the warning is about how two numbers differ.
        found |= {line: alike} if len({*spans}) == len(spans) else {one: [one] for one in alike}
    return found


def with_their_cells(cells_of: Mapping[str, list[str]], n_cells: int) -> list[str]:
    """Merge a sweep's warnings, and give each the numbers of its cells unless those are all."""
    lines = []
    for line, alike in by_kind(cells_of).items():
        numbers = sorted(
            {name.partition("_")[0] for one in alike for name in cells_of[one]}, key=int
        )
        more = len(numbers) - MOST_CELLS_NAMED
        named = ", ".join(numbers[:MOST_CELLS_NAMED]) + f" and {more} more" * (more > 0)
        lines.append(line if len(numbers) == n_cells else f"{line} (Cells: {named}.)")
    return lines
