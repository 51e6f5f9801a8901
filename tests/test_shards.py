from collections import Counter

from tests.shards import shard_of_each


def test_each_shard_gets_an_equal_run_of_each_file():
    files = ["a"] * 7 + ["b"] + ["c"] + ["d"] * 3
    shards = shard_of_each(files, 3)
    assert shards == [0, 0, 0, 1, 1, 2, 2, 1, 2, 0, 1, 2]
    assert set(Counter(shards).values()) == {4}
