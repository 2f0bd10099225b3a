"""A Ray cluster of two one-core nodes on loopback. It prints its address, and lasts until its input closes.

A line on its input kills the second node and starts a new one: its cores, its GPUs and its PYTHONPATH.
"""

import os
import secrets
import sys


def environment(folder):
    """For the cluster and for whoever connects to it."""
    return {
        "RAY_TMPDIR": folder,
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system: use loopback, and seek no other address
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }


def main():
    from ray._private.node import Node
    from ray.cluster_utils import Cluster

    assert os.environ["RAY_USAGE_STATS_ENABLED"] == "0"
    # With the dashboard and the statistics both off, Ray still starts their process, which asks cloud
    # providers' metadata servers where it runs.
    assert hasattr(Node, "start_api_server")
    Node.start_api_server = lambda *arguments, **options: None
    node = {"num_cpus": 1, "num_gpus": 0, "memory": 2 << 30, "node_ip_address": "127.0.0.1"}
    cluster, own_path = Cluster(), os.environ.get("PYTHONPATH")
    try:
        # The nodes' health is checked often, or a dead one would be missed for a minute.
        checks = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500}
        cluster.add_node(**node, include_dashboard=False, no_monitor=True, _system_config=checks)
        second = cluster.add_node(**node)
        print(f"ready {cluster.address}", flush=True)
        for line in sys.stdin:
            cores, gpus, path = line.removesuffix("\n").split(" ", 2)
            os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [path, own_path]))
            cluster.remove_node(second, allow_graceful=False)
            second = cluster.add_node(**node | {"num_cpus": int(cores), "num_gpus": int(gpus)})
            print("ready again", flush=True)
    finally:
        cluster.shutdown()


if __name__ == "__main__":
    main()
