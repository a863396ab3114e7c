"""Reaching a scheduler, or starting one, and arranging for it to be closed."""

import contextlib
import json
import logging
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from dasksph.engine.interrupts import Interrupts
from dasksph.engine.local_workers import LOOPBACK, QUIET_SETTINGS, LocalWorkers
from dasksph.engine.placement import Place
from dasksph.engine.progress import duration
from dasksph.errors import InputError, JobError
from dasksph.store import files

if TYPE_CHECKING:
    from dasksph.engine.cluster_runner import ClusterRunner

_CONNECT_SECONDS = 15.0
_NOISY_LOGGERS = ("distributed", "dask_jobqueue", "tornado", "asyncio")
_NO_WORKERS = "Start some with `dask worker`, or look in their logs."

_log = logging.getLogger("dasksph")


def connect(
    place: Place, resources: contextlib.ExitStack, interrupts: Interrupts, modules: Sequence[str]
) -> "ClusterRunner":
    """Return a runner for the place. Closing `resources` undoes all that this has done.

    Local workers import `modules` while the scheduler starts.
    """
    workers = None
    if place.kind == "local":
        # Before Dask is imported here, so that the imports of all processes overlap.
        with interrupts.held():
            workers = LocalWorkers(place.cores or 1, modules)
            resources.callback(workers.close)

    from dasksph.engine.cluster_runner import ClusterRunner

    if place.kind != "client":
        resources.enter_context(_quiet_logs())
    if workers is not None:
        with interrupts.held():
            client, traits = _local_cluster(workers, resources)
    elif place.file is not None:
        from dasksph.engine.cluster_services import start_cluster

        # A signal must not come between submitting a batch job and noting its id.
        with interrupts.held():
            client, traits = start_cluster(place.file, resources)
    else:
        client = place.client or _existing_scheduler(place, resources)
        traits = {"advice": _NO_WORKERS}
    runner = ClusterRunner(client, wait=place.wait, expected=place.cores or 1, **traits)
    resources.callback(runner.close)
    return runner


def _local_cluster(
    workers: LocalWorkers, resources: contextlib.ExitStack
) -> tuple[Any, dict[str, Any]]:
    import dask
    from distributed import Client, LocalCluster

    with dask.config.set(QUIET_SETTINGS):
        cluster = LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            # The scheduler opens an HTTP port even with no dashboard. It serves no routes.
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=False,
        )
    resources.callback(cluster.close)
    # A worker has nothing to save, and the scheduler would wait for its running task.
    resources.callback(workers.close)
    workers.join(cluster.scheduler_address)
    client = Client(cluster, set_as_default=False)
    resources.callback(client.close)
    advice = "The local worker processes did not start."
    return client, {"advice": advice, "trusted": True, "upkeep": workers.replace_dead}


def _existing_scheduler(place: Place, resources: contextlib.ExitStack) -> Any:
    from distributed import Client

    limit = place.wait if place.patient else _CONNECT_SECONDS
    address = place.scheduler or _read_scheduler_file(str(place.scheduler_file), limit)
    _check_address(address)
    try:
        client = Client(address, timeout=limit, set_as_default=False)
    except (OSError, TypeError, RuntimeError, AssertionError) as error:
        cause = error.__cause__ or error
        raise JobError(
            f"Cannot connect to the scheduler at {address}: {str(cause).rstrip('.')}. Check that "
            "it is running and, if it uses TLS, that the address starts with tls:// and that "
            "distributed.comm.tls is set in Dask's configuration."
        ) from error
    resources.callback(_close_client, client)
    return client


def _close_client(client: Any) -> None:
    # A client that has lost its scheduler would first go on trying to reconnect.
    with contextlib.suppress(TimeoutError, OSError):
        client.close(timeout=2)


def _check_address(address: str) -> None:
    from distributed.comm.addressing import get_address_host_port, parse_address
    from distributed.comm.registry import get_backend

    try:
        scheme, _ = parse_address(address)
        get_backend(scheme)
        if scheme in ("tcp", "tls"):
            host, port = get_address_host_port(address)
            if not host or not 0 < port < 2**16:
                raise ValueError("it needs a host and a port")
    except ValueError as error:
        raise InputError(
            f"{address!r} is not a scheduler's address: {error}. Give tcp://HOST:PORT, "
            "or tls://HOST:PORT."
        ) from error


def _read_scheduler_file(path: str, limit: float) -> str:
    """Return the address in a file that a starting scheduler may not have written yet."""
    deadline, announced = time.monotonic() + limit, False
    while True:
        try:
            content = files.read(files.absolute(path))
            return str(json.loads(content)["address"])
        except FileNotFoundError:
            problem = f"does not exist, after a wait of {duration(limit)}"
        except ValueError:
            problem = "is not JSON"
        except (OSError, KeyError, TypeError):
            problem, deadline = "holds no scheduler's address", 0
        if time.monotonic() > deadline:
            raise InputError(
                f"{path} {problem}. Give the file that `dask scheduler --scheduler-file` writes."
            )
        if not announced:
            _log.info("Waiting up to %s for the scheduler file %s.", duration(limit), path)
            announced = True
        time.sleep(0.2)


@contextlib.contextmanager
def _quiet_logs() -> Iterator[None]:
    """Silence the tracebacks that Dask logs for faults which we retry or explain ourselves."""
    import dask

    loggers = [
        logger
        for name, logger in list(logging.root.manager.loggerDict.items())
        if isinstance(logger, logging.Logger) and name.partition(".")[0] in _NOISY_LOGGERS
    ]
    levels = {} if dask.config.get("logging", None) else {log: log.level for log in loggers}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
