"""Work on a local Dask cluster, bound to loopback, gives the serial answer."""

import threading
import time

import distorted
import joblib
import long_oracle
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mixspec as ms

distributed = pytest.importorskip("distributed")
SEARCH = "G = 1:4; cov ~ mclust(V??)"


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # Without a dashboard the scheduler still serves HTTP, by default on a fixed port.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster, set_as_default=True) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def iris():
    return ms.datasets.load("iris").data


def count_executed_tasks(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_searches_bootstraps_and_screens_give_the_serial_answer(client, iris):
    genes = np.random.default_rng(0).standard_t(4, (40, 60))
    fits = [ms.fit(f"G = {count}", iris) for count in (2, 3)]
    categorical_data = iris.round().astype(int).map("level {}".format)
    tasks = [
        lambda **job_options: (
            ms.fit(
                "G = 1:3; family ~ categorical", categorical_data, starts=2, **job_options
            ).candidates
        ),
        lambda **job_options: ms.fit(SEARCH, iris, **job_options).candidates,
        lambda **job_options: ms.genes.screen(genes, **job_options).table,
        lambda **job_options: ms.views("G = 2", iris, n=1, **job_options).columns,
        lambda **job_options: fits[0].confint(method="bootstrap", bootstrap=19, **job_options),
        lambda **job_options: ms.lrt(*fits, bootstrap=39, starts=1, **job_options).replicates,
    ]
    for run_task in tasks:
        initial_count = sum(count_executed_tasks(client).values())
        with joblib.parallel_config(backend="dask"):
            remote = run_task()
        assert sum(count_executed_tasks(client).values()) > initial_count
        fits[0] = ms.fit("G = 2", iris)  # a fit caches its standard errors
        assert_frame_equal(pd.DataFrame(remote), pd.DataFrame(run_task(n_jobs=1)), check_exact=True)


def test_transformations_limits_and_skew_give_the_serial_answer(client):
    text = "G = 1; censor ~ below(1); transform ~ log | boxcox; family ~ gaussian | skew_normal"
    data = distorted.draw_wide_table(p=2)[0]
    initial_count = sum(count_executed_tasks(client).values())
    with joblib.parallel_config(backend="dask"):
        remote = ms.fit(text, data, max_iter=10).candidates
    assert sum(count_executed_tasks(client).values()) > initial_count
    serial = ms.fit(text, data, max_iter=10, n_jobs=1).candidates
    assert_frame_equal(pd.DataFrame(remote), pd.DataFrame(serial), check_exact=True)


def test_a_search_and_a_bootstrap_on_long_data_give_the_serial_answer(client):
    table, _ = long_oracle.draw_cohort()
    text = "y ~ exp(-rate_g * time) + common(age) + (1 | id); prop ~ sex; prior ~ ridge"
    fits = [ms.fit(f"G = {count}; y ~ time + (1 | id)", table) for count in (1, 2)]
    tasks = [
        lambda **job_options: ms.fit(f"G = 1:2; {text}", table, starts=2, **job_options).candidates,
        lambda **job_options: ms.lrt(*fits, bootstrap=19, starts=1, **job_options).replicates,
    ]
    for run_task in tasks:
        initial_count = sum(count_executed_tasks(client).values())
        with joblib.parallel_config(backend="dask"):
            remote = run_task()
        assert sum(count_executed_tasks(client).values()) > initial_count
        assert_frame_equal(pd.DataFrame(remote), pd.DataFrame(run_task(n_jobs=1)), check_exact=True)


def test_the_data_reach_each_worker_once(client):
    data = np.random.default_rng(0).standard_normal((40, 4000))

    def get_transfer_logs():
        return client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))

    initial_count = sum(map(len, get_transfer_logs().values()))
    with distributed.get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):
        ms.fit("G = 1:3; cov ~ omega_? * Delta_?", data, starts=1)
    names = [str(task["key"]) for task in stream.data]
    assert sum(name.startswith("shared") for name in names) == 1 < len(names) - 8
    assert sum(map(len, get_transfer_logs().values())) - initial_count <= 1


def test_a_worker_stopped_midway_changes_nothing(client, iris):
    initial_counts = count_executed_tasks(client)
    restarted_workers = []

    def restart_busiest_worker():
        while True:
            current_counts = count_executed_tasks(client)
            if (
                max(current_counts[worker] - initial_counts[worker] for worker in initial_counts)
                >= 3
            ):
                break
            time.sleep(0.02)
        restarted_workers.append(
            max(initial_counts, key=lambda worker: current_counts[worker] - initial_counts[worker])
        )
        client.restart_workers(restarted_workers)

    restart_thread = threading.Thread(target=restart_busiest_worker, daemon=True)
    restart_thread.start()
    with joblib.parallel_config(backend="dask"):
        table = ms.fit(SEARCH, iris).candidates
    assert restarted_workers  # before the search ended
    restart_thread.join()
    assert restarted_workers[0] not in count_executed_tasks(client)
    assert_frame_equal(table, ms.fit(SEARCH, iris, n_jobs=1).candidates, check_exact=True)
