import chex
import jax
import numpy as np
import pytest

import jaxpf as pf
from jaxpf.base.archive import Archive, from_arrays, read_archive, to_arrays, write_archive
from tests.support import KEY

TREE = {"level": np.array([[0.5, np.nan]], np.float32), "counts": (np.arange(3, dtype=np.int32), np.True_)}


def test_a_pytree_and_a_key_come_back_from_a_file(tmp_path):
    path = tmp_path / "file"
    write_archive(path, Archive("pmmh", {"step": 3}, to_arrays("tree", TREE) | to_arrays("key", KEY)))
    archive = read_archive(path, "pmmh")
    assert archive.metadata == {"step": 3}
    chex.assert_trees_all_equal(from_arrays("tree", TREE, archive.arrays, path), TREE, strict=True)
    assert from_arrays("key", jax.random.key(1), archive.arrays, path) == KEY


@pytest.mark.parametrize("level", [np.zeros(2, np.float32), np.zeros((1, 2), np.int32), None])
def test_another_shape_dtype_or_structure_is_refused(level):
    with pytest.raises(pf.CheckpointError, match=r"tree\['level'\]"):
        from_arrays("tree", TREE | {"level": level}, to_arrays("tree", TREE), "file")


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    path = tmp_path / "file"
    write_archive(path, Archive("pmmh", {"step": 3}, {}))
    with pytest.raises(ValueError, match="JSON"):
        write_archive(path, Archive("pmmh", {"step": np.nan}, {}))
    assert read_archive(path, "pmmh").metadata == {"step": 3}
    assert list(tmp_path.iterdir()) == [path]
