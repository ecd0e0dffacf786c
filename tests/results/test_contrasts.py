import numpy as np

import hglm
from tests.results.analysis_models import DATA


def test_labels_stay_text_in_a_t_test():
    data = DATA.assign(f=np.resize(["0", "<b>"], len(DATA)))
    test = hglm.hglm("y ~ f + (1|g)", data).fit().t_test({"f[T.<b>]": 0})
    assert "f[T.&lt;b&gt;]" in test.summary().as_html()
