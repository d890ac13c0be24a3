"""An OBX row in its place: under an OBR, and under the rows that contain it by OBX-4."""

from collections.abc import Iterator
from typing import NamedTuple

from posl.readers.clinical.hl7_message import Segment
from posl.readers.shared.vocabulary import Circumstances, Coding

_MAX_LEVELS = 8


class Result(NamedTuple):
    row: Segment
    parents: list[Segment]  # The nearest comes first.
    request: Segment | None

    @property
    def codings(self) -> list[Coding]:
        return _codings(self.row, 3)

    @property
    def times(self) -> list[tuple[Segment | None, int]]:
        """The fields that may give its time, in order of preference."""
        return [*((each, 14) for each in (self.row, *self.parents)), (self.request, 7)]

    @property
    def circumstances(self) -> Circumstances:
        def nearest(field: int) -> list[Coding]:
            return next(filter(None, (_codings(each, field) for each in (self.row, *self.parents))), [])

        panels = [coding for parent in self.parents for coding in _codings(parent, 3)]
        return Circumstances(nearest(20), nearest(17), panels + (_codings(self.request, 4) if self.request else []))


def results(segments: list[Segment]) -> Iterator[Result]:
    orders: list[tuple[Segment | None, list[Segment]]] = [(None, [])]
    for segment in segments:
        if segment.name == "OBR":
            orders.append((segment, []))
        elif segment.name == "OBX":
            orders[-1][1].append(segment)
    for request, rows in orders:
        paths = [_path(row) for row in rows]
        first = {path: at for at, path in reversed(list(enumerate(paths)))}
        latest = dict(first)  # So a parent is found even if it comes after its children.
        for at, path in enumerate(paths):
            latest[path], parents, since = at, list[Segment](), 0
            for above in (path[:depth] for depth in range(1, len(path))):
                if (parent := latest.get(above, -1)) >= since:
                    parents.insert(0, rows[parent])
                    since = since if parent == first[above] else parent  # A parent that comes again starts afresh.
            yield Result(rows[at], parents, request)


def _path(row: Segment) -> tuple[str, ...]:
    """Zeros at the end only fill up the levels: 1.2.0.0 contains 1.2.1.1."""
    levels = [level.lstrip("0") for level in row.get(4).split(".", _MAX_LEVELS)]
    while levels and not levels[-1]:
        levels.pop()
    return tuple(levels)


def _codings(segment: Segment, field: int) -> list[Coding]:
    """Of each repeat: the code, its two alternates, and the original text."""
    found = []
    for repeat in segment.repeats(field):
        parts = [component[0] for component in repeat] + [""] * 12
        found += [Coding(parts[at + 2], parts[at], parts[at + 1]) for at in (0, 3, 9)] + [Coding("", "", parts[8])]
    return sorted((each for each in found if each.code or each.text), key=lambda each: not each.code)
