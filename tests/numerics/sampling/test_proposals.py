import numpy as np
from numpy.testing import assert_allclose

from hglm.numerics.sampling.proposals import SinhProposal, normal_points


def test_a_proposal_knows_its_density_at_any_point():
    rng = np.random.default_rng(0)
    points = np.cumsum(rng.gamma(2, size=(3, 500)), axis=0)
    proposal, standard = SinhProposal.fit(points, np.zeros(500)), normal_points(3, 16, rng)
    mapped, log_density = proposal(standard)
    assert_allclose(proposal.log_density(mapped), log_density)
    jacobian = np.stack(
        [(proposal(standard + 1e-6 * step[:, None])[0] - mapped) / 1e-6 for step in np.eye(3)]
    )
    expected = -0.5 * (standard**2).sum(axis=0) - np.linalg.slogdet(jacobian.T)[1]
    assert_allclose(log_density, expected, atol=1e-4)
