"""Real processes: local workers, and a scheduler with two workers, all on loopback."""

import contextlib
import json
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from helpers import python, wait_until, write_oem

import lisactl

POINTS = 120
VARY = ["--vary=loops.drag_free.bandwidth=0.02:0.3:12:log", "--vary=orbit.start=0:7 days:10"]
LOOPBACK = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]


@contextlib.contextmanager
def started(*arguments, **options):
    with subprocess.Popen(
        [sys.executable, "-m", *arguments], stdout=subprocess.DEVNULL, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def rows_in(name):
    journal = Path(f"{name}.journal.jsonl")
    return journal.read_bytes().count(b"\n") - 1 if journal.exists() else 0


@pytest.fixture(scope="module")
def sweeping(tmp_path_factory):
    """The command, and the table that it gives on one worker."""
    folder = tmp_path_factory.mktemp("one")
    command = ["lisactl", "sweep", "realistic", f"--orbit={write_oem(folder / 'orbit')}", *VARY]
    done = python("-m", *command, "--workers=1", "-o", folder / "one.csv")
    assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr
    assert (folder / "one.png").exists()
    return command, (folder / "one.csv").read_bytes(), folder / "orbit"


def test_two_local_workers_give_the_same_and_listen_on_loopback_only(sweeping):
    command, expected, _ = sweeping
    with started(*command, "--workers=2", "-o", "two.csv") as client:
        wait_until(lambda: rows_in("two") > 0)
        family = [psutil.Process(client.pid), *psutil.Process(client.pid).children(recursive=True)]
        listening = {
            c.laddr.ip
            for member in family
            for c in member.net_connections()
            if c.status == "LISTEN"
        }
        assert client.wait(200) == 0
    assert listening == {"127.0.0.1"}
    assert Path("two.csv").read_bytes() == expected


def test_a_cluster_gives_the_same_when_a_worker_and_the_client_are_killed(sweeping, tmp_path):
    command, expected, orbit = sweeping
    quiet = {"stderr": subprocess.DEVNULL}
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            started("dask", "scheduler", "--port=0", "--scheduler-file=s.json", *LOOPBACK, **quiet)
        )
        wait_until(lambda: Path("s.json").exists() and Path("s.json").read_text().endswith("}"))
        address = json.loads(Path("s.json").read_text())["address"]
        worker = [
            "dask",
            "worker",
            address,
            "--nthreads=1",
            "--no-nanny",
            f"--local-directory={tmp_path}",
            *LOOPBACK,
        ]
        workers = [stack.enter_context(started(*worker, **quiet)) for _ in range(2)]
        remote = [*command, f"--scheduler={address}", "-o", "far.csv"]

        with started(*remote) as client:
            wait_until(lambda: rows_in("far") == 0 and Path("far.csv").exists())
            hidden = orbit.rename(orbit.with_name("hidden"))  # the workers must not need the files
            try:
                wait_until(lambda: rows_in("far") >= 8)
                workers[0].kill()
                wait_until(lambda: rows_in("far") >= 48)
                client.kill()
            finally:
                hidden.rename(orbit)
        assert rows_in("far") < POINTS
        assert python("-m", *remote).returncode == 0
    assert rows_in("far") == POINTS
    assert Path("far.csv").read_bytes() == expected


def test_a_script_needs_no_main_guard():
    Path("script.py").write_text(
        "import lisactl\n"
        "def twice(design): return 2 * design.dfacs.delay\n"
        "print(lisactl.sweep(lisactl.load_design(), {'dfacs.delay': [0.1]}, twice)['value'][0])\n"
    )
    done = python("script.py")
    assert (done.stdout, done.stderr) == ("0.2\n", "")


def test_a_bad_address_is_an_error(baseline):
    with pytest.raises(lisactl.CampaignError, match="Cannot reach"):
        lisactl.sweep(baseline, {"dfacs.delay": [0]}, scheduler="nonsense://127.0.0.1:1")
