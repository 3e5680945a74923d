"""Run another library's reader in a process of its own, with limits on its time and memory.

A damaged or hostile file can then crash it, hang it or unpack without end, and do no harm.
"""

import math
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ...errors import InputError

MOST_SECONDS = 600
MOST_MEMORY = 8e9
# With these, a library that is built with MPI would take the child for one of the ranks.
_LAUNCHER = ("OMPI_", "PMIX_", "PMI_", "PRTE_", "I_MPI_", "HYDRA_")
_Result = TypeVar("_Result")
#: Where a child leaves its limits and its result for the parent. None in any other process.
_folder: Path | None = None


def environment_of_a_child() -> dict[str, str]:
    """In which it finds this package, and is none of a launcher's ranks."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith(_LAUNCHER)}
    paths = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    return environment | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}


def in_child(read: Callable[[], _Result], memory: float) -> _Result:
    """``read`` must survive pickling. It can keep to lower limits than these by `allow`."""
    with tempfile.TemporaryDirectory() as name:
        folder, memory = Path(name), min(memory, MOST_MEMORY)
        environment = environment_of_a_child() | {"MPI4PY_RC_INITIALIZE": "0", "TMPDIR": name}
        (folder / "limits").write_bytes(pickle.dumps((MOST_SECONDS, memory, "")))
        try:
            status = subprocess.run(
                [sys.executable, "-c", f"from {__name__} import serve; serve()"],
                input=pickle.dumps((read, int(memory), MOST_SECONDS)),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd=folder,
                env=environment,
                timeout=MOST_SECONDS,
            ).returncode
        except subprocess.TimeoutExpired:
            status = None
        seconds, memory, mend = pickle.loads((folder / "limits").read_bytes())
        result = pickle.loads((folder / "result").read_bytes()) if status == 0 else None
    needs = f"needs more than the limit of {memory / 1e9:.2g} GB of memory"
    if status in (None, -signal.SIGXCPU):
        seconds = MOST_SECONDS if status is None else seconds
        raise InputError(f"took more than the limit of {seconds:.0f} s. {mend}")
    if result is None:
        raise InputError(f"crashed its reader: it is damaged, or {needs}. {mend}")
    if isinstance(result, InputError):
        raise result
    if isinstance(result, Exception):
        raise InputError(f"{needs if isinstance(result, MemoryError) else result}. {mend}")
    return result


def allow(seconds: float, memory: float, mend: str) -> None:
    """In a child, set the processor time from now on, and the memory. Elsewhere, do nothing.

    ``mend`` ends the message of any failure that is not an `InputError`.
    """
    if _folder is not None:
        _limit(resource.RLIMIT_CPU, time.process_time() + seconds)
        memory = _limit(resource.RLIMIT_DATA, memory)
        (_folder / "limits").write_bytes(pickle.dumps((min(seconds, MOST_SECONDS), memory, mend)))


def _limit(kind: int, most: float) -> int:
    ceiling = resource.getrlimit(kind)[1]
    resource.setrlimit(kind, (most := math.ceil(min(most, ceiling)), ceiling))
    return most


def serve() -> None:
    """The child's whole life."""
    global _folder
    _folder = Path.cwd()
    read, memory, seconds = pickle.load(sys.stdin.buffer)
    # The limit on processor time ends a child whose parent has been killed.
    for limit, most in (
        (resource.RLIMIT_DATA, memory),
        (resource.RLIMIT_CPU, seconds + 5),
        (resource.RLIMIT_FSIZE, int(MOST_MEMORY)),
        (resource.RLIMIT_CORE, 0),
    ):
        most = min(cap for cap in (most, *resource.getrlimit(limit)) if cap >= 0)
        resource.setrlimit(limit, (most, most))
    try:
        result = read()
    except InputError as error:
        result = error
    except MemoryError:
        result = MemoryError()
    except ImportError as error:
        result = InputError(f"needs a package that is missing. Run `pip install {error.name}`.")
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}".rstrip(": ")
        result = ValueError(f"is damaged, or is not of the format that its ending says ({cause})")
    (_folder / "result").write_bytes(pickle.dumps(result))
