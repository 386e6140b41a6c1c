"""Gives the statement and the data for a seed and an index, whatever has run before."""

from functools import lru_cache
from random import Random

from .data import Data, make_data
from .queries import Queries
from .sql import Statement
from .writes import Writes

# A write takes several times as long as a query, with its check and its undoing.
SHARE_OF_WRITES = 0.15
STATEMENTS_FOR_EACH_DATA = 100


def statement_at(seed: int, index: int) -> Statement:
    random = Random(f"statement {seed} {index}")
    if random.random() >= SHARE_OF_WRITES:
        return Statement(Queries(random).statement())
    writes = Writes(random)
    return random.choice([writes.update, writes.delete, writes.merge])()


def data_at(seed: int, index: int) -> Data:
    return _data(seed, index // STATEMENTS_FOR_EACH_DATA)


@lru_cache(maxsize=1)
def _data(seed: int, number: int) -> Data:
    return make_data(Random(f"data {seed} {number}"))
