"""Work that is spread over the cores gives what one process would, and leaves nothing behind."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
import time
import warnings
from pathlib import Path

import psutil
import pytest

import lisactl
from lisactl.support import parallel


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    monkeypatch.setenv("LISACTL_CORES", "2")


def script(text, *launcher):
    """In a fresh process. It has no main guard, as users' scripts have none."""
    Path("script.py").write_text(textwrap.dedent(text))
    return subprocess.Popen(
        [*launcher, sys.executable, "script.py"], stdout=subprocess.PIPE, text=True
    )


def test_threads_keep_the_order_and_run_only_a_little_ahead():
    started = []
    results = parallel.parallel_map(
        lambda item: started.append(item) or item**2, range(100), threads=True
    )
    assert next(results) == 0
    time.sleep(0.1)
    assert len(started) <= 4
    assert list(results) == [item**2 for item in range(1, 100)]


def test_threads_raise_the_first_error_in_order_and_leave_none_running():
    finished = []

    def fail(delay):
        time.sleep(delay)
        finished.append(delay)
        raise ValueError(delay)

    with pytest.raises(ValueError, match=r"0\.1"):
        list(parallel.parallel_map(fail, [0.1, 0.0, 0.3], threads=True))
    assert len(finished) == 3


def test_a_containers_quota_limits_the_cores(monkeypatch):
    monkeypatch.delenv("LISACTL_CORES")
    monkeypatch.setattr("joblib.externals.loky.backend.context._cpu_count_cgroup", lambda _: 1)
    assert parallel.usable_cores() == 1


@pytest.mark.parametrize("value", ["0", "two", "-1", "1.5"])
def test_a_bad_number_of_cores_is_refused(monkeypatch, value):
    monkeypatch.setenv("LISACTL_CORES", value)
    with pytest.raises(lisactl.LisactlError, match="LISACTL_CORES must be a whole number"):
        parallel.usable_cores()


def test_a_search_in_processes_is_the_search_in_one():
    done = script("""
        import os, psutil, lisactl, lisactl.support.parallel as parallel
        parallel._BREAK_EVEN_SECONDS = 0
        design = lisactl.load_design("realistic").override({"uncertainty": None})
        design = design.override({"uncertainty.extra_delay": [0, 2]})
        found = []
        for os.environ["LISACTL_CORES"] in "12":
            found.append(lisactl.robustness(design, 6).check.to_dict())
            print(len(psutil.Process().children()) >= 2)
        print(found[0] == found[1], bool(found[0]["unstable_cases"]))
    """)
    assert done.communicate()[0].split() == ["False", "True", "True", "True"]


def test_a_worker_starts_processes_of_its_own_only_where_cores_are_many():
    done = script("""
        import os, lisactl.support.parallel as parallel
        def spreads(_):
            return os.getpid() not in list(parallel.parallel_map(lambda _: os.getpid(), range(2)))
        def with_cores(count):
            os.environ["LISACTL_CORES"] = count
            return spreads(None)
        print(*parallel.parallel_map(with_cores, "24"))
    """)
    assert done.communicate()[0].split() == ["False", "True"]


def test_a_report_keeps_the_users_plot_style_and_never_loads_pyplot():
    done = script("""
        import datetime, os, sys, types, matplotlib, numpy, lisactl, lisactl.report.page
        now = datetime.datetime.now()  # a report states the minute in which it was made
        lisactl.report.page.datetime = types.SimpleNamespace(now=lambda zone: now)
        unstable = lisactl.load_design().override({"loops.x1.gain": 100})  # its report is short
        colours = matplotlib.colormaps["viridis"](numpy.linspace(0, 1, 10))
        style = {"lines.linewidth": 5, "axes.prop_cycle": matplotlib.cycler(color=colours)}
        pages = []
        with matplotlib.rc_context(style):
            for os.environ["LISACTL_CORES"] in "12":
                pages.append(lisactl.write_report(unstable).read_text())
        plain = lisactl.write_report(unstable).read_text()
        print(pages[0] == pages[1], pages[1] != plain, "matplotlib.pyplot" in sys.modules)
    """)
    assert done.communicate()[0].split() == ["True", "True", "False"]


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="a window needs xvfb-run")
def test_a_window_outlives_a_report():
    pytest.importorskip("tkinter")
    done = script(
        """
        import matplotlib, lisactl
        matplotlib.use("TkAgg")
        from matplotlib import pyplot
        pyplot.plot([0, 1])
        pyplot.pause(0.1)
        lisactl.write_report(lisactl.load_design().override({"loops.x1.gain": 100}))
        pyplot.plot([1, 0])
        pyplot.pause(0.1)
        print(pyplot.get_fignums())
        """,
        "xvfb-run",
        "-a",
    )
    assert done.communicate(timeout=300)[0].split() == ["[1]"]


def test_a_workers_warning_error_and_death_reach_the_caller(monkeypatch):
    monkeypatch.setattr(parallel, "_process_count", lambda: 2)
    with pytest.warns(UserWarning) as caught:
        list(parallel.parallel_map(warnings.warn, ["first", "second"]))
    assert [str(each.message) for each in caught] == ["first", "second"]
    with pytest.raises(lisactl.DesignError, match="No design 'nowhere'"):
        list(parallel.parallel_map(lisactl.load_design, ["baseline", "nowhere"]))
    with pytest.raises(lisactl.LisactlError, match="ended early"):
        list(parallel.parallel_map(os._exit, [1, 1]))


def test_a_worker_that_has_grown_is_replaced_without_a_warning():
    done = script(
        """
        import sys, time, warnings
        from lisactl.support.parallel import parallel_map

        def grow(item):
            if item == 2:
                sys.held = b"x" * 400_000_000
            time.sleep(0.4)
            return item

        with warnings.catch_warnings(record=True) as caught:
            print(sum(parallel_map(grow, range(16))), len(caught))
        """
    )
    assert done.communicate(timeout=300)[0].split() == ["120", "0"]


@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_workers_end_with_a_parent_that_is_stopped(stop):
    parent = script("""
        import signal, time, lisactl.support.parallel as parallel
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        for _ in parallel.parallel_map(time.sleep, [0] + 9 * [600]):
            print(flush=True)
    """)
    parent.stdout.readline()
    workers = psutil.Process(parent.pid).children()
    parent.send_signal(signal.Signals[stop])
    parent.communicate(timeout=120)  # it ends once the workers have closed the pipe too

    def lives(worker):
        try:
            return worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    for _ in range(300):
        if any(map(lives, workers)):
            time.sleep(0.1)
    assert len(workers) >= 2 and not any(map(lives, workers))
