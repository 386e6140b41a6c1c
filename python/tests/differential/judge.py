"""Gives the verdict on one statement."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from .comparison import expected_lines, is_untouched, our_lines
from .data import Data
from .duckdb_engine import DuckDbEngine
from .engine import Engine
from .sql import Statement

SIGNS_OF_A_BUG = re.compile("panic|Internal error|bug in DataFusion", re.IGNORECASE)


class Outcome(Enum):
    AGREED = "agreed"
    REFUSED = "refused"
    BROKE = "refused with a panic or an internal error"
    DIFFERENT = "different"
    OVERRULED = "agreed with another opinion, against DuckDB"
    SKIPPED = "skipped, as DuckDB refused"


@dataclass(frozen=True)
class Case:
    statement: Statement
    data: Data


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    error: str = ""
    ours: Sequence[str] = ()
    expected: Sequence[str] = ()
    has_rows: bool = False
    """Whether the right answer has a row, or changes one."""


class Judge:
    def __init__(self, ours: Engine, postgres: Engine | None = None) -> None:
        self._ours = ours
        self._duckdb = DuckDbEngine()
        self._unoptimized = DuckDbEngine(optimizes=False)
        self._postgres = postgres

    def verdict(self, case: Case, asks_postgres: bool = True) -> Verdict:
        statement, data = case.statement, case.data
        theirs = self._duckdb.run(statement, data)
        if theirs.error is not None:
            return Verdict(Outcome.SKIPPED, theirs.error)
        answer = self._ours.run(statement, data)
        ours, expected = our_lines(statement, data, answer), expected_lines(statement, data, theirs)
        if answer.error is not None:
            if statement.target and not is_untouched(statement.target, data, answer.stored):
                error = f"changed documents, and then failed: {answer.error}"
                return Verdict(Outcome.DIFFERENT, error, ours, expected)
            is_bug = SIGNS_OF_A_BUG.search(answer.error)
            return Verdict(Outcome.BROKE if is_bug else Outcome.REFUSED, answer.error)
        if ours == expected:
            has_rows = theirs.rows[0][0] > 0 if statement.target else bool(theirs.rows)
            return Verdict(Outcome.AGREED, has_rows=has_rows)
        # DuckDB has bugs too. PostgreSQL decides if it can, and else DuckDB with no optimizer.
        other = self.postgres_lines(case) if asks_postgres else None
        if other is None:
            other = _lines(self._unoptimized, case)
        outcome = Outcome.OVERRULED if other == ours else Outcome.DIFFERENT
        return Verdict(outcome, ours=ours, expected=expected)

    def postgres_lines(self, case: Case) -> list[str] | None:
        """None if there is no PostgreSQL, or it refuses the statement."""
        return None if self._postgres is None else _lines(self._postgres, case)


def _lines(engine: Engine, case: Case) -> list[str] | None:
    answer = engine.run(case.statement, case.data)
    return expected_lines(case.statement, case.data, answer) if answer.error is None else None
