"""Cutting the tests into parts that take about equally long, with no record of their times to keep up."""

import itertools


def shard_of_each(files, count):
    """The shard of each test, given its file.

    The tests of one file cost much the same, so every shard gets an equal share of each file. A share is a
    run of neighbours, since those often use the same compiled programs.
    """
    turns = itertools.cycle(range(count))
    dealt = ([next(turns) for _ in tests] for _, tests in itertools.groupby(files))
    return [shard for shards in dealt for shard in sorted(shards)]
