"""A quick share of the comparison with DuckDB, and proof that the comparison can fail."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
from differential.differences import DIFFERENCES
from differential.engine import Answer
from differential.judge import Case, Judge, Outcome
from differential.our_engine import our_engine
from differential.report import Tally, case_at, describe, kinds_of_difference, shrunk
from differential.sql import Sql, Statement, Type, optional

SEED = 1
STATEMENTS = 800

DATA = {
    "t": [{"id": "1", "n": 1, "s": None, "unseen": 1}, {"id": "2", "n": 2}],
    **{name: [] for name in ["u", "home", "m", "item"]},
}
QUERY = Statement(Sql("SELECT n FROM t ORDER BY n", is_ordered=True))
UPDATE = Statement(Sql("UPDATE t SET n = 5 WHERE n = 2"), "UPDATE", "t", frozenset(["n"]))
UNTOUCHED, UPDATED = DATA["t"][0], {"id": "2", "n": 5}


@pytest.fixture(scope="module")
def ours():
    with our_engine() as engine:
        yield engine


class Planted:
    """An engine that gives one answer to everything."""

    def __init__(self, answer):
        self.answer = answer

    def run(self, statement, data):
        return self.answer


def test_our_answers_are_those_of_duckdb(ours):
    judge, tally = Judge(ours), Tally(SEED)
    for index in range(STATEMENTS):
        tally.add(judge, index)

    if tally.different:
        kind = next(kinds_of_difference(judge, tally))
        lines = [f"The indexes {tally.different} differ. One, shrunk:", *describe(judge, kind.case)]
        pytest.fail("\n".join(lines))
    # Refusals and empty answers pass, so too many of them would prove nothing.
    refused = tally.outcomes[Outcome.REFUSED] + tally.outcomes[Outcome.BROKE]
    assert tally.judged > 0.9 * STATEMENTS
    assert refused < 0.25 * tally.judged
    assert tally.with_rows > 0.5 * tally.judged


@pytest.mark.parametrize(
    ("statement", "answer", "outcome"),
    [
        (QUERY, Answer([[1], [2.0]]), Outcome.AGREED),
        (QUERY, Answer([[2], [1]]), Outcome.DIFFERENT),
        (QUERY, Answer([[1], [2], [2]]), Outcome.DIFFERENT),
        (QUERY, Answer([[True], [2]]), Outcome.DIFFERENT),
        (QUERY, Answer([["1"], [2]]), Outcome.DIFFERENT),
        (QUERY, Answer(error="not supported"), Outcome.REFUSED),
        (QUERY, Answer(error="Internal error: no such field"), Outcome.BROKE),
        (Statement(Sql("SELECT nothing")), Answer([[1]]), Outcome.SKIPPED),
        (UPDATE, Answer([[1]], [UNTOUCHED, UPDATED]), Outcome.AGREED),
        (UPDATE, Answer([[2]], [UNTOUCHED, UPDATED]), Outcome.DIFFERENT),
        (UPDATE, Answer([[1]], [UPDATED]), Outcome.DIFFERENT),
        (UPDATE, Answer([[1]], [UNTOUCHED | {"n": 5}, UPDATED]), Outcome.DIFFERENT),
        (UPDATE, Answer([[1]], [UNTOUCHED | {"unseen": "1"}, UPDATED]), Outcome.DIFFERENT),
        (UPDATE, Answer([[1]], [UNTOUCHED, UPDATED | {"s": None}]), Outcome.DIFFERENT),
        (UPDATE, Answer(stored=DATA["t"], error="refused"), Outcome.REFUSED),
        (UPDATE, Answer(stored=[UNTOUCHED, UPDATED], error="refused"), Outcome.DIFFERENT),
    ],
)
def test_the_verdict_on_a_planted_answer(statement, answer, outcome):
    assert Judge(Planted(answer)).verdict(Case(statement, DATA)).outcome is outcome


def test_a_planted_bug_is_caught_and_shrunk(ours):
    class TakesAndForOr:
        def run(self, statement, data):
            wrong = Sql(statement.sql.text().replace(" AND ", " OR "))
            return ours.run(replace(statement, sql=wrong), data)

    operands = [Sql("n > 1", type=Type.BOOL), Sql("n < 9", type=Type.BOOL)]
    where = optional(" WHERE {0}", Sql("{0} AND {1}", operands, Type.BOOL))
    sql = Sql("DELETE FROM {0}{1}{2}", [Sql("t"), optional(" AS a"), where])
    judge, case = Judge(TakesAndForOr()), Case(Statement(sql, "DELETE", "t"), DATA)

    assert judge.verdict(case).outcome is Outcome.DIFFERENT
    small = shrunk(judge, case)
    assert small.statement.sql.text() == "DELETE FROM t WHERE n > 1 AND n < 9"
    assert small.data["t"] == [UNTOUCHED]


def test_a_case_depends_only_on_its_seed_and_index():
    def text(seed, index):
        case = case_at(seed, index)
        return case.statement.sql.text(), case.data

    first = text(1, 500)
    assert first != text(2, 500)
    assert first != text(1, 501)
    assert first == text(1, 500)


def test_the_manual_lists_each_difference():
    page = (Path(__file__).parents[2] / "docs/sql-differences.md").read_text()
    headings = set(re.findall("^## (.*)", page, re.MULTILINE))
    assert {difference.heading for difference in DIFFERENCES} <= headings
