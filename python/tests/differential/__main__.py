"""Compares generated statements with DuckDB. The status is 1 if any answer differs."""

import argparse
import itertools
import sys
import time

from .judge import Judge, Outcome
from .our_engine import our_engine
from .postgres_engine import PostgresEngine
from .report import Tally, case_at, describe, kinds_of_difference, shrunk


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tests.differential", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1)
    add("--count", type=int, default=1000, help="how many statements to judge (default 1000)")
    add("--start", type=int, default=0, help="the index of the first statement")
    add("--show", type=int, nargs="+", metavar="INDEX", help="explain and shrink only these")
    add("--kinds", type=int, default=30, help="how many kinds to list of each sort (default 30)")
    add("--postgres", metavar="URL", help="asks this database, with psql, about each difference")
    add("--trace", action="store_true", help="prints each index first, to find a crash or a hang")
    return parser.parse_args()


def show(judge: Judge, seed: int, index: int) -> bool:
    """Returns whether the answers differ."""
    case = case_at(seed, index)
    print(f"\nIndex {index}:", *describe(judge, case), sep="\n")
    outcome = judge.verdict(case).outcome
    if outcome not in (Outcome.AGREED, Outcome.SKIPPED):
        print("Shrunk:", *describe(judge, shrunk(judge, case)), sep="\n")
    return outcome is Outcome.DIFFERENT


def run(judge: Judge, options: argparse.Namespace) -> Tally:
    tally, started = Tally(options.seed), time.monotonic()
    index = options.start
    while tally.judged < options.count:
        if options.trace:
            print(index, file=sys.stderr)
        elif index % 1000 == 0 and index > options.start:
            print(f"at {index}: {len(tally.different)} different", file=sys.stderr)
        if tally.add(judge, index).outcome is Outcome.DIFFERENT:
            print(f"{index} differs", file=sys.stderr)
        index += 1
    rate = tally.judged / (time.monotonic() - started)
    print(f"Seed {tally.seed}, indexes {options.start} to {index - 1}, {rate:.0f} judged a second")
    print(*tally.counts(), sep="\n")
    return tally


def explain(judge: Judge, tally: Tally, most: int) -> None:
    for outcome in (Outcome.SKIPPED, Outcome.REFUSED, Outcome.BROKE):
        print(f"\n{outcome.value}:")
        for error, indexes in tally.error_kinds(outcome)[:most]:
            print(f"{len(indexes):7} {error} (index {indexes[0]})")
    print("\ndifferent:")
    unlisted = len(tally.different)
    for kind in itertools.islice(kinds_of_difference(judge, tally), most):
        unlisted -= len(kind.indexes)
        features = ", ".join(sorted(kind.case.statement.sql.features()))
        print(f"\n{len(kind.indexes)} like index {kind.indexes[0]}: {features}")
        print(*describe(judge, kind.case), sep="\n", flush=True)
    if unlisted:
        print(f"\n{unlisted} more are of other kinds: raise --kinds")


def main() -> int:
    options = arguments()
    postgres = PostgresEngine(options.postgres) if options.postgres else None
    with our_engine() as ours:
        judge = Judge(ours, postgres)
        if options.show:
            return max(show(judge, options.seed, index) for index in options.show)
        tally = run(judge, options)
        explain(judge, tally, options.kinds)
        return 1 if tally.different else 0


if __name__ == "__main__":
    sys.exit(main())
