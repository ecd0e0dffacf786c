"""Every operation, on every kind of pattern, against dense NumPy."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hglm.numerics.linalg import Pattern, bordered, cholesky, multifrontal, rounds, tree


def from_mask(mask, first=0):
    return len(mask), *np.nonzero(np.triu(mask | mask.T, 1)), first


def grouped(*terms):
    """The pattern of Z'Z for terms given as (level of each row, number of columns)."""
    z = np.hstack([np.tile(np.eye(g.max() + 1)[g], k) for g, k in terms])
    return from_mask(z.T @ z > 0, (terms[0][0].max() + 1) * terms[0][1])


def crossed(rows, *levels, columns=1):
    rng = np.random.default_rng(0)
    first, *others = (rng.integers(0, size, rows) for size in levels)
    return grouped((first, columns), *((g, 1) for g in others))


def separate_tables(count, size):
    table, g, h = np.indices((count, size, size)).reshape(3, -1)
    return grouped((table * size + g, 1), (table * size + h, 1))


def grid(side, reach):
    x, y = np.indices((side, side)).reshape(2, -1)
    return from_mask(abs(x - x[:, None]) + abs(y - y[:, None]) <= reach)


def random_graph(n, degree, first=0, seed=0):
    return from_mask(np.random.default_rng(seed).random((n, n)) < degree / (2 * n), first)


def hubs():
    mask = np.random.default_rng(0).random((400, 400)) < 0.01
    mask[:3, 100:300] = True
    mask[:100, :100] = False
    return from_mask(mask, 100)


SHAPES = {
    "empty": (0, [], [], 0),
    "single": (1, [], [], 1),
    "diagonal": (7, [], [], 0),
    "pairs": grouped((np.arange(9), 2)),
    "triples": grouped((np.arange(9), 3)),
    "tens": grouped((np.arange(4), 10)),
    "nested": grouped((np.arange(60), 1), (np.arange(60) // 6, 1)),
    "nested slopes": grouped((np.arange(40), 2), (np.arange(40) // 4, 2), (np.arange(40) // 20, 1)),
    "full table": separate_tables(1, 24),
    "separate tables": separate_tables(3, 16),
    "crossed densely": crossed(600, 60, 20),
    "crossed sparsely": crossed(700, 150, 90, 4),
    "crossed slopes": crossed(300, 40, 25, columns=3),
    "maximal": grouped((np.arange(120) // 10, 4), (np.arange(120) % 10, 3)),
    "incomplete slopes": grouped((np.arange(90) // 6, 2), (np.arange(90) % 8, 2)),
    "hubs": hubs(),
    "chain": (150, np.arange(149), np.arange(1, 150), 0),
    "small grid": grid(8, 2),
    "grid": grid(18, 1),
    "two-step grid": grid(22, 2),
    "dense": from_mask(np.ones((45, 45), dtype=bool)),
    "random": random_graph(350, 5),
    "random with a lead": random_graph(60, 3, first=25),
}


def problem(shape, batch):
    """A pattern in shuffled order, its entries, and the dense matrices with the batch first."""
    n, rows, cols, first = shape
    rng = np.random.default_rng(1)
    ends = rng.permuted(np.array([rows, cols], dtype=int), axis=0)
    rows, cols = rng.permutation(ends, axis=1)
    off = rng.uniform(-1, 0.3, (len(rows), batch))
    matrix = np.zeros((batch, n, n))
    matrix[:, rows, cols] = matrix[:, cols, rows] = off.T
    diagonal = abs(matrix).sum(axis=2).T + rng.uniform(0.01, 0.2, (n, batch))
    matrix[:, range(n), range(n)] = diagonal.T
    return Pattern(n, rows, cols, first), diagonal, off, matrix


def close(actual, expected):
    assert actual.shape == expected.shape
    assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)


def check_against_dense(shape, batch):
    pattern, diagonal, off, matrix = problem(shape, batch)
    n, rng = pattern.n, np.random.default_rng(2)
    b = rng.normal(size=(n, 3, batch))
    diagonal.flags.writeable = off.flags.writeable = b.flags.writeable = False
    chol = pattern.factor(diagonal, off)
    inverse = np.linalg.inv(matrix).transpose(1, 2, 0)
    solution = np.einsum("ijb,jcb->icb", inverse, b)

    assert chol.positive.all()
    close(chol.logdet, np.linalg.slogdet(matrix)[1])
    close(chol.solve(b), solution)
    close(chol.solve(b[:, 0]), solution[:, 0])
    close(chol.colour(chol.whiten(b)), solution)
    close((chol.whiten(b) ** 2).sum(axis=0), (b * solution).sum(axis=0))
    close(chol.selected_inverse()[0], inverse[range(n), range(n)])
    close(chol.selected_inverse()[1], inverse[pattern.rows, pattern.cols])
    i, j = rng.integers(0, max(n, 1), (2, min(n * n, 150)))
    close(chol.inverse_entries(i, j), inverse[i, j])


@pytest.fixture
def miniature(monkeypatch):
    """Make small patterns take the paths that large ones do."""
    for module, name, value in [
        (tree, "_ALWAYS_DENSE", 5),
        (tree, "_SEARCH_WORK", 0),
        (tree, "_FRONT_WORK", 50),
        (tree, "_UPDATE_WORK", 1),
        (tree, "_WORTH_A_SECOND_ORDER", 0),
        (bordered, "_PRODUCTS_PER_PAIR", 0),
        (rounds, "_SPARSE_PRODUCT_FROM", 0),
        (cholesky, "_SOLVE_CELLS", 2000),
    ]:
        monkeypatch.setattr(module, name, value)


@pytest.fixture
def compiled(miniature, monkeypatch):
    monkeypatch.setattr(multifrontal, "_COMPILED_ENTRIES", 0)


@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize("name", SHAPES)
def test_paths_of_large_problems_agree_with_dense_algebra(miniature, name, batch):
    check_against_dense(SHAPES[name], batch)


@pytest.mark.parametrize("name", SHAPES)
def test_compiled_loops_agree_with_dense_algebra(compiled, name):
    check_against_dense(SHAPES[name], 2)


@pytest.mark.parametrize("seed", range(10))
def test_random_patterns_in_compiled_loops(compiled, seed):
    shape = random_graph(100, 3 + seed, first=10 * seed, seed=seed)
    assert isinstance(Pattern(*shape).plan.rounds[0], rounds.CompiledRounds)
    check_against_dense(shape, 1)


@pytest.mark.parametrize("members", [1, 2, 5])
@pytest.mark.parametrize("name", ["full table", "maximal", "incomplete slopes"])
def test_a_dense_border_takes_a_batch_in_parts(monkeypatch, name, members):
    plan = Pattern(*SHAPES[name]).plan
    assert isinstance(plan, bordered.Bordered)
    monkeypatch.setattr(bordered, "_CELLS_AT_ONCE", members * plan.spare)
    check_against_dense(SHAPES[name], 5)


@pytest.mark.parametrize("seed", range(12))
def test_any_leading_nodes_may_take_a_dense_border(monkeypatch, seed):
    monkeypatch.setattr(bordered, "_PRODUCTS_PER_PAIR", 10**6)
    shape = random_graph(30, 4 + seed / 2, first=1 + 2 * seed, seed=seed)
    assert isinstance(Pattern(*shape).plan, bordered.Bordered)
    check_against_dense(shape, 1 + seed % 2)


def test_separate_tables_are_one_block_each():
    shape = separate_tables(8, 40)
    plan = Pattern(*shape).plan
    assert not plan.rounds
    assert [front.k for front in plan.fronts] == [80] * 8
    check_against_dense(shape, 1)
    check_conditional_roots(shape, 1)


def check_conditional_roots(shape, width):
    pattern, diagonal, off, matrix = problem(shape, 1)
    first, count = shape[3], shape[3] // width
    units = np.zeros((pattern.n, width))
    units[:first] = np.repeat(np.eye(width), count, axis=0)
    moves = pattern.factor(diagonal, off).colour(units)
    assert not moves[first:].any()
    for nodes in np.arange(first).reshape(width, count).T:
        close(moves[nodes] @ moves[nodes].T, np.linalg.inv(matrix[0][np.ix_(nodes, nodes)]))


@pytest.mark.parametrize("path", [None, "miniature", "compiled"])
@pytest.mark.parametrize(("name", "width"), [("maximal", 4), ("nested slopes", 2)])
def test_leading_cliques_give_roots_of_their_conditional_covariance(request, name, width, path):
    if path:
        request.getfixturevalue(path)
    check_conditional_roots(SHAPES[name], width)


def test_crossed_slopes_take_blocks_and_so_do_not_wait_for_numba():
    rows, cols = np.indices((240, 192)).reshape(2, -1)
    assert isinstance(Pattern(432, rows, 240 + cols, first=240).plan, bordered.Bordered)


def test_large_batch_through_a_tree(miniature):
    shape = grid(10, 2)
    assert len(Pattern(*shape).plan.fronts) > 3
    check_against_dense(shape, 90)


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("name", SHAPES)
def test_agrees_with_dense_algebra(name, batch):
    check_against_dense(SHAPES[name], batch)


@pytest.mark.parametrize("name", [name for name in SHAPES if SHAPES[name][0] <= 150])
def test_large_batch_agrees_with_dense_algebra(name):
    check_against_dense(SHAPES[name], 90)


@pytest.mark.parametrize("seed", range(40))
def test_random_patterns(miniature, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 120))
    first = int(rng.choice([0, n // 3, n]))
    check_against_dense(random_graph(n, rng.uniform(0.5, 8), first, seed), rng.choice([1, 2, 40]))


@pytest.mark.parametrize("name", SHAPES)
def test_trailing_factor_is_that_of_the_marginal_precision(name):
    pattern, diagonal, off, matrix = problem(SHAPES[name], 1)
    chol, rest = pattern.factor(diagonal, off), slice(SHAPES[name][3], None)
    covariance = np.linalg.inv(matrix[0])[rest, rest]
    root = chol.colour(np.eye(pattern.n))[rest, rest]
    close(root @ root.T, covariance)
    # Only a triangular root has its determinant on its diagonal.
    close(2 * np.log(np.diag(root)).sum(), np.linalg.slogdet(covariance)[1])


@pytest.mark.parametrize("fault", [-1.0, 0.0, np.nan, np.inf])
@pytest.mark.parametrize("batch", [2, 60])
@pytest.mark.parametrize("name", ["diagonal", "triples", "crossed densely", "small grid", "dense"])
def test_a_bad_member_is_flagged_and_spares_the_others(miniature, name, batch, fault):
    check_bad_member(name, batch, fault)


@pytest.mark.parametrize("fault", [-1.0, 0.0, np.nan, np.inf])
@pytest.mark.parametrize(("name", "batch"), [("maximal", 2), ("incomplete slopes", 60)])
def test_a_bad_member_with_a_dense_border(name, batch, fault):
    check_bad_member(name, batch, fault)


@pytest.mark.parametrize("fault", [-1.0, 0.0, np.nan, np.inf])
@pytest.mark.parametrize("name", ["triples", "crossed densely", "small grid"])
def test_a_bad_member_in_compiled_loops(compiled, name, fault):
    check_bad_member(name, 2, fault)


def check_bad_member(name, batch, fault):
    pattern, diagonal, off, matrix = problem(SHAPES[name], batch)
    for node in (0, -1):
        spoilt = diagonal.copy()
        spoilt[node, 0] = fault
        chol = pattern.factor(spoilt, off)
        assert_array_equal(chol.positive, np.arange(batch) > 0)
        assert np.isnan(chol.logdet[0])
        inverse = np.linalg.inv(matrix[-1])
        close(chol.selected_inverse()[0][:, -1], np.diag(inverse))
        close(chol.colour(chol.whiten(diagonal))[:, -1], inverse @ diagonal[:, -1])
        close(chol.logdet[-1], np.linalg.slogdet(matrix[-1])[1])


@pytest.mark.parametrize("trailing", [(), (5,), (2, 40), (0,)])
def test_one_factor_takes_any_right_hand_side(trailing):
    pattern, diagonal, off, matrix = problem(SHAPES["crossed sparsely"], 1)
    b = np.asfortranarray(np.random.default_rng(0).integers(-5, 5, (pattern.n, *trailing)))
    close(pattern.factor(diagonal, off).solve(b), np.tensordot(np.linalg.inv(matrix[0]), b, 1))


def test_wrong_shapes_are_refused():
    pattern, diagonal, off, _ = problem(SHAPES["pairs"], 3)
    with pytest.raises(ValueError, match="Expected entries"):
        pattern.factor(diagonal, off[:1])
    with pytest.raises(ValueError, match="Expected an array"):
        pattern.factor(diagonal, off).solve(np.ones((pattern.n, 6)))
    with pytest.raises(IndexError, match="must lie in"):
        pattern.factor(diagonal, off).inverse_entries([0], [pattern.n])


def test_cached_inverse_cannot_be_changed():
    pattern, diagonal, off, _ = problem(SHAPES["pairs"], 1)
    for part in pattern.factor(diagonal, off).selected_inverse():
        with pytest.raises(ValueError, match="read-only"):
            part *= 2


def test_pickles(miniature):
    pattern, diagonal, off, matrix = problem(SHAPES["two-step grid"], 1)
    chol = pickle.loads(pickle.dumps(pattern.factor(diagonal, off)))
    expected = np.diag(np.linalg.inv(matrix[0]))[:, None]
    close(chol.selected_inverse()[0], expected)
    close(chol.pattern.factor(2 * diagonal, 2 * off).selected_inverse()[0], expected / 2)


def test_threads_share_a_pattern(miniature):
    pattern, diagonal, off, matrix = problem(SHAPES["two-step grid"], 2)
    expected = np.diagonal(np.linalg.inv(matrix), axis1=1, axis2=2).T

    def variances(scale):
        return scale * pattern.factor(scale * diagonal, scale * off).selected_inverse()[0]

    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(variances, range(1, 9)):
            close(result, expected)


def test_components():
    pattern = Pattern(6, [4, 1, 5], [0, 3, 4])
    assert_array_equal(pattern.components, [0, 1, 2, 1, 0, 0])
    assert pattern.n_components == 3
    assert Pattern(4, [], []).n_components == 4
    assert Pattern(0, [], []).n_components == 0


@pytest.mark.parametrize(
    ("rows", "cols", "message"),
    [
        ([0], [0], "off the diagonal"),
        ([0], [3], "off the diagonal"),
        ([-1], [1], "off the diagonal"),
        ([0, 1], [1, 0], "only once"),
    ],
)
def test_bad_entries_are_refused(rows, cols, message):
    with pytest.raises(ValueError, match=message):
        Pattern(3, rows, cols)
