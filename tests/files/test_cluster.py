"""`batch --cluster` against a real scheduler and real workers, on loopback."""

import csv
import os
import socket
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest
import soundfile
from audio_helpers import COMMAND
from click.testing import CliRunner

from echocfb import EchoCfbError
from echocfb.cli.main import main
from echocfb.files.batch.cluster import Cluster
from echocfb.study.evaluation.scenes import make_scene
from tools.servers.local_cluster import local_cluster

if not os.environ.get("CI"):
    pytest.importorskip("distributed")

SCENE = make_scene(21, sample_rate=8000, seconds=6)
WAIT_S = 180


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(1) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def pairs(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(os.path.abspath, sys.path)))
    monkeypatch.chdir(tmp_path)
    os.mkdir("in")
    for name in "abc":
        soundfile.write(f"in/{name}_mic.wav", SCENE.mic, 8000)
        soundfile.write(f"in/{name}_ref.wav", SCENE.reference, 8000)


def batch(*arguments):
    return CliRunner().invoke(main, ["batch", "in", "-o", "out", *arguments], catch_exceptions=False)


def statuses():
    with open("out/summary.csv", newline="") as file:
        return [row["status"] for row in csv.DictReader(file)]


def wait_until(condition):
    deadline_s = time.monotonic() + WAIT_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)


def start_stalled_batch(cluster):
    """A run whose first job has begun its output and then waits, since its microphone is a pipe."""
    whole = Path("in/a_mic.wav").read_bytes()
    os.remove("in/a_mic.wav")
    os.mkfifo("in/a_mic.wav")
    pipe = os.open("in/a_mic.wav", os.O_RDWR)
    arguments = ["batch", "in", "-o", "out", "-j1", "--cluster", cluster.address]
    run = subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    os.set_blocking(pipe, False)
    unsent = whole[:-99]

    def has_begun():
        nonlocal unsent
        with suppress(BlockingIOError):
            unsent = unsent[os.write(pipe, unsent) :]
        assert run.poll() is None, run.stderr.read()
        return any(path.is_file() for path in Path("out").glob(".*.part"))

    wait_until(has_begun)
    os.remove("in/a_mic.wav")
    Path("in/a_mic.wav").write_bytes(whole)
    return run, pipe


def test_a_cluster_gives_what_one_machine_does_and_each_resumes_the_other(cluster):
    Path("in/b_ref.wav").write_text("not audio")
    soundfile.write("in/c_ref.wav", np.zeros(8000), 8000)
    local = batch("-j1")
    expected = {path.name: path.read_bytes() for path in Path("out").glob("[!.]*")}
    assert "0 cleaned, 2 already done, 1 failed" in batch("--cluster", cluster.address).stdout
    os.rename("out", "local")
    remote = batch("--cluster", cluster.address)
    assert (remote.exit_code, remote.stdout) == (1, local.stdout)
    assert {path.name: path.read_bytes() for path in Path("out").glob("[!.]*")} == expected
    assert "0 cleaned, 2 already done, 1 failed" in batch("-j1").stdout


def test_workers_that_cannot_see_the_files_fail_once(cluster):
    with (
        closing(Cluster(cluster.address)) as connection,
        pytest.raises(EchoCfbError, match=r"workers cannot see .*elsewhere"),
    ):
        list(connection.run_jobs(abs, [1, 2], [Path("elsewhere")], Path()))


def test_one_worker_without_the_folders_fails_no_job():
    # The same path leads into each process's own working folder, as it would to each machine's own disk.
    inputs, warnings = [Path("/proc/self/cwd/in/a_mic.wav")], []
    with local_cluster(1) as cluster, closing(Cluster(cluster.address, warn=warnings.append)) as connection:
        cluster.add_worker("--preload", f"import os; os.chdir({os.getcwd()!r})")
        wait_until(lambda: connection.thread_count() == 2)
        sizes = [size for _, size in connection.run_jobs(os.path.getsize, inputs * 30, inputs, Path())]
    assert sizes == [os.path.getsize("in/a_mic.wav")] * 30
    assert len(warnings) == 1 and "gets no jobs: it cannot see" in warnings[0]


def test_moving_a_finished_input_away_stops_nothing(cluster):
    first = Path("in/a_mic.wav").absolute()
    with closing(Cluster(cluster.address, job_limit=1)) as connection:
        results = connection.run_jobs(abs, [-1, -2, -3], [first], Path())
        assert next(results) == (-1, 1)
        first.unlink()
        assert list(results) == [(-2, 2), (-3, 3)]


def test_a_job_that_kills_its_workers_fails_alone_and_costs_two_of_them():
    def work(number):
        time.sleep(0.1)
        return os._exit(1) if number == 2 else -number

    with local_cluster(0) as cluster, closing(Cluster(cluster.address)) as connection:
        workers = [cluster.add_worker("--nthreads", "2") for _ in range(3)]
        wait_until(lambda: connection.thread_count() == 6)
        results = dict(connection.run_jobs(work, range(20), [], Path()))
        assert sum(worker.poll() is None for worker in workers) == 1
    assert "two workers died" in str(results.pop(2))
    assert results == {number: -number for number in range(20) if number != 2}
    assert os.listdir() == ["in"]


def test_a_worker_killed_in_mid_job_loses_nothing_and_leaves_nothing(cluster):
    run, pipe = start_stalled_batch(cluster)
    cluster.processes[-1].kill()
    os.close(pipe)
    assert not os.path.exists("out/a_cancelled.wav")
    cluster.add_worker()
    output, errors = run.communicate(timeout=WAIT_S)
    assert run.returncode == 0 and "3 cleaned" in output, errors
    results = [f"{name}_cancelled.wav" for name in "abc"]
    assert sorted(os.listdir("out")) == [
        ".echocfb-batch.jsonl",
        ".echocfb-written.jsonl",
        *results,
        "summary.csv",
    ]
    assert len({Path("out", name).read_bytes() for name in results}) == 1
    assert SCENE.erle_db(soundfile.read("out/a_cancelled.wav")[0], 3) > 15


def test_a_lost_scheduler_ends_the_run_so_that_it_can_be_resumed(monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")
    with local_cluster(1) as cluster:
        run, pipe = start_stalled_batch(cluster)
        cluster.processes[0].kill()
        errors = run.communicate(timeout=WAIT_S)[1]
    os.close(pipe)
    assert run.returncode == 1 and "lost the Dask scheduler" in errors and "Traceback" not in errors
    assert statuses() == ["pending"] * 3 and not list(Path("out").glob(".*.part"))
    assert "3 cleaned" in batch("-j1").stdout


def test_an_address_with_no_scheduler_is_one_line():
    import dask

    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        result = batch("--cluster", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert result.exit_code == 1 and result.stderr.count("\n") == 1 and "cannot reach" in result.stderr


def test_without_dask_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "echocfb[cluster]" in batch("--cluster", "tcp://127.0.0.1:8786").stderr
