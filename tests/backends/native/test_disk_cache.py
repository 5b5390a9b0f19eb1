"""The cache on disk: what it spares a later process, and what it refuses to load."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint._problem.controllers import find_controller
from rkadjoint_native import policy
from rkadjoint_native._fingerprint import fingerprint
from rkadjoint_native._llvm import disk, host
from rkadjoint_native._llvm.disk import DiskEntry

on_posix = pytest.mark.skipif(os.name != "posix", reason="needs modes and owners")

ENTRY = DiskEntry({"name": "one"}, [b"code", b"", b"a\ntable"])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


# Later processes

SCRIPT = """
import json, sys, autograd, numpy as np, rkadjoint as rka
from rkadjoint_native._llvm import compiler
from rkadjoint_native._program.code import Code

counts = {"compiled": 0, "traced": 0}
def count(owner, name, what):
    function = getattr(owner, name)
    def counted(*arguments):
        counts[what] += 1
        return function(*arguments)
    setattr(owner, name, counted)
count(compiler, "compile_text", "compiled")
count(Code, "compile_program", "traced")

def solved(k, outputs=3, **options):
    ts = np.linspace(0, 1, outputs)
    return rka.solve(lambda t, y, k: -k * y, (0, 1), [1.0], k, t_eval=ts, **options)
def gradient(outputs):
    return autograd.grad(lambda k: solved(k, outputs).ys[-1, 0])(2.0)
def without_sweep():
    return autograd.make_vjp(lambda k: solved(k).ys[-1, 0])(2.0)[1]
values = [float(np.ravel(eval(text))[-1]) for text in sys.argv[1:]]
print(json.dumps([counts, values]))
"""


def started(folder, *expressions):
    environment = os.environ | {disk.VARIABLE: str(folder)}
    command = [sys.executable, "-W", "error", "-c", SCRIPT, *expressions]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def outcome(process):
    output, _ = process.communicate(timeout=120)
    assert process.returncode == 0
    return json.loads(output)


def test_a_later_process_neither_traces_nor_compiles(tmp_path):
    calls = (
        "solved(1.0, {}).ys",
        "gradient({})",
        "solved(np.array([1.0, 3.0]), {}, batch='params').ys",
        "solved(1.0, {}, method='rodas5p').ys",
    )
    # Two processes fill the folder at once.
    first = [started(tmp_path, *(call.format(3) for call in calls)) for _ in range(2)]
    (_, cold), (_, also_cold) = map(outcome, first)
    counts, warm = outcome(started(tmp_path, *(call.format(7) for call in calls)))
    assert counts == {"compiled": 0, "traced": 0}
    assert warm == cold == also_cold
    assert_close(np.array(warm), np.exp([-1, -2, -3, -1]) * [1, -1, 1, 1], 1e-5)


def test_a_forward_pass_from_the_disk_gets_a_new_sweep_and_damage_is_mended(tmp_path):
    outcome(started(tmp_path, "without_sweep()"))
    counts, (slope,) = outcome(started(tmp_path, "gradient(3)"))
    assert counts["traced"] == 2
    assert slope == pytest.approx(-np.exp(-2), rel=1e-5)

    for file in sorted(tmp_path.iterdir())[::2]:
        file.write_bytes(file.read_bytes()[:-1])
    assert outcome(started(tmp_path, "gradient(3)"))[1] == [slope]
    assert outcome(started(tmp_path, "gradient(3)")) == [{"compiled": 0, "traced": 0}, [slope]]


# Keys


def test_models_and_methods_that_differ_do_not_share_a_program(folder):
    def finals(**options):
        models = (lambda t, y, k: k * y * y, lambda t, y, k: k * y / (1 + t))
        return [rka.solve(f, (0, 1), 1.0, -1.0, dt=1.0, **options).y_final for f in models]

    halfway = rka.Tableau([[0.5]], [0, 1], name="same")
    at_the_end = rka.Tableau([[1.0]], [0.5, 0.5], name="same")
    assert_close(np.array(finals(method=halfway)), np.array([0.75, 2 / 3]), 1e-14)
    assert_close(np.array(finals(method=at_the_end)), np.array([0.5, 0.5]), 1e-14)
    assert sum(b'"layout"' in file.read_bytes() for file in folder.iterdir()) == 4


def test_a_fingerprint_tells_apart_what_only_looks_alike():
    values = (1, 1.0, True, "1", b"1", (1,), [1], ((1,),), (1, 1), np.int64(1), np.ones(1))
    assert len({fingerprint(value) for value in values} - {None}) == len(values)


def test_code_of_the_users_has_no_fingerprint():
    ours = find_controller("pi")

    @dataclass(frozen=True)
    class Mine(type(ours)):
        pass

    assert fingerprint((1, ours)) is not None
    for value in (Mine.__new__(Mine), lambda: 0, object(), np.array([None])):
        assert fingerprint((1, value)) is None


def test_a_program_that_reports_progress_is_not_kept(folder, capsys):
    rka.solve(lambda t, y: -(y**3) * t, (0, 1), [1.0], progress=True, engine="native")
    entries = [file.read_bytes() for file in folder.iterdir()]
    assert entries
    assert not any(b'"layout"' in entry for entry in entries)


# Entries


def test_an_entry_comes_back_as_it_was_written(folder):
    assert disk.read("key") is None
    disk.write("key", ENTRY)
    assert disk.read("key") == ENTRY
    assert disk.read("other") is None


@pytest.mark.parametrize("damage", [lambda x: x[:-1], lambda x: b"", lambda x: x[:-1] + b"?"])
def test_a_damaged_entry_is_ignored(folder, damage):
    disk.write("key", ENTRY)
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert disk.read("key") is None


@pytest.mark.parametrize(
    ("owner", "name", "other"),
    [
        (disk, "source_digest", lambda package: "other source"),
        (disk, "_versions", lambda: ("other versions",)),
        (host, "processor", lambda: host.Processor("another", "processor", "")),
    ],
)
def test_an_entry_from_elsewhere_is_ignored_under_any_name(folder, monkeypatch, owner, name, other):
    disk.write("key", ENTRY)
    (foreign,) = folder.iterdir()
    monkeypatch.setattr(owner, name, other)
    assert disk.read("key") is None
    disk.write("key", ENTRY)
    (own,) = set(folder.iterdir()) - {foreign}
    foreign.replace(own)
    assert disk.read("key") is None


def test_nothing_is_kept_once_the_source_has_changed(monkeypatch):
    monkeypatch.setattr(rka, "_IMPORTED_AT", 0.0)
    assert disk.source_digest.__wrapped__("rkadjoint") is None


@on_posix
@pytest.mark.parametrize("mode", [0o720, 0o702, 0o1777])
@pytest.mark.parametrize("opened", ["folder", "file"])
def test_nothing_is_loaded_that_another_user_could_write(folder, opened, mode):
    disk.write("key", ENTRY)
    (file,) = folder.iterdir()
    assert (folder.stat().st_mode | file.stat().st_mode) & 0o077 == 0
    (folder if opened == "folder" else file).chmod(mode)
    assert disk.read("key") is None


@on_posix
def test_the_folder_of_another_user_is_neither_read_nor_written(folder, monkeypatch):
    disk.write("key", ENTRY)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert disk.read("key") is None
    disk.write("other", ENTRY)
    assert len(list(folder.iterdir())) == 1


def test_a_folder_that_is_full_or_cannot_be_made_costs_only_time(folder, monkeypatch):
    def full(*paths):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert rka.solve(lambda t, y: t * t + 0 * y, (0, 3), 0.0).y_final == pytest.approx(9)
    assert not list(folder.iterdir())
    (folder / "file").touch()
    monkeypatch.setenv(disk.VARIABLE, str(folder / "file" / "cache"))
    assert rka.solve(lambda t, y: t * t * t + 0 * y, (0, 2), 0.0).y_final == pytest.approx(4)


def test_the_size_is_bounded_and_what_was_used_last_stays(folder, monkeypatch):
    monkeypatch.setattr(policy, "DISK_BYTES", 16_000)
    disk.write("used", ENTRY)
    (folder / "notes.txt").write_bytes(bytes(50_000))
    for k in range(60):
        for file in folder.iterdir():
            os.utime(file, (0, file.stat().st_mtime - 1))
        assert disk.read("used") == ENTRY
        disk.write(str(k), DiskEntry(None, [bytes(800)]))
        assert sum(file.stat().st_size for file in folder.glob("*.rkadjoint")) <= 16_000
    disk.write("too large", DiskEntry(None, [bytes(1000)]))
    kept = [disk.read(key) is not None for key in ("0", "45", "59", "too large")]
    assert kept == [False, True, True, False]
    assert (folder / "notes.txt").exists()


def test_the_variable_chooses_the_folder_or_turns_the_cache_off(folder, monkeypatch):
    monkeypatch.setattr(disk, "user_cache_path", lambda name, appauthor: folder / name)
    monkeypatch.setenv(disk.VARIABLE, "")
    disk.write("key", ENTRY)
    assert not folder.exists()
    monkeypatch.delenv(disk.VARIABLE)
    disk.write("key", ENTRY)
    assert len(list((folder / "rkadjoint").iterdir())) == 1
