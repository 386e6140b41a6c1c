"""An operator or a function, with typed holes for its operands."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count

from .sql import Level, Sql, Type

HOLE = re.compile(r"(?<!\{)\{(\w+)\}")


@dataclass(frozen=True)
class Form:
    type: Type | None
    """None if it has the type of its `{any}` holes."""
    pattern: str
    """Our spelling. A hole names a type, a list of constants, or `any` for one type throughout."""
    level: Level = Level.ATOM
    duckdb: str | None = None
    """Another spelling, which refers to the holes by number."""
    postgres: str | None = None

    @cached_property
    def holes(self) -> list[str]:
        return HOLE.findall(self.pattern)

    @cached_property
    def _template(self) -> str:
        numbers = count()
        return HOLE.sub(lambda _: f"{{{next(numbers)}}}", self.pattern)

    @cached_property
    def part_levels(self) -> list[int]:
        """Operators group to the left, and comparisons do not chain."""
        levels: list[int] = []
        for hole in HOLE.finditer(self.pattern):
            before = self.pattern[: hole.start()]
            if not before:
                levels.append(self.level + (self.level in (Level.COMPARE, Level.LIKE)))
            elif self.level is Level.ATOM or before.count("(") > before.count(")"):
                levels.append(Level.NONE)
            else:
                levels.append(self.level + (self.level not in (Level.NOT, Level.SIGN)))
        return levels

    def filled(
        self, type: Type | None, parts: Sequence[Sql], levels: Sequence[int] | None = None
    ) -> Sql:
        return Sql(
            self._template,
            parts,
            type,
            self.duckdb,
            self.postgres,
            self.level,
            self.part_levels if levels is None else levels,
            feature=HOLE.sub("_", self.pattern).format(),
        )
