import dataclasses

import numpy as np
import pytest

import hglm
from hglm._support.archive import read_archive
from tests.results.analysis_models import cbpp


def test_the_format_leaves_out_no_field(tmp_path):
    """A field that is added to one of these classes needs a place in the file."""
    results = cbpp()
    results.save(tmp_path / "fit")
    _, header, arrays = read_archive(tmp_path / "fit", "results", 2)
    design, estimate = header["design"], header["estimate"]
    for value, record in [
        (results._problem.design, design),
        (results._problem.design.groupings[0], design["groupings"][0]),
        (results._estimate, estimate),
        (results._estimate.recipe, estimate["recipe"]),
        (results.integration, estimate["integration"]),
    ]:
        stored = {"theta", *record, *(name.split("/")[-1] for name in arrays)}
        for field in dataclasses.fields(value):
            held = getattr(value, field.name)
            assert field.name in stored or held is None or held is field.default


@pytest.mark.parametrize(
    ("formula", "options", "note"),
    [
        ("even ~ x + (1|g)", {}, "is zero"),
        ("line ~ x + (x|g)", {}, "singular"),
        ("count ~ x", {"family": "negativebinomial"}, "is zero"),
        ("line ~ far + (1|g)", {"dispersion": "~ far"}, ""),
    ],
)
def test_boundaries_and_far_origins_keep_their_numbers(formula, options, note, tmp_path):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(12), 6)
    x, noise = np.tile(np.arange(6) - 2.5, 12), np.tile([1, -1, 0, 0, -1, 1], 12)
    even = noise * rng.uniform(0.5, 1.5, 12)[g]  # no group has a mean or a slope of its own
    data = {"g": g, "x": x, "far": 1e9 + x, "even": even, "count": rng.binomial(6, 0.5, 72)}
    data["line"] = even + rng.normal(size=12)[g] * (1 + x)
    results = hglm.hglm(formula, data, **options).fit()
    assert note in " ".join(finding.text for finding in results._estimate.findings)
    results.save(tmp_path / "fit")
    loaded = hglm.load(tmp_path / "fit")
    for figure in (lambda r: r.cov_params(), lambda r: r.conf_int(method="h", seed=1)):
        np.testing.assert_allclose(figure(loaded), figure(results), rtol=1e-5, atol=1e-9)
