"""Systems that the tests do not run on, simulated from their documented files and calls."""

import ctypes
import os
import sys
import tempfile
import threading
import tomllib
from pathlib import Path
from types import SimpleNamespace

import joblib
import psutil
import pytest
from packaging.requirements import Requirement

import hmle
from hmle.linalg.integers import require_32_bits
from hmle.runtime import allowance, blas_threads, control_groups, scratch
from hmle.runtime.memory import headroom, memory_budget
from hmle.runtime.threads import parallel_map, thread_count

UNLIMITED_V1 = 2**63 - 4096
V2, V1 = "cgroup2 cgroup2 rw", "cgroup cgroup rw,memory"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lay out /proc/self and one mounted hierarchy of control groups."""

    def lay_out(membership, root, kind, files):
        mount = str(tmp_path / "c groups").replace("\\", "/").replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(f"7:pids:/elsewhere\n{membership}\n")
        (tmp_path / "mountinfo").write_text(
            f"20 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 20 0:26 {root} {mount} rw shared:9 - {kind}\n"
        )
        for name, content in files.items():
            path = tmp_path / "c groups" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{content}\n")

    monkeypatch.setattr(control_groups, "_SELF", tmp_path)
    for name in list(os.environ):
        if name.startswith("SLURM_") or name.endswith("_NUM_THREADS"):
            monkeypatch.delenv(name)
    allowance._cores.cache_clear()
    yield lay_out
    allowance._cores.cache_clear()


USED_V2, USED_V1 = "anon 700\nfile 5000\nshmem 300", "rss 1\ntotal_cache 5000\ntotal_rss 700\ntotal_shmem 300"
LIMITED = {
    "v2 container": ("0::/", "/", V2, {"memory.max": 9000, "memory.stat": USED_V2}),
    "v2 SLURM job above an unlimited task": (
        "0::/job/task",
        "/",
        V2,
        {"job/memory.max": 9000, "job/memory.stat": USED_V2, "job/task/memory.max": "max"},
    ),
    "v2 throttled": (
        "0::/user",
        "/",
        V2,
        {"user/memory.max": 99000, "user/memory.high": 9000, "user/memory.stat": USED_V2},
    ),
    "v1 SLURM job": (
        "4:memory:/job/step\n0::/",
        "/",
        V1,
        {
            "job/memory.limit_in_bytes": 9000,
            "job/memory.stat": USED_V1,
            "job/step/memory.limit_in_bytes": UNLIMITED_V1,
            "job/step/memory.stat": USED_V1,
        },
    ),
    "v1 container": (
        "4:memory:/docker/a1",
        "/docker/a1",
        V1,
        {"memory.limit_in_bytes": 9000, "memory.stat": USED_V1},
    ),
}


@pytest.mark.parametrize("name", LIMITED)
def test_the_budget_follows_control_groups(system, name):
    assert memory_budget(None) > 1e6
    system(*LIMITED[name])
    assert memory_budget(None) == headroom(None) == headroom("1TB") == pytest.approx(0.8 * 8000)


@pytest.mark.parametrize("variables", [{"MEM_PER_NODE": "6"}, {"MEM_PER_CPU": "2", "CPUS_ON_NODE": "3"}])
def test_the_budget_follows_slurm_without_control_groups(system, monkeypatch, variables):
    used = psutil.Process().memory_info()._replace(rss=2**20)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: used)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")  # all of the node
    assert memory_budget(None) > 1e7
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory_budget(None) == pytest.approx(0.8 * 5 * 2**20)


@pytest.mark.parametrize(
    ("layout", "threads"),
    [
        (("0::/a/b", "/", V2, {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}), 3),
        (("2:cpu,cpuacct:/", "/", "cgroup x rw,cpu", {"cpu.cfs_quota_us": 50, "cpu.cfs_period_us": 100}), 1),
        (("2:cpu,cpuacct:/", "/", "cgroup x rw,cpu", {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100}), 48),
    ],
)
def test_threads_follow_cpu_quotas(system, monkeypatch, layout, threads):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 48)
    system(*layout)
    assert thread_count() == threads


def test_factors_do_not_go_to_a_folder_in_memory(tmp_path, monkeypatch):
    memory, disk = tmp_path / "run", tmp_path / "run" / "disk"
    for folder in (disk, memory / "tmp"):
        folder.mkdir(parents=True)
    mounts = [(tmp_path, "ext4"), (memory, "tmpfs"), (disk, "xfs")]
    partitions = [SimpleNamespace(mountpoint=str(path.resolve()), fstype=kind) for path, kind in mounts]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: partitions)
    monkeypatch.setattr(tempfile, "tempdir", str(memory / "tmp"))
    monkeypatch.setattr(scratch, "_FALLBACKS", (str(tmp_path / "absent"), str(memory), str(disk)))
    assert scratch.scratch_folder() == str(disk)
    monkeypatch.setattr(scratch, "_FALLBACKS", ())
    with pytest.raises(hmle.MemoryLimitError, match=r"itself in memory.*TMPDIR"):
        scratch.scratch_folder()


def test_accelerate_is_serial_on_each_thread_and_is_restored(monkeypatch):
    here, together = threading.local(), threading.Barrier(3, timeout=60)
    library = SimpleNamespace(
        BLASGetThreading=lambda: getattr(here, "mode", 0),
        BLASSetThreading=lambda mode: setattr(here, "mode", mode),
    )

    def mode(_):
        together.wait()
        return library.BLASGetThreading()

    monkeypatch.setattr(blas_threads, "_accelerate", lambda: library)
    with hmle.num_threads(3):
        assert parallel_map(mode, range(3)) == [1, 1, 1]
    assert library.BLASGetThreading() == 0


def test_accelerate_before_macos_15_is_left_alone(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    for library, usable in [(SimpleNamespace(), False), (SimpleNamespace(BLASSetThreading=abs), True)]:
        monkeypatch.setattr(ctypes, "CDLL", lambda _, library=library: library)
        assert (blas_threads._accelerate.__wrapped__() is library) == usable


def test_blas_with_64_bit_integers_is_refused():
    def check(integer):
        @ctypes.CFUNCTYPE(None, *[ctypes.POINTER(integer)] * 3)
        def ilaver(major, minor, patch):
            major[0], minor[0], patch[0] = 3, 12, 0

        require_32_bits(ctypes.cast(ilaver, ctypes.c_void_p).value)

    check(ctypes.c_int32)
    with pytest.raises(hmle.HmleError, match="64-bit BLAS integers"):
        check(ctypes.c_int64)


@pytest.mark.parametrize(
    ("platform", "machine", "newest"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True)],
)
def test_only_intel_macs_are_held_to_a_numba_with_wheels(platform, machine, newest):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
    machine = {"sys_platform": platform, "platform_machine": machine}
    rules = [
        rule.specifier
        for rule in map(Requirement, project["project"]["dependencies"])
        if rule.name == "numba" and (not rule.marker or rule.marker.evaluate(machine))
    ]
    assert all("0.62.1" in rule for rule in rules)
    assert all("0.63.0" in rule for rule in rules) == newest
