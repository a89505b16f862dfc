"""The store of solves, apart from any fit."""

import shutil
import signal
import sqlite3
import subprocess
import sys
from collections import namedtuple
from concurrent.futures import CancelledError
from contextlib import closing, nullcontext
from contextvars import copy_context

import numpy as np
import pandas as pd
import pytest

import numpyro_mismc as mismc
from numpyro_mismc.solvers.memory import Memory, Source
from numpyro_mismc.solvers.packing import packing
from numpyro_mismc.solvers.processes import is_halted
from numpyro_mismc.solvers.store import Kind, Solve, Store, levels_text
from tests.support import STORED

WRITER = """
import sys, numpy as np, numpyro_mismc as mismc
from numpyro_mismc.solvers.calls import Call
from numpyro_mismc.solvers.packing import packing

def solver(x, level):
    print(int(x), flush=True)  # so all before this one have finished
    return np.full(2000, x)

box = mismc.black_box(solver, 2000, store=sys.argv[1])
call = Call(box, (int(sys.argv[2]),), packing(()), packing(2000))
call.forward(np.arange(1e5))
"""


def solver(p, level):
    if p["x"][0] < 0:
        raise ValueError("x'); DROP TABLE solves; --\n=1+1")
    return {"y": p["x"] * level["mesh"]}


def check_contents(path):
    table = mismc.read_solves(path)
    assert table["levels"].tolist() == [{"mesh": 2}, {"mesh": 3}]
    assert table["inputs"][0]["x"].tolist() == [1.0, 2.0]
    assert table["outputs"][0]["y"].tolist() == [2.0, 4.0]
    assert np.isnan(table["outputs"][1]["y"]).all()
    assert table["failure"].tolist() == ["", "ValueError: x'); DROP TABLE solves; --\n=1+1"]
    assert (table["seconds"] > 0).all()
    return table


def test_every_solve_is_kept_and_can_be_copied_to_another_store(tmp_path):
    box = mismc.black_box(solver, {"y": 2}, store=(path := tmp_path / "new" / "ü solves?.db"))
    for sign, mesh in ((1, 2), (1, 2), (-1, 3)):
        box({"x": sign * np.array([1.0, 2.0])}, {"mesh": np.int64(mesh)})["y"].block_until_ready()
    assert mismc.add_solves(tmp_path / "copy", check_contents(path)) == 2
    assert mismc.add_solves(tmp_path / "copy", check_contents(tmp_path / "copy")[:1]) == 0


def test_a_store_of_format_1_opens(tmp_path):
    check_contents(shutil.copy(STORED / "solves-1.db", tmp_path))


def test_levels_have_one_spelling():
    assert len({levels_text(own) for own in [(1, 2), ([1.0, 2],), (np.array([1, 2]),)]}) == 1
    assert levels_text((object(),)) is None
    assert len({levels_text((namedtuple(name, "value")(0),)) for name in ("Head", "Flux")}) == 2
    with pytest.raises(mismc.MISMCError, match="arguments after the first must be"):
        mismc.black_box(solver, 2, store="unused")(0.0, object())


@pytest.mark.parametrize(
    ("solves", "message"),
    [
        ({"inputs": [1.0]}, "needs the columns"),
        ({"inputs": [1.0], "outputs": [1.0], "level": [0]}, "has .*'level'"),
        ({"inputs": [1.0, np.nan], "outputs": [1.0, 1.0]}, "Row 1.*finite"),
        ({"inputs": [1.0, 2.0], "outputs": [1.0, "n/a"]}, "Row 1.*n/a"),
        ({"inputs": [1.0], "outputs": [1.0], "levels": [np.nan]}, "Row 0.*`levels`"),
        (3, "must be a DataFrame"),
    ],
)
def test_bad_rows_are_refused_and_none_is_added(solves, message, tmp_path):
    with pytest.raises(mismc.MISMCError, match=message):
        mismc.add_solves(tmp_path / "store", solves)
    with pytest.raises(mismc.MISMCError, match="no store of solves"):
        mismc.read_solves(tmp_path / "store")


def test_other_files_and_later_formats_are_refused_and_left_alone(tmp_path):
    (text := tmp_path / "notes").write_text("Field notes. " * 100)
    later = shutil.copy(STORED / "solves-1.db", tmp_path / "later")
    for path, line in (
        (later, "PRAGMA user_version = 2"),
        (tmp_path / "other", "CREATE TABLE t (a)"),
    ):
        with closing(sqlite3.connect(path)) as file:
            file.execute(line)
    for path, message in (
        (text, "not a database"),
        (later, "Upgrade"),
        (tmp_path / "other", "other"),
    ):
        before = path.read_bytes()
        with pytest.raises(mismc.MISMCError, match=message):
            mismc.add_solves(path, {"inputs": [1.0], "outputs": [1.0]})
        assert path.read_bytes() == before


@pytest.mark.parametrize(("change", "noticed"), [(1e-6, False), (1e-3, True)])
def test_a_change_is_judged_by_the_outputs_spread_and_not_only_their_size(
    change, noticed, tmp_path
):
    days = 2945.0 + 0.01 * np.arange(8.0)
    mismc.add_solves(path := tmp_path / "store", {"inputs": np.arange(8.0), "outputs": days})
    source, x = Source(0, Kind("[]", packing(()), packing(())), path), np.zeros(1)
    with closing(Memory()) as memory:
        memory.add(source, 2 * [Solve(source.kind, x - 1, days[:1], 0.0)])  # which shows nothing
        assert not memory.believed
        with pytest.raises(mismc.MISMCError, match="changed") if noticed else nullcontext():
            memory.add(source, [Solve(source.kind, x, days[:1] + change, 0.0)])
        assert bool(memory.believed) != noticed
        assert memory.find(source, x + 1) is None


@pytest.mark.slow
def test_two_writers_that_are_killed_lose_no_finished_solve(tmp_path):
    command = [sys.executable, "-c", WRITER, str(path := tmp_path / "store")]
    writers = [subprocess.Popen([*command, k], stdout=subprocess.PIPE, text=True) for k in "01"]
    for writer in writers:
        for _ in range(100):
            writer.stdout.readline()
    for writer in writers:
        writer.send_signal(signal.SIGKILL)
    begun = [int(["99", *writer.communicate()[0].split()][-1]) for writer in writers]
    table = mismc.read_solves(path)
    for level, finished in enumerate(begun):
        own = table[table["levels"] == level]
        assert own["inputs"].tolist()[:finished] == list(range(finished))
        assert (own["inputs"].to_numpy() == np.stack(own["outputs"]).T).all()


def test_a_csv_file_gives_back_every_digit_of_every_kind_of_solve(tmp_path, rng):
    runs = {
        "inputs": [{"k": rng.normal(size=(2, 600)), "nan": 0.1}, 1.5, [1e-300, 2.0]],
        "levels": [{"mesh": 2}, "fine", []],
        "outputs": [np.array([np.nan + 1j, 2 - 1j / 3]), np.nan, [np.inf, -0.1]],
    }
    mismc.add_solves(tmp_path / "one", runs)
    (table := mismc.read_solves(tmp_path / "one")).to_csv(tmp_path / "runs.csv")
    assert mismc.add_solves(tmp_path / "two", pd.read_csv(tmp_path / "runs.csv")) == 3
    np.testing.assert_equal(mismc.read_solves(tmp_path / "two").to_dict(), table.to_dict())
    assert (table["inputs"][0]["k"] == runs["inputs"][0]["k"]).all()


def test_scalars_stand_for_arrays_of_one_number(tmp_path):
    mismc.add_solves(tmp_path / "store", {"inputs": [1.0, 2.0], "outputs": [3.0, 4.0]})
    with closing(Store(tmp_path / "store")) as store:
        outputs = store.worked(Kind("[]", packing(1), packing(1)), 9)[1]
    assert sorted(outputs[:, 0]) == [3.0, 4.0]


def test_rows_that_conflict_are_named(tmp_path):
    with pytest.raises(mismc.MISMCError, match=r"Row 2 .* of row 0, but other outputs"):
        mismc.add_solves(tmp_path / "store", {"inputs": [1, 2, 1], "outputs": [3, 4, 5]})
    assert mismc.add_solves(tmp_path / "store", {"inputs": [1, 1], "outputs": [3, 3]}) == 1
    with pytest.raises(mismc.MISMCError, match=r"Row 0 .* that the store holds"):
        mismc.add_solves(tmp_path / "store", {"inputs": [1], "outputs": [5]})


def test_a_fit_that_has_stopped_does_not_wait_for_a_reader(tmp_path):
    with (
        closing(Store(path := tmp_path / "store")) as store,
        closing(sqlite3.connect(path)) as other,
    ):
        other.execute("BEGIN")
        other.execute("SELECT * FROM solves").fetchall()
        context = copy_context()
        context.run(is_halted.set, lambda: True)
        with pytest.raises(CancelledError):
            context.run(store.add, [])


@pytest.mark.parametrize("mended", [False, True])
def test_a_killed_fits_failures_are_replayed_only_while_the_first_fails_again(mended, tmp_path):
    kind, failing = Kind("[]", packing(()), packing(())), [1, 2, 5]

    def solve(x, fails):
        return Solve(
            kind, np.array([1.0 * x]), np.array([np.nan if fails else x]), 0.1, "no" * fails
        )

    with closing(Store(tmp_path / "store")) as store:
        store.begin("fit")
        store.add(solve(x, x in failing) for x in range(6))
    with closing(Store(tmp_path / "store")) as store:
        store.begin("fit")
        again = []
        for x in range(6):
            if store.replayed(kind, np.array([1.0 * x])) is None:
                again.append(x)
                store.add([solve(x, x in failing and not mended)])
    assert again == ([1, 2, 4, 5] if mended else [1, 4, 5])
