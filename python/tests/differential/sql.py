"""A statement as a tree, which can be written out for each engine and made smaller."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, IntEnum, auto


class Dialect(Enum):
    OURS = auto()
    DUCKDB = auto()
    POSTGRES = auto()


class Type(Enum):
    """What a piece of SQL stands for. One piece can take the place of another of its type."""

    INT = auto()
    FLOAT = auto()
    TEXT = auto()
    BOOL = auto()
    DATE = auto()
    TIME = auto()  # a timestamp with no zone
    ZONED = auto()  # a timestamp with a zone
    ISO = auto()  # text that holds a time
    MIXED = auto()  # a property that is a number in some documents and text in others
    INTS = auto()
    TEXTS = auto()
    HOME = auto()  # an object with the fields `n` and `town`
    LINE = auto()  # an object with the fields `n` and `sku`
    LINES = auto()
    TABLES = auto()  # what follows FROM
    QUERY = auto()


class Level(IntEnum):
    """How tightly an operator binds in PostgreSQL, loosest first."""

    NONE = auto()
    UNION = auto()
    INTERSECT = auto()
    OR = auto()
    AND = auto()
    NOT = auto()
    IS = auto()
    COMPARE = auto()
    LIKE = auto()  # also BETWEEN and IN
    OTHER = auto()  # such as ||, ~ and &
    ADD = auto()
    MULTIPLY = auto()
    AT_ZONE = auto()
    SIGN = auto()
    CAST = auto()
    ATOM = auto()


@dataclass(frozen=True, eq=False)
class Sql:
    template: str
    """Our spelling, with `{0}`, `{1}` and so on for the parts."""
    parts: Sequence[Sql] = ()
    type: Type | None = None
    """None for a piece that must stay as it is, such as an order that breaks ties."""
    duckdb: str | None = None
    postgres: str | None = None
    level: Level = Level.ATOM
    part_levels: Sequence[int] = ()
    """A part gets brackets only if it binds more loosely than this."""
    feature: str | None = None
    """What to call this piece in a report. Failures are grouped by their features."""
    is_optional: bool = False
    is_ordered: bool = False
    """Whether this is a query whose rows can come in only one order."""

    def text(self, dialect: Dialect = Dialect.OURS) -> str:
        texts = [part.text(dialect) for part in self.parts]
        for at, level in enumerate(self.part_levels):
            if self.parts[at].level < level:
                texts[at] = f"({texts[at]})"
        spelling = {Dialect.DUCKDB: self.duckdb, Dialect.POSTGRES: self.postgres}.get(dialect)
        return (self.template if spelling is None else spelling).format(*texts)

    def walk(self) -> Iterator[Sql]:
        """Yields this piece, and then all that it holds."""
        yield self
        for part in self.parts:
            yield from part.walk()

    def features(self) -> frozenset[str]:
        return frozenset(piece.feature for piece in self.walk() if piece.feature)

    def replacing(self, old: Sql, new: Sql) -> Sql:
        """Replaces every use of a piece, so that a group's key stays the same in all clauses."""
        if self is old:
            return new
        parts = [part.replacing(old, new) for part in self.parts]
        return self if parts == list(self.parts) else replace(self, parts=parts)


NOTHING = Sql("")


def joined(separator: str, parts: Sequence[Sql]) -> Sql:
    return Sql(separator.join(f"{{{at}}}" for at in range(len(parts))), parts)


def optional(template: str, *parts: Sql, feature: str | None = None) -> Sql:
    """A clause that a smaller statement can do without."""
    return Sql(template, parts, feature=feature, is_optional=True)


def listed(parts: Sequence[Sql]) -> Sql:
    """A list with commas, of which only the first item is needed."""
    return joined("", [parts[0], *(optional(", {0}", part) for part in parts[1:])])


@dataclass(frozen=True)
class Statement:
    sql: Sql
    verb: str = "SELECT"
    target: str | None = None
    """The table that it changes."""
    assigned: frozenset[str] = frozenset()
    """The paths that it may set in a document that exists, such as `home.town`."""
