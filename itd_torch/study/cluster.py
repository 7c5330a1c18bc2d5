"""Running a study's batches on Dask workers, which read and write its files themselves."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice

import torch

from .cases import Case
from .records import is_finished
from .work import record_failure, run_batch

#: How long to wait for a scheduler to answer, in seconds.
_CONNECT_SECONDS = 20


def _on_worker(cases: list[Case], hosts: dict[str, int]) -> int:
    """Run a batch on this worker. `hosts` has the number of workers on each host."""
    from distributed import get_worker
    from distributed.comm import get_address_host

    worker = get_worker()
    torch.set_num_threads(worker_threads(hosts.get(get_address_host(worker.address), 1)))
    return run_batch(cases, worker_device(str(worker.name), torch.cuda.device_count()))


def worker_threads(workers: int) -> int:
    """The threads for each of a host's workers: its share of the cores, where Dask gives one."""
    cores = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    return max(1, min(allowed, cores // workers))


def worker_device(name: str, gpus: int) -> str | None:
    """The GPU of a worker, by the number at the end of its name."""
    number = re.search(r"\d*$", name)
    return f"cuda:{int((number and number[0]) or 0) % gpus}" if gpus else None


def run_on_cluster(
    batches: list[list[Case]], workers: int | None, scheduler: str | None
) -> Iterator[int]:
    """Run the batches on new local `workers`, or at a `scheduler`.

    Yields the size of each as it ends. Only a few batches for each worker are submitted at a time,
    so that a large study does not flood the scheduler.
    """
    try:
        from distributed import Client, LocalCluster, as_completed
        from distributed.comm import get_address_host
    except ImportError as error:
        raise ValueError("Workers need Dask: pip install distributed.") from error
    with ExitStack() as stack:
        target = scheduler
        if workers is not None:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                memory_limit=0,  # memory_gb governs each solve
                silence_logs=logging.CRITICAL,
            )
            target = stack.enter_context(cluster)
        try:
            client = stack.enter_context(
                Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except OSError as error:
            raise ValueError(
                f"No Dask scheduler answers at {scheduler}; check the address."
            ) from error
        waiting, running, ended = iter(batches), {}, as_completed(loop=client.loop)

        def submit(count: int) -> None:
            """Hand the next `count` waiting batches to the scheduler."""
            hosts = Counter(map(get_address_host, client.nthreads()))
            for batch in islice(waiting, count):
                future = client.submit(_on_worker, batch, hosts, pure=False)
                running[future] = batch
                ended.add(future)

        client.wait_for_workers(1)
        # Four batches wait for each worker, and at least 16 in all, so that none runs idle.
        submit(max(16, 4 * len(client.nthreads())))
        for future in ended:
            batch = running.pop(future)
            try:
                future.result()
            except Exception as error:  # Dask gives a batch up once it has killed several workers.
                for case in batch:
                    if not is_finished(case):
                        record_failure(case, RuntimeError(f"The worker failed: {error}"))
            submit(max(1, 4 * len(client.nthreads()) - len(running)))  # workers may join later
            yield len(batch)
