"""The memory guard counts the process's own limits."""

import subprocess
import sys

import pytest

from xalloc._base.memory import machine_memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="cgroups and these limits are Linux's")
V1, V2, NONE = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw", 9223372036854771712


@pytest.mark.parametrize(
    ("group", "root", "system", "files"),
    [
        ("0::/job/step/task", "/", V2, {"job/memory.max": 5000, "job/step/task/memory.max": "max"}),
        ("0::/job/step", "/", V2, {"job/memory.max": 9000, "job/step/memory.max": 5000, "b/memory.max": 1}),
        ("0::/", "/", V2, {"memory.max": 5000, "memory.stat": "anon 12"}),
        (
            "5:cpu:/b\n4:memory:/slurm/job:7/step\n0::/",
            "/",
            V1,
            {
                "memory.limit_in_bytes": NONE,
                "b/memory.limit_in_bytes": 1,
                "slurm/job:7/memory.limit_in_bytes": 5000,
                "slurm/job:7/step/memory.limit_in_bytes": NONE,
            },
        ),
        ("4:cpu,memory:/docker/a/job", "/docker/a", V1, {"job/memory.limit_in_bytes": 5000}),
        ("4:memory:/", "/docker/a", V1, {"memory.stat": "cache 3\nhierarchical_memory_limit 5000"}),
    ],
)
def test_the_tightest_enclosing_cgroup_counts(tmp_path, group, root, system, files):
    for name, value in files.items():
        (path := tmp_path / "the groups" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{value}\n")
    (tmp_path / "cgroup").write_text(group + "\n")
    (tmp_path / "mountinfo").write_text(
        f"23 1 8:1 / / rw - ext4 /dev/sda rw\n36 23 0:33 {root} {tmp_path}/the\\040groups rw a:1 - {system}\n"
    )
    assert machine_memory(tmp_path) == 5000


def test_with_no_cgroups_the_machine_counts(tmp_path):
    with open("/proc/meminfo") as file:
        assert machine_memory(tmp_path) >= 1024 * int(file.readline().split()[1])


def test_a_request_beyond_ulimit_is_refused():
    script = """
import resource, numpy as np, pytest
from xalloc._base.errors import TooLargeError, memory_budget, require_memory

for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
    used = next(1024 * int(line.split()[1]) for line in open("/proc/self/status") if line.startswith(name))
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (used + 500_000_000, before[1]))
    with pytest.raises(TooLargeError, match="0.5 GB of memory that this process can use"):
        require_memory(4e8, "It", "Ask for less.")
    require_memory(2e8, "It", "Ask for less.")
    np.empty(int(memory_budget()), np.uint8)
    resource.setrlimit(kind, before)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
