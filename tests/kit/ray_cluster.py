"""A Ray cluster on loopback, in a process of its own, that reports to nobody.

Ray probes cloud metadata hosts and posts a report even with its usage statistics off. The file in
the scratch HOME prevents the first, and the second goes to a socket of ours.
"""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

_SCRIPT = """
import sys
from ray.cluster_utils import Cluster

node = {"node_ip_address": "127.0.0.1", "object_store_memory": 100 * 2**20}
cluster = Cluster(initialize_head=True, head_node_args={**node, "num_cpus": 1, "include_dashboard": False})
second = cluster.add_node(**node, num_cpus=1)
print(cluster.address, flush=True)
for line in sys.stdin:
    if line == "add\\n":
        cluster.add_node(**node, num_cpus=1)
    else:
        cluster.remove_node(second, allow_graceful=False)
    print("done", flush=True)
cluster.shutdown()
"""


class RayCluster:
    """Two nodes of one CPU each. Whatever joins it must run with `env`."""

    def __init__(self):
        self._home = Path(tempfile.mkdtemp(prefix="ray-", dir="/tmp"))  # Short, for its sockets.
        (self._home / "ray_bootstrap_config.yaml").write_text("{}")
        self.faults = self._home / "faults"
        self.faults.mkdir()
        self._stub = socket.create_server(("127.0.0.1", 0))
        self.env = {
            "HOME": str(self._home),
            "RAY_TMPDIR": str(self._home),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{self._stub.getsockname()[1]}/",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            # So that a lost node is noticed in seconds.
            "RAY_health_check_period_ms": "500",
            "RAY_health_check_initial_delay_ms": "0",
        }
        self._process = subprocess.Popen(
            [sys.executable, "-c", _SCRIPT],
            env={**os.environ, **self.env, "SKARDI_FAULTS": str(self.faults)},
            cwd=self._home,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.address = self._process.stdout.readline().strip()
        assert self.address.startswith("127.0.0.1:"), self.address

    def serve(self, project, *flags):
        env = {**self.env, "SKARDI_FAULTS": str(self.faults)}
        server = project.serve("--executor", "ray", "--ray-address", self.address, *flags, env=env)
        server.faults = self.faults  # Its tasks have the cluster's environment.
        return server

    def workers(self):
        """Skardi's worker processes, by the Ray node's process that each is under."""
        found = {}
        for each in psutil.Process(self._process.pid).children(recursive=True):
            with suppress(psutil.Error):
                if "skardi.runtime.worker_main" in each.cmdline():
                    found.setdefault(each.parent().ppid(), []).append(each)
        return found

    def lose_a_node(self):
        self._tell("lose")

    def add_a_node(self):
        self._tell("add")

    def _tell(self, command):
        print(command, file=self._process.stdin, flush=True)
        assert self._process.stdout.readline() == "done\n"

    def close(self):
        family = psutil.Process(self._process.pid).children(recursive=True)
        self._process.communicate(timeout=60)
        for each in family:
            with suppress(psutil.NoSuchProcess):
                each.kill()
        self._stub.close()
        shutil.rmtree(self._home, ignore_errors=True)
