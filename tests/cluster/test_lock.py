"""Two jobs aimed at one output folder."""

import contextlib
import errno
import fcntl
import multiprocessing
import os
import socket
import time
from types import SimpleNamespace
from unittest import mock

import psutil
import pytest
from support.launch import finish, kill_all, start_python, wait_until

from hpcmap import InputError
from hpcmap.write.lock import lock_folder

WITHOUT_FLOCK = """
import errno, fcntl
def refuse(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = refuse
"""
# Holds the folder, with all files written but not yet published, until the file `go` exists.
SLOW_TO_FINISH = """
import os, time
from hpcmap.write.folder import OutputFolder
publish = OutputFolder.publish
def publish_late(*arguments, **keywords):
    open("waiting", "w").close()
    while not os.path.exists("go"):
        time.sleep(0.02)
    publish(*arguments, **keywords)
OutputFolder.publish = publish_late
"""
MAIN = "from hpcmap.cli.main import main; main()"


def refuse_locks(*_):
    raise OSError(524, "Unknown error 524")  # as Cray's DVS does


@pytest.fixture
def no_flock(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", refuse_locks)


@pytest.fixture(params=["flock", "no flock"])
def any_file_system(request):
    if request.param == "no flock":
        request.getfixturevalue("no_flock")


def in_child(function, *arguments):
    child = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    child.start()
    return child


def die_holding(folder, host=None):
    """Leave what a run leaves when it is killed."""

    def hold_and_die():
        if host:
            socket.gethostname = lambda: host
        with lock_folder(folder):
            os._exit(9)

    child = in_child(hold_and_die)
    child.join(60)
    assert child.exitcode == 9 and any(folder.iterdir())


def assert_free(folder):
    with lock_folder(folder):
        assert any(folder.iterdir())
    assert not any(folder.iterdir())


def assert_taken(folder, message):
    with pytest.raises(InputError, match=message) as refusal, lock_folder(folder):
        pass
    return str(refusal.value)


@pytest.mark.parametrize("prelude", ["", WITHOUT_FLOCK], ids=["flock", "no flock"])
def test_a_second_job_is_refused_and_the_first_is_unharmed(survey, tmp_path, prelude):
    out = tmp_path / "out"
    arguments = ["map", *survey.arguments(out), "--overwrite"]
    first = start_python("-c", prelude + SLOW_TO_FINISH + MAIN, *arguments, cwd=tmp_path)
    try:
        wait_until(lambda: (tmp_path / "waiting").exists() or first.poll() is not None)
        second = start_python("-c", prelude + MAIN, *arguments, "--spins", "none", ranks=2)
        assert f"in use by another run (process {first.pid} on" in finish(second, 2).stderr
        (tmp_path / "go").touch()
        finish(first)
    finally:
        kill_all(first)
    assert survey.check(out)["options"]["spins"] == [0, 1, 2]
    assert not list(out.glob(".lock*"))


def test_contenders_never_hold_the_folder_together(tmp_path, any_file_system):
    folder = tmp_path / "out"
    folder.mkdir()

    def contend():
        for _ in range(15):
            while True:
                try:
                    with lock_folder(folder):
                        (tmp_path / "inside").mkdir()  # fails if another is inside
                        time.sleep(0.002)
                        (tmp_path / "inside").rmdir()
                    break
                except InputError:
                    time.sleep(0.001)

    children = [in_child(contend) for _ in range(6)]
    for child in children:
        child.join(120)
        child.kill()
    assert [child.exitcode for child in children] == [0] * 6
    assert not any(folder.iterdir())


@pytest.mark.parametrize("number", [524, errno.ENOLCK, errno.ENOSYS, errno.EINVAL, errno.EIO])
def test_any_failure_of_flock_falls_back_on_a_claim(tmp_path, monkeypatch, number):
    monkeypatch.setattr(fcntl, "flock", mock.Mock(side_effect=OSError(number, "no")))
    assert_free(tmp_path)
    with lock_folder(tmp_path):
        assert_taken(tmp_path, f"process {os.getpid()}")


def test_a_node_with_locks_and_one_without_keep_each_other_out(tmp_path):
    without_locks = mock.patch("fcntl.flock", refuse_locks)
    with lock_folder(tmp_path):
        with without_locks:
            assert_taken(tmp_path, "in use")
        assert_taken(tmp_path, "in use")
    with contextlib.ExitStack() as stack:
        with without_locks:
            stack.enter_context(lock_folder(tmp_path))
        assert_taken(tmp_path, "in use")
    assert_free(tmp_path)


def test_with_locks_a_run_killed_on_another_node_does_not_keep_the_folder(tmp_path):
    die_holding(tmp_path, host="far-away")
    assert_free(tmp_path)


def test_a_killed_run_does_not_keep_the_folder(tmp_path, any_file_system):
    die_holding(tmp_path)
    assert_free(tmp_path)


def test_a_claim_from_another_node_stands_until_it_is_deleted(tmp_path, no_flock, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    die_holding(tmp_path, host="far-away.example")
    message = assert_taken(tmp_path, "on far-away.example")
    os.remove(message.partition("delete ")[2])
    assert_free(tmp_path)


def test_a_job_takes_over_from_its_earlier_life_but_not_from_its_other_steps(
    tmp_path, no_flock, monkeypatch
):
    monkeypatch.setenv("SLURM_JOB_ID", "12")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    die_holding(tmp_path, host="far-away")
    assert_taken(tmp_path, "SLURM job 12")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "2")
    assert_free(tmp_path)


@pytest.mark.parametrize("options", ["rw,localflock", "rw,vers=3,local_lock=all"])
def test_locks_that_other_nodes_cannot_see_are_not_trusted(tmp_path, monkeypatch, options):
    mounts = [("/", "rw"), (str(tmp_path.resolve()), options)]
    monkeypatch.setattr(
        psutil,
        "disk_partitions",
        lambda all: [SimpleNamespace(mountpoint=place, opts=opts) for place, opts in mounts],
    )
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    die_holding(tmp_path, host="far-away")
    assert_taken(tmp_path, "on far-away")
