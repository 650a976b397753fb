"""How much of the machine this process may use, and whether it is using it."""

import os
import threading
import time

_TASKS = "/proc/self/task"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def other_threads_are_running() -> bool:
    try:
        tasks = os.listdir(_TASKS)  # noqa: PTH208
    except OSError:
        used = time.process_time()
        time.sleep(0.01)
        return time.process_time() - used > 0.005
    own = str(threading.get_native_id())
    return any(_is_running(task) for task in tasks if task != own)


def _is_running(task: str) -> bool:
    # Without pathlib, which took most of the time. This is asked after every call of a worker.
    try:
        handle = os.open(f"{_TASKS}/{task}/stat", os.O_RDONLY)
        try:
            return os.read(handle, 128).rpartition(b") ")[2][:1] == b"R"
        finally:
            os.close(handle)
    except OSError:
        return False
