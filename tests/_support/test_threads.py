import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from hglm._support.threads import map_threads, share_cores


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_workers_keep_the_order_and_the_error_state(monkeypatch):
    monkeypatch.setenv("HGLM_NUM_THREADS", "3")
    with np.errstate(divide="ignore"):
        results = map_threads(lambda x: (np.log(x), threading.get_ident()), [0.0, 1.0, np.e])
    assert [value for value, _ in results] == [-np.inf, 0, 1]
    assert threading.get_ident() not in {thread for _, thread in results}


def test_the_cores_go_to_blas_or_to_our_threads(monkeypatch):
    monkeypatch.setenv("HGLM_NUM_THREADS", "2")
    with threadpool_limits(2, "blas"):
        with share_cores(with_blas=True):
            assert set(map_threads(lambda _: threading.get_ident(), [1, 2])) == {
                threading.get_ident()
            }
            assert blas_threads() == {2}
        with share_cores(with_blas=False):
            with share_cores(with_blas=False):
                pass
            assert 1 in blas_threads()
        assert blas_threads() == {2}


def test_an_interruption_cancels_what_has_not_begun(monkeypatch):
    monkeypatch.setenv("HGLM_NUM_THREADS", "2")
    begun, release = [], threading.Event()

    def work(item):
        begun.append(item)
        if not item:
            raise KeyboardInterrupt
        release.wait()

    with pytest.raises(KeyboardInterrupt):
        map_threads(work, range(50))
    release.set()
    assert map_threads(abs, [-1, -2, -3]) == [1, 2, 3]
    assert len(begun) <= 3
