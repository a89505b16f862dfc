"""Solves in processes that hang or die: a function with a `timeout`, and an external program."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import pytest

import numpyro_mismc as mismc
from numpyro_mismc.solvers.calls import Call
from numpyro_mismc.solvers.isolation import ONE_THREAD
from numpyro_mismc.solvers.ledger import Ledger
from numpyro_mismc.solvers.packing import packing
from numpyro_mismc.solvers.processes import REAPER
from tests.fits.decay import decay_model, decay_truth, means
from tests.support import assert_matches, fit

# It doubles its input, or else does what the template's file `mood` says, that many times.
PROGRAM = """
import os, pathlib, subprocess, sys, time
mood, times, tally = pathlib.Path("mood").read_text().split(maxsplit=2)
with open(tally, "a") as file:
    print(os.getpid(), file=file)
if len(open(tally).readlines()) <= int(times):
    print("diverged at cell 7", flush=True)
    if mood == "hang":
        child = subprocess.Popen(["sleep", "600"], start_new_session=True)
        pathlib.Path(tally + ".child").write_text(str(child.pid))
        time.sleep(600)
    os.kill(os.getpid(), 9) if mood == "crash" else sys.exit({"fail": 3, "nothing": 0}[mood])
pathlib.Path("out").write_text(repr(2 * float(pathlib.Path("in").read_text()) + len(sys.argv) - 1))
"""
PYTHON = [sys.executable, "-IS"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    before = set(psutil.Process().children(recursive=True))
    yield folder
    assert set(psutil.Process().children(recursive=True)) <= before


def solved(box, *points):
    """The outputs, the calls that they took, and the last failure."""
    (call := Call(box, (), packing(()), packing(()))).join(ledger := Ledger(), {})
    try:
        return (
            call.forward(np.array(points))[:, 0].tolist(),
            ledger.counts.total(),
            call.last_failure,
        )
    finally:
        ledger.close()


def has_ended(pid):
    for _ in range(600):
        try:
            if psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


def program(folder, mood="fail", times=0, arguments=(), **options):
    (template := folder / "my model; $HOME").mkdir(exist_ok=True)
    (template / "mood").write_text(f"{mood} {times} {folder / 'tally'}")
    (template / "out").write_text("-1.0")  # from an earlier run by hand
    (template / "program.py").write_text(PROGRAM)
    files = {
        "write": lambda folder, x: (folder / "in").write_text(str(x)),
        "read": lambda folder: float((folder / "out").read_text()),
        "outputs": "out",
        "template": template,
    }
    return mismc.external_program([*PYTHON, "program.py", *arguments], (), **files | options)


def test_a_program_runs_in_a_folder_that_is_removed_and_no_shell_reads_its_command(
    tmp_path, scratch
):
    assert solved(program(tmp_path, arguments=["a b; *"]), 1.0, 2.0, 1.0) == (
        [3.0, 5.0, 3.0],
        2,
        "",
    )
    assert not any(scratch.iterdir())


@pytest.mark.parametrize("mood", ["hang", "crash", "fail"])
def test_a_program_that_fails_once_is_run_again(mood, tmp_path, scratch):
    assert solved(program(tmp_path, mood, 1, timeout=2), 1.0) == ([2.0], 2, "")
    assert not any(scratch.iterdir())
    assert mood != "hang" or has_ended((tmp_path / "tally.child").read_text())


@pytest.mark.parametrize(
    ("mood", "runs", "message"),
    [("crash", 2, "signal 9"), ("fail", 2, "status 3"), ("nothing", 1, "did not write 'out'")],
)
def test_a_failed_solves_folder_is_kept_and_named_and_stale_output_is_not_read(
    mood, runs, message, tmp_path, scratch
):
    (value,), calls, failure = solved(program(tmp_path, mood, 2), 1.0)
    (kept,) = scratch.iterdir()
    assert np.isnan(value) and calls == runs
    assert all(own in failure for own in (message, str(kept), "diverged at cell 7"))
    assert (kept / "in").read_text() == "1.0"


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("mf6 -s", {}, "list of strings"),
        (["no-such-simulator"], {}, "'no-such-simulator' was not found"),
        (PYTHON, {"outputs": "../out"}, "inside a solve's folder"),
        (PYTHON, {"outputs": []}, "inside a solve's folder"),
        (PYTHON, {"template": "no-such-folder"}, "must be a folder"),
        (PYTHON, {"template": ".", "folder": "runs"}, "inside `template`"),
        (PYTHON, {"read": None}, "needs functions"),
    ],
)
def test_bad_programs_are_refused(command, options, message):
    with pytest.raises(mismc.MISMCError, match=message):
        mismc.external_program(
            command, (), **{"write": abs, "read": abs, "outputs": "out"} | options
        )


def moody(tally, mood, times):
    """Defined in a function, as in a notebook, so that it must travel by value."""

    @cache
    def mesh():
        return os.getpid()

    def solver(x):
        with open(tally, "a") as file:
            print(mesh(), file=file)
        tempfile.mkdtemp()
        if len(tally.read_text().split()) <= times:
            {"hang": lambda: time.sleep(600), "crash": os.abort, "raise": lambda: 1 / 0}[mood]()
        return 2 * x

    return solver


@pytest.mark.parametrize(
    ("mood", "times", "first", "calls", "failure"),
    [
        ("hang", 1, 2.0, 3, ""),
        ("crash", 1, 2.0, 3, ""),
        ("crash", 2, np.nan, 3, "Died: its process was killed by signal 6 (Aborted)"),
        ("raise", 1, np.nan, 2, "ZeroDivisionError: division by zero"),
    ],
)
def test_a_function_with_a_timeout(mood, times, first, calls, failure, tmp_path, scratch):
    box = mismc.black_box(moody(tmp_path / "tally", mood, times), (), timeout=1.5)
    np.testing.assert_equal(solved(box, 1.0, 2.0), ([first, 4.0], calls, failure))
    assert len(set((tmp_path / "tally").read_text().split())) == 1 + times * (mood != "raise")
    assert not any(scratch.iterdir())


def test_a_process_from_an_earlier_call_is_not_used_once_the_function_has_changed():
    gain = [1.0]
    box = mismc.black_box(lambda x: gain[0] * x, (), timeout=9)
    assert box(2.0) == 2
    gain[0] = 5.0
    assert solved(box, 2.0)[0] == [10.0]


def test_a_relative_command_is_looked_for_outside_the_template_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    (script := Path("run.sh")).write_text("#!/bin/sh\necho 7 > out")
    script.chmod(0o700)
    files = {"write": lambda *_: None, "read": lambda at: np.loadtxt(at / "out"), "outputs": "out"}
    box = mismc.external_program([script], (), template=lambda: tmp_path / "empty", **files)
    assert solved(box, 1.0)[0] == [7.0]


def test_a_function_that_cannot_travel_is_refused():
    with open(os.devnull, "w") as file, pytest.raises(mismc.MISMCError, match="cannot be sent"):
        solved(mismc.black_box(lambda x: file.write("x"), (), timeout=9), 1.0)


@pytest.mark.parametrize("whole_job", [False, True])
def test_a_killed_fit_leaves_no_solve_running(whole_job, tmp_path, scratch):
    code = "from tests.solvers.test_processes import *\n"
    code += "solved(program(Path(sys.argv[1]), 'hang', 9), 1.0)"
    settings = {**os.environ, "TMPDIR": str(scratch)}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], env=settings) as driver:
        while not (tmp_path / "tally.child").exists() and driver.poll() is None:
            time.sleep(0.05)
        helpers = psutil.Process(driver.pid).children()
        driver.send_signal(signal.SIGTERM if whole_job else signal.SIGKILL)
        for reaper in helpers[:whole_job]:
            reaper.terminate()
    assert has_ended((tmp_path / "tally.child").read_text())  # which had left the group
    assert len(helpers) == 2 and all(has_ended(own.pid) for own in helpers)
    assert not list(scratch.glob("mismc-*"))


def test_a_fit_through_a_program_that_crashes_now_and_then(tmp_path, scratch):
    (tmp_path / "template").mkdir()
    (tmp_path / "template" / "decay.py").write_text(
        "import math, os, sys\n"
        "a, b, marker = open('in').read().split(maxsplit=2)\n"
        "if hash(float(a)) % 10 == 0 and not os.path.exists(marker + a):\n"
        "    open(marker + a, 'w'), os.abort()\n"
        "rate = math.exp(float(b)) / 2\n"
        "u = (math.exp(float(a) - rate * (0.3 + 0.54 * k)) for k in range(6))\n"
        "print(*u, file=open('out', 'w'))"
    )
    box = mismc.external_program(
        [*PYTHON, "decay.py"],
        {"u": 6},
        write=lambda folder, p: (folder / "in").write_text(f"{p['a']} {p['b']} {tmp_path}/crash"),
        read=lambda folder: {"u": np.loadtxt(folder / "out")},
        outputs=["ou?"],
        template=tmp_path / "template",
    )
    result = fit(decay_model, lambda x, _: box({"a": x[0], "b": x[1]})["u"], 0)
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))
    assert any(tmp_path.glob("crash*")) and not any(scratch.iterdir())


def shell(folder, script, **options):
    """A program in the template, whose output is the file `out`."""
    (template := folder / "template").mkdir(exist_ok=True)
    (template / "run").write_text(f"#!/bin/sh\n{script}")
    (template / "run").chmod(0o700)
    files = {"write": lambda *_: None, "read": lambda at: np.loadtxt(at / "out"), "outputs": "out"}
    return mismc.external_program(["./run"], (), template=template, **files | options)


def test_a_program_that_is_copied_on_many_threads_at_once_is_never_busy(tmp_path):
    program = shell(tmp_path, "echo 1 > out").function
    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(program, range(400))) == 400
    REAPER.rest()


def test_a_link_to_a_compiled_program_stays_a_link(tmp_path):
    box = shell(tmp_path, "test -L tool && test ! -L data && echo 1 > out")
    (tmp_path / "template" / "tool").symlink_to(shutil.which("true"))
    (tmp_path / "template" / "data").symlink_to(__file__)
    assert solved(box, 1.0)[0] == [1.0]


def test_a_program_sees_its_own_folder_and_the_users_threads(tmp_path, monkeypatch):
    for name in ONE_THREAD:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("MKL_NUM_THREADS", "3")
    code = "import os; e = os.environ; print(int(os.path.samefile(e['PWD'], '.') and "
    code += "'OMP_NUM_THREADS' not in e and e['I_MPI_PIN'] == 'off'), file=open('out', 'w'))"
    files = {"write": lambda *_: None, "read": lambda at: np.loadtxt(at / "out"), "outputs": "out"}
    assert solved(mismc.external_program([*PYTHON, "-c", code], (), **files), 1.0)[0] == [1.0]


def test_a_program_that_is_late_may_clean_up_before_it_is_killed(tmp_path):
    script = f"trap 'sleep 0.2; echo >> {tmp_path}/cleaned; exit 1' TERM; sleep 600 & wait"
    assert "no answer in 0.5 s" in solved(shell(tmp_path, script, timeout=0.5), 1.0)[2]
    assert (tmp_path / "cleaned").read_text() == "\n\n"
