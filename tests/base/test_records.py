import chex
import numpy as np

from jaxpf.base.records import choose, row


class TestRows(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_flags_choose_along_the_first_axis(self):
        # Square, so that flags along the last axis would broadcast too.
        new = {"scalar": np.array([1, 2]), "vector": np.array([[1, 2], [3, 4]])}
        old = {name: -values for name, values in new.items()}
        expected = {"scalar": np.array([1, -2]), "vector": np.array([[1, 2], [-3, -4]])}
        chex.assert_trees_all_equal(self.variant(choose)(np.array([True, False]), new, old), expected)

    @chex.variants(with_jit=True, without_jit=True)
    def test_a_row_is_taken_from_every_leaf(self):
        table = np.array([5, 6, 7]), np.arange(6).reshape(3, 2)
        chex.assert_trees_all_equal(self.variant(row)(table, 1), (6, np.array([2, 3])))
