"""Counts the verdicts of a run, and sorts its failures into a few kinds."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from .data import TABLES
from .judge import Case, Judge, Outcome, Verdict
from .shrinking import shrink, tables_of
from .sql import Dialect
from .statements import data_at, statement_at

SHOWN_LINES = 8


def case_at(seed: int, index: int) -> Case:
    return Case(statement_at(seed, index), data_at(seed, index))


@dataclass
class Tally:
    seed: int
    outcomes: Counter[Outcome] = field(default_factory=Counter)
    mix: Counter[str] = field(default_factory=Counter)
    with_rows: int = 0
    different: list[int] = field(default_factory=list)
    errors: dict[tuple[Outcome, str], list[int]] = field(default_factory=dict)
    """The indexes of the statements, for each kind of error."""

    @property
    def judged(self) -> int:
        return self.outcomes.total() - self.outcomes[Outcome.SKIPPED]

    def add(self, judge: Judge, index: int) -> Verdict:
        case = case_at(self.seed, index)
        verdict = judge.verdict(case)
        self.outcomes[verdict.outcome] += 1
        self.with_rows += verdict.has_rows
        if verdict.outcome is not Outcome.SKIPPED:
            has_container = any(TABLES[name].partition_key for name in tables_of(case))
            place = "with a container" if has_container else "in memory"
            self.mix[f"{case.statement.verb} {place}"] += 1
        if verdict.outcome is Outcome.DIFFERENT:
            self.different.append(index)
        elif verdict.error:
            self.errors.setdefault((verdict.outcome, error_kind(verdict.error)), []).append(index)
        return verdict

    def counts(self) -> Iterator[str]:
        yield f"{self.judged:7} judged"
        yield from (f"{self.outcomes[outcome]:7} {outcome.value}" for outcome in Outcome)
        yield f"{self.with_rows:7} of those that agreed gave or changed a row"
        yield from (f"{count:7} {kind}" for kind, count in sorted(self.mix.items()))

    def error_kinds(self, outcome: Outcome) -> list[tuple[str, list[int]]]:
        """The commonest first."""
        kinds = [(kind, found) for (of, kind), found in self.errors.items() if of is outcome]
        return sorted(kinds, key=lambda kind: -len(kind[1]))


def error_kind(message: str) -> str:
    """The start of a message's cause, without the names and numbers in it."""
    cause = re.split(r"caused by\n|panicked with message .", message)[-1].strip().split("\n")[0]
    cause = re.sub(r"""'[^']*'|"[^"]*"|`[^`]*`|\w+\.[\w.]+|\d+""", "_", cause)
    return " ".join(re.split(r"[(\[{]", cause)[0].split()[:14])


@dataclass
class Kind:
    """Failures that have all the features of one small case, and so may well have its cause."""

    case: Case
    indexes: list[int]


def kinds_of_difference(judge: Judge, tally: Tally) -> Iterator[Kind]:
    """Shrinks the shortest failure that is of no kind yet, until none is left."""
    statements = {index: statement_at(tally.seed, index).sql for index in tally.different}
    left = sorted(statements, key=lambda index: len(statements[index].text()))
    while left:
        case = shrunk(judge, case_at(tally.seed, left[0]))
        features = case.statement.sql.features()
        alike = [left[0]]
        alike += [i for i in left[1:] if features and features <= statements[i].features()]
        left = [index for index in left if index not in alike]
        yield Kind(case, alike)


def shrunk(judge: Judge, case: Case) -> Case:
    def kind(case: Case) -> tuple[Outcome, str]:
        verdict = judge.verdict(case)
        return verdict.outcome, error_kind(verdict.error)

    first = kind(case)
    return shrink(case, lambda smaller: kind(smaller) == first)


def describe(judge: Judge, case: Case) -> Iterator[str]:
    """The statement, its data and each engine's answer."""
    sql, verdict = case.statement.sql, judge.verdict(case)
    yield sql.text()
    if sql.text(Dialect.DUCKDB) != sql.text():
        yield f"  for DuckDB: {sql.text(Dialect.DUCKDB)}"
    words = {"id", *re.findall(r"\w+", sql.text())}
    for name in tables_of(case):
        shown = [
            {key: value for key, value in document.items() if key in words or "*" in sql.features()}
            for document in case.data[name]
        ]
        yield f"  {name}: {json.dumps(shown, ensure_ascii=False)}"
    yield f"  {verdict.outcome.value}: {verdict.error[:400]}".rstrip(": ")
    if verdict.outcome in (Outcome.DIFFERENT, Outcome.OVERRULED):
        yield f"  ours:       {_shortened(verdict.ours)}"
        yield f"  DuckDB:     {_shortened(verdict.expected)}"
        if (lines := judge.postgres_lines(case)) is not None:
            same = "as DuckDB" if lines == verdict.expected else _shortened(lines)
            yield f"  PostgreSQL: {same}"


def _shortened(lines: Sequence[str]) -> str:
    more = f" and {len(lines) - SHOWN_LINES} more" if len(lines) > SHOWN_LINES else ""
    return ("; ".join(lines[:SHOWN_LINES]) or "no rows") + more
