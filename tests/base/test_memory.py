"""The memory check, against imitated cgroup trees and real resource limits."""

import sys

import psutil
import pytest
import torch

from torchmgm._base import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="cgroups and these limits are Linux's")
MIB = 2**20


def require(mib):
    memory.require_memory(mib * MIB / 8, torch.device("cpu"), "this")


def write_group(folder, version, limit, own, mapped):
    folder.mkdir(parents=True, exist_ok=True)
    limit_file, usage_file, prefix, unlimited = {
        "cgroup2": ("memory.max", "memory.current", "", "max"),
        "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_", 2**63 - 4096),
    }[version]
    (folder / limit_file).write_text(f"{limit * MIB if limit else unlimited}\n")
    (folder / usage_file).write_text(f"{(own + mapped) * MIB}\n")
    half = mapped * MIB // 2
    (folder / "memory.stat").write_text(f"anon {own * MIB}\n{prefix}active_file {half}\n{prefix}inactive_file {half}\n")


@pytest.mark.parametrize("version", ["cgroup", "cgroup2"])
@pytest.mark.parametrize(
    ("root", "own", "limited"),
    [("/", "/", ""), ("/docker/abc", "/docker/abc", ""), ("/", "/slurm/job/step/task", "slurm/job")],
    ids=["a container", "a container that sees the host's paths", "slurm"],
)
def test_the_tightest_cgroup_rules_and_mapped_pages_are_room(tmp_path, monkeypatch, version, root, own, limited):
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{'4:memory' if version == 'cgroup' else '0:'}:{own}\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n36 32 0:33 {root} {tmp_path}/fs rw shared:9 - {version} cgroup rw\n"
    )
    write_group(tmp_path / "fs" / own.removeprefix(root), version, None, 50, 0)
    write_group(tmp_path / "fs" / limited, version, 300, own=100, mapped=200)
    require(199)
    with pytest.raises(MemoryError, match=r"0\.2 GiB is free under the memory limit of this container or job"):
        require(201)


def test_a_system_without_cgroups(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    require(100)
    with pytest.raises(MemoryError, match="is free on cpu"):
        require(2**30)


@pytest.mark.parametrize(("flag", "name", "field"), [("-v", "RLIMIT_AS", "vms"), ("-d", "RLIMIT_DATA", "data")])
def test_ulimit(flag, name, field):
    process, kind = psutil.Process(), getattr(psutil, name)
    before = process.rlimit(kind)
    process.rlimit(kind, (getattr(process.memory_info(), field) + 300 * MIB, before[1]))
    try:
        require(200)
        with pytest.raises(MemoryError, match=f"under ulimit {flag}"):
            require(400)
    finally:
        process.rlimit(kind, before)
