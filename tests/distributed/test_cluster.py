"""On a cluster of two worker processes, which these tests start on the loopback."""

import gc
import logging
import os
import pickle
import time

import dask.dataframe as dd
import joblib
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, get_task_stream

import hglm
from hglm._support import progress
from hglm.distributed import linear, split
from hglm.distributed import parts as parts_module
from hglm.distributed.summed import SummedLikelihood
from hglm.errors import ApproximationWarning, ModelError


@pytest.fixture(scope="module")
def client(one_thread):
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # of its health page
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + f + (x|g)", {}),
        ("count ~ scale(x) + f + (1|g)", {"family": "poisson", "random_dist": "gamma"}),
        ("yes ~ x + f + (1|g)", {"family": "binomial"}),
    ],
)
def test_equals_the_fit_in_memory(client, both, assert_same, formula, options):
    with get_task_stream() as stream:
        parts, whole = both(formula, **options)
    assert_same(parts, whole, errors=3e-3)
    assert len({task["worker"] for task in stream.data}) == 2


def test_results_and_the_callers_functions(client, table):
    formula, data = "y ~ halve(x) + (1|g)", dd.from_pandas(table, 3)
    context = {"halve": lambda x: x / 2}
    parts, whole = (hglm.hglm(formula, rows, context=context).fit() for rows in (data, table))
    pd.testing.assert_series_equal(parts.predict(data).compute(), whole.predict(table), atol=1e-4)
    pd.testing.assert_frame_equal(parts.ranef(), whole.ranef(), atol=0.02)


def test_no_rows_come_to_the_client(client, table, monkeypatch):
    sizes, gather = [], client.gather

    def measuring(*args, **options):
        values = gather(*args, **options)
        sizes.append(len(pickle.dumps(values)))
        return values

    monkeypatch.setattr(client, "gather", measuring)
    data = dd.from_pandas(table, 2).map_partitions(lambda part: pd.concat([part] * 100))
    results = hglm.hglm("y ~ scale(x) + f + (1|g)", data).fit()
    assert f"{results.nobs}" in str(results.summary())
    results.icc(), results.marginal_means("f"), results.marginal_effects("x"), results.simulate()
    hglm.anova(hglm.hglm("y ~ x + (1|g)", data).fit(), results)
    assert 0 < sum(sizes) < 2 * results.nobs  # a row takes 50 bytes


def test_the_bootstrap_and_simulations_run_through_joblib(client, table):
    results = hglm.hglm("y ~ x + (1|g)", table).fit()
    serial = pickle.loads(pickle.dumps(results))
    draws = results.simulate(4)
    with joblib.parallel_config(backend="dask"), get_task_stream() as stream:
        with pytest.warns(ApproximationWarning, match="rough"):
            limits = results.conf_int(method="bootstrap", draws=40, n_jobs=-1)
        fits = joblib.Parallel(n_jobs=-1)(joblib.delayed(results.refit)(draws[j]) for j in draws)
    with pytest.warns(ApproximationWarning, match="rough"):
        pd.testing.assert_frame_equal(limits, serial.conf_int(method="bootstrap", draws=40))
    assert [fit.llf for fit in fits] == pytest.approx([serial.refit(draws[j]).llf for j in draws])
    assert any("_replicates" in str(task["key"]) for task in stream.data)


def test_a_closed_client_is_explained(client, table):
    with Client(client.cluster):
        model = hglm.hglm("y ~ x + (1|g)", dd.from_pandas(table, 2))
    with pytest.raises(ModelError, match="closed or restarted"):
        model.fit()


def held_keys(client):
    """Wait for the workers to drop what they will, and give what they still hold."""
    for _ in range(100):
        if not (keys := [key for own in client.has_what().values() for key in own]):
            break
        time.sleep(0.05)
    return keys


@pytest.mark.parametrize(
    ("owner", "name"), [(split, "survey"), (split, "_check_rates"), (linear._SummedSystem, "forms")]
)
def test_ctrl_c_frees_the_cluster_although_its_traceback_is_kept(
    client, table, monkeypatch, owner, name
):
    def interrupt(*args):
        assert any(client.has_what().values())
        raise KeyboardInterrupt

    gc.collect()
    models, data = [], dd.from_pandas(table, 3)

    def build_and_fit():
        models.append(hglm.hglm("y ~ x + (1|g)", data))
        return models[0].fit()

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as kept:  # noqa: PT012
        patch.setattr(owner, name, interrupt)
        build_and_fit()
    assert not held_keys(client)
    assert kept.tb is not None
    for model in models:  # it reads its table again
        assert model.fit().llf == pytest.approx(hglm.hglm("y ~ x + (1|g)", table).fit().llf)


def test_dropping_the_results_frees_the_cluster_at_once(client, table, monkeypatch):
    monkeypatch.setattr(parts_module, "_REFRESH", 0.001)
    gc.collect()
    gc.disable()
    try:
        hglm.hglm("y ~ x + (1|g)", dd.from_pandas(table, 3)).fit().conf_int(method="h")
        assert not held_keys(client)
    finally:
        gc.enable()


def test_progress_is_shown_while_the_workers_are_busy(client, table, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    data = dd.from_pandas(table, 2).map_partitions(lambda part: time.sleep(0.7) or part, meta=table)
    hglm.hglm("y ~ x + (1|g)", data).fit()
    shown = capsys.readouterr().err
    assert all(words in shown for words in ("Reading and shuffling", "of 2 partitions", "Fitting"))


def test_a_worker_that_dies_in_mid_fit_changes_nothing(client, in_parts, table, monkeypatch):
    model = hglm.hglm("yes ~ x + f + (1|g)", in_parts(table), family="binomial")
    calm, pids = model.fit(), client.run(os.getpid)
    key = model._problem.layout.partitions.keys[0]
    evaluate, calls, victims = SummedLikelihood._evaluate, [], []

    def disturbed(*args):
        calls.append(None)
        if len(calls) == 3:
            holders = next(workers for k, workers in client.who_has().items() if k == key)
            victims.extend(pids[worker] for worker in holders)
            for pid in victims:
                psutil.Process(pid).kill()
        return evaluate(*args)

    monkeypatch.setattr(SummedLikelihood, "_evaluate", disturbed)
    shaken = model.fit()
    assert victims
    assert len(calls) > 3
    assert not set(victims) & set(client.run(os.getpid).values())
    assert shaken.llf == pytest.approx(calm.llf, abs=1e-9)
    pd.testing.assert_series_equal(shaken.params, calm.params, rtol=1e-7)
