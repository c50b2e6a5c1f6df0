"""The memory that control groups leave, on copies of the kernel's files."""

import math

import pytest

from torchqmm.kernels.runtime import cgroups, memory

V1 = "36 27 0:32 {root} {mount} rw shared:5 - cgroup cgroup rw,memory"
V2 = "36 27 0:32 {root} {mount} rw - cgroup2 cgroup2 rw"
NONE = 2**63 - 4096
CASES = {
    "a job above its step and task": (
        "0::/job/step/task",
        V2,
        "/",
        {
            "job/memory.max": 900,
            "job/memory.stat": "anon 300\nfile 500\nshmem 50",
            "job/step/task/memory.max": "max",
            "other/memory.max": 1,
        },
        550,
    ),
    "a tighter step": (
        "0::/job/step",
        V2,
        "/",
        {"job/memory.max": 900, "job/step/memory.max": "max", "job/step/memory.high": 400},
        400,
    ),
    "version 1, whose subgroups count": (
        "5:cpu:/elsewhere\n4:memory:/slurm/job/step\n0::/",
        V1,
        "/",
        {
            "slurm/job/memory.limit_in_bytes": 900,
            "slurm/job/memory.stat": "rss 0\ntotal_rss 200",
            "slurm/job/step/memory.limit_in_bytes": NONE,
        },
        700,
    ),
    "a container that mounts its own group, under a limit that it cannot see": (
        "4:memory:/pod/container",
        V1,
        "/pod/container",
        {
            "memory.limit_in_bytes": NONE,
            "memory.stat": "hierarchical_memory_limit 600\ntotal_rss 100",
        },
        500,
    ),
    "a group outside the namespace": ("0::/../x", V2, "/", {"memory.max": 800}, 800),
    "no limit": ("0::/job", V2, "/", {"job/memory.max": "max"}, math.inf),
}


@pytest.mark.parametrize("case", CASES)
def test_the_tightest_ancestor_counts(case, tmp_path):
    groups, mounted, root, files, expected = CASES[case]
    for name, content in files.items():
        (path := tmp_path / "the mount" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{content}\n")
    (tmp_path / "cgroup").write_text(groups + "\n")
    mount = str(tmp_path / "the mount").replace(" ", "\\040")
    (tmp_path / "mountinfo").write_text(mounted.format(root=root, mount=mount) + "\n")
    assert cgroups.free_memory(tmp_path) == expected


def test_the_default_cap_heeds_it(monkeypatch):
    monkeypatch.setattr(cgroups, "free_memory", lambda: 1e8)
    with memory.capped(None):
        assert memory.cap() - memory.resident() == pytest.approx(9e7, abs=5e6)
