import os
import subprocess
import sys

import numba
import numpy as np

from hglm._support.compiled import kernel


def total(x):
    return x[0] + x[1]


def test_a_kernel_runs_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    compiled = kernel()(total)
    assert compiled(np.array([1.0, 2.0])) == 3
    assert isinstance(compiled._cache, numba.core.caching.NullCache)


def test_a_change_in_a_source_changes_the_name_in_the_cache():
    names = {kernel(source)(lambda: 0).__qualname__ for source in (total, kernel, total)}
    assert len(names) == 2


def test_a_small_fit_and_its_intervals_never_load_numba():
    code = (
        "import sys, hglm; data = hglm.datasets.load('cbpp');"
        "hglm.hglm('incidence ~ (1|herd)', data, family='poisson').fit().ranef();"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], env=os.environ).returncode == 0
