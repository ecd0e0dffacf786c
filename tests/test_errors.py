import subprocess
import sys

import pytest

CATEGORIES = "from hglm.errors import *; from statsmodels.tools.sm_exceptions import ModelWarning"
WARN = """
for category in (DataWarning, ApproximationWarning, ConvergenceWarning) * 2:
    try:
        hglm.errors.warn("a slip", category)
    except Warning:
        print("raised")
"""


@pytest.mark.parametrize(
    ("flags", "before", "after", "raised", "shown"),
    [
        ([], "", "", 0, 6),
        (["-W", "error::UserWarning"], "", "", 6, 0),
        ([], "warnings.simplefilter('ignore'); import statsmodels.tools.sm_exceptions", "", 0, 0),
        (["-W", "ignore"], "", "warnings.simplefilter('error', ModelWarning)", 6, 0),
        (
            ["-W", "ignore"],
            "import statsmodels.tools.sm_exceptions as sm\n"
            "warnings.simplefilter('always', sm.ConvergenceWarning)",
            "",
            0,
            2,
        ),
    ],
)
@pytest.mark.slow
def test_filters_are_obeyed_whenever_they_were_set(flags, before, after, raised, shown):
    script = "\n".join(["import warnings", before, "import hglm", CATEGORIES, after, WARN])
    run = subprocess.run(
        [sys.executable, *flags, "-c", script], capture_output=True, text=True, check=True
    )
    assert (run.stdout.count("raised"), run.stderr.count("Warning: a slip")) == (raised, shown)
