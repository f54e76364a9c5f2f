import bz2
import gzip
import lzma
import subprocess
import sys
import zipfile

import pytest

import treekkt
from treekkt.formats import text, unpacking
from treekkt.runtime import cgroups, cores
from treekkt.runtime.memory import available_memory

MB = 10**6


def machine(monkeypatch, folder, groups, mounts, files):
    files = {"self/cgroup": groups, "self/mountinfo": mounts.format(folder), **files}
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{content}\n")
    monkeypatch.setattr(cgroups, "PROCESS", folder / "self")
    monkeypatch.setattr(cores, "core_quota", cgroups.core_quota.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)


def test_nested_groups_of_version_2(monkeypatch, tmp_path):
    files = {"sys/job/memory.max": 90 * MB, "sys/job/memory.current": 50 * MB, "sys/job/cpu.max": "350000 100000"}
    files |= {"sys/job/memory.stat": f"anon 1\ninactive_file {10 * MB}"}
    files |= {"sys/job/step/memory.max": "max", "sys/job/step/cpu.max": "max 100000"}
    machine(monkeypatch, tmp_path, "0::/job/step", "30 20 0:26 / {}/sys rw shared:4 - cgroup2 cgroup2 rw", files)
    assert (available_memory(), cores.available_cores()) == (50 * MB, 3)


def test_a_container_under_version_1(monkeypatch, tmp_path):
    mounts = (
        "1 0 0:1 /box {0}/memory rw - cgroup cgroup rw,memory\n2 0 0:2 /box {0}/cpu rw - cgroup cgroup rw,cpu,cpuacct"
    )
    files = {"memory/memory.limit_in_bytes": 80 * MB, "memory/memory.usage_in_bytes": 60 * MB}
    files |= {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}
    files |= {"cpu/inner/cpu.cfs_quota_us": 50000, "cpu/inner/cpu.cfs_period_us": 100000}
    machine(monkeypatch, tmp_path, "4:memory:/box\n3:cpu,cpuacct:/box/inner", mounts, files)
    assert (available_memory(), cores.available_cores()) == (20 * MB, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_limit_on_the_address_space():
    code = (
        "import resource; from treekkt.runtime.memory import available_memory;"
        "resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2); print(available_memory())"
    )
    assert 0 < int(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout) < 2 * 10**9


@pytest.mark.parametrize("packer", [gzip, bz2, lzma, zipfile])
def test_a_file_that_unpacks_too_far_is_refused_without_being_unpacked(packer, monkeypatch, tmp_path):
    monkeypatch.setattr(unpacking, "LARGEST_UNPACKED", MB)
    monkeypatch.setattr(unpacking, "_BLOCK", MB // 10)
    path = tmp_path / "packed"
    if packer is zipfile:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("inner", " " * 3 * MB)
    else:  # Reading to the end would meet the damage.
        path.write_bytes(packer.compress(b" " * 3 * MB) + packer.compress(b" " * MB)[:-9])
    with pytest.raises(treekkt.TooLargeError, match="packed: unpacks to more than 1 MB, the limit for compressed"):
        text.read_lines(path)
