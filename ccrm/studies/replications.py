"""Running numbered replications on workers, in batches that survive an interruption."""

import json
import os
from collections.abc import Callable
from concurrent.futures import Executor, as_completed
from pathlib import Path
from typing import Any

from ccrm.errors import DataError
from ccrm.options import cores
from ccrm.progress import progress_bar
from ccrm.results.storage import write_file
from momentgen.runtime import end_with_parent, whole_number

MOST_REPLICATIONS = 10_000_000
_MOST_WORKERS = 1024
_BATCH = 50
_FEW = 20  # replications, which do not pay for starting workers


def _run_batch(task: Callable[[int], Any], start: int, stop: int) -> list:
    return [task(replication) for replication in range(start, stop)]


def _default_executor(workers: int) -> Executor:
    # Unlike the standard pool, loky needs no __main__ guard and can send a notebook's functions.
    from loky import get_reusable_executor

    one_thread = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    one_thread["VECLIB_MAXIMUM_THREADS"] = "1"  # Apple's BLAS
    return get_reusable_executor(
        max_workers=workers, env=one_thread, initializer=end_with_parent, initargs=(os.getpid(),)
    )


def _saved(path: Path | None, size: int) -> list | None:
    try:
        batch = path and json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return batch[:size] if isinstance(batch, list) and len(batch) >= size else None


def replicate(
    task: Callable[[int], Any],
    replications: int,
    label: str,
    workers: int | None,
    executor: Executor | None,
    folder: Path | None,
    progress: bool | None,
) -> list:
    """task(0), task(1), ... Results must be JSON values; finished batches are kept in `folder`."""
    workers = cores() if workers is None else whole_number("workers", workers, most=_MOST_WORKERS)
    # A checkpoint's batches must not depend on the workers. Others are cut so that all have work.
    size = _BATCH if folder else min(_BATCH, -(-replications // (4 * workers)))
    stops = {start: min(start + size, replications) for start in range(0, replications, size)}
    paths = {start: folder and folder / f"{start}.json" for start in stops}
    if folder is not None:
        try:
            os.makedirs(folder, exist_ok=True)
        except OSError as error:
            raise DataError(f"Cannot create {folder}: {error.strerror}. Choose another.") from error
    saved = {start: _saved(paths[start], stop - start) for start, stop in stops.items()}
    done = {start: batch for start, batch in saved.items() if batch is not None}
    pending = [start for start in stops if start not in done]

    with progress_bar(replications, label, progress) as bar:
        bar.update(sum(map(len, done.values())))

        def finish(start: int, batch: list) -> None:
            done[start] = batch
            if path := paths[start]:
                write_file(path, json.dumps(batch))
            bar.update(len(batch))

        if executor is None and (workers == 1 or len(pending) < 2 or replications <= _FEW):
            for start in pending:
                finish(start, _run_batch(task, start, stops[start]))
        else:
            pool = executor or _default_executor(workers)
            futures = {pool.submit(_run_batch, task, s, stops[s]): s for s in pending}
            try:
                for future in as_completed(futures):
                    finish(futures[future], future.result())
            finally:
                for future in futures:
                    future.cancel()
    return [result for start in stops for result in done[start]]
