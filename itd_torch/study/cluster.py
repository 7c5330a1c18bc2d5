"""Batches on Dask workers. They read and write the study's files themselves."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice

import torch

from .cases import Case
from .records import is_finished
from .work import record_failure, run_batch

_CONNECT_SECONDS = 20


def _on_worker(cases: list[Case], threads: int | None) -> int:
    from distributed import get_worker

    if threads is not None:
        torch.set_num_threads(threads)
    return run_batch(cases, worker_device(str(get_worker().name), torch.cuda.device_count()))


def worker_device(name: str, gpus: int) -> str | None:
    """The GPU of a worker, by the number at the end of its name."""
    number = re.search(r"\d*$", name)
    return f"cuda:{int((number and number[0]) or 0) % gpus}" if gpus else None


def run_on_cluster(
    batches: list[list[Case]], workers: int | None, scheduler: str | None
) -> Iterator[int]:
    """Yields the size of each batch as it ends."""
    try:
        from distributed import Client, LocalCluster, as_completed
    except ImportError as error:
        raise ValueError("Workers need Dask: pip install distributed.") from error
    with ExitStack() as stack:
        target, threads = scheduler, None
        if workers is not None:
            threads = max(1, (os.cpu_count() or 1) // workers)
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
            for batch in islice(waiting, count):
                future = client.submit(_on_worker, batch, threads, pure=False)
                running[future] = batch
                ended.add(future)

        submit(512)
        for future in ended:
            batch = running.pop(future)
            try:
                future.result()
            except Exception as error:  # Dask gives a batch up once it has killed several workers.
                for case in batch:
                    if not is_finished(case):
                        record_failure(case, RuntimeError(f"The worker failed: {error}"))
            submit(1)
            yield len(batch)
