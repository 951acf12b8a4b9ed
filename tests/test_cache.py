"""The path cache, and its size limit."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dhlnn_cli.cache import cache_folder, cached
from dhlnn_cli.errors import UserError


def was_built(key, megabytes=1):
    built = []

    def build():
        built.append(key)
        return {"values": np.full(megabytes * 10**6, len(key), np.uint8)}

    assert cached(key, build)["values"][0] == len(key)
    for file in cache_folder().glob("*.npz"):  # so that no two uses fall in one tick of the clock
        os.utime(file, (0, file.stat().st_mtime - 10))
    return bool(built)


def test_the_entries_used_longest_ago_go_and_no_other_file(monkeypatch):
    monkeypatch.setenv("DHLNN_CACHE_MB", "2.5")
    cache_folder().mkdir()
    (mine := cache_folder() / "mine.npz").write_bytes(bytes(3 * 10**6))
    assert [was_built(key) for key in ("a", "bb", "a", "ccc", "a", "bb")] == [1, 1, 0, 1, 0, 1]
    assert len(list(cache_folder().glob("*.npz"))) == 3
    assert mine.exists()


def test_an_entry_past_the_limit_is_not_kept_and_displaces_none(monkeypatch):
    monkeypatch.setenv("DHLNN_CACHE_MB", "2")
    assert [was_built("a"), was_built("big", 3), was_built("big", 3), was_built("a")] == [
        1,
        1,
        1,
        0,
    ]


@pytest.mark.parametrize("limit", ["2GB", "-1", "nan"])
def test_a_limit_that_is_no_size_is_refused(monkeypatch, limit):
    monkeypatch.setenv("DHLNN_CACHE_MB", limit)
    with pytest.raises(UserError, match="number of megabytes"):
        was_built("a")


def test_the_cache_builds_once_and_again_if_cut_off(monkeypatch):
    builds = []

    def fetch(_=None):
        return cached("key", lambda: builds.append(1) or {"x": np.arange(10**5)})["x"][-1]

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(fetch, range(8))) == {10**5 - 1}
    assert len(builds) == 1
    (file,) = cache_folder().glob("*.npz")
    file.write_bytes(file.read_bytes()[:5000])
    assert (fetch(), fetch(), len(builds)) == (10**5 - 1, 10**5 - 1, 2)
    monkeypatch.setenv("DHLNN_CACHE", str(file / "not a folder"))
    assert fetch() == 10**5 - 1
