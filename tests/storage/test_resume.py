"""A checkpointed fit resumes to the numbers of an unbroken one."""

import errno
import shutil
import signal
import subprocess
import sys

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc
from numpyro_mismc.references import sampler
from numpyro_mismc.storage import records
from tests.crashing_fit import OPTIONS
from tests.solvers.test_black_box import through
from tests.support import LINEAR, LINEAR_COARSE, STORED, Y, assert_matches, assert_same, fit, linear


def resume(folder, **changes):
    return fit(linear, Y, checkpoint=folder, **{**OPTIONS, **changes})


@pytest.fixture(scope="module")
def unbroken():
    return resume(None)


@pytest.fixture
def ran(monkeypatch):
    """The (term, batch) of everything that is computed."""
    seen, run = [], sampler._run

    def recording(problem, config, schedule, term, batch, *rest):
        seen.append((term, batch))
        return run(problem, config, schedule, term, batch, *rest)

    monkeypatch.setattr(sampler, "_run", recording)
    return seen


@pytest.mark.parametrize("moment", [3, 14, -19], ids=["in the pilot", "in a round", "in a write"])
def test_sigkill(moment, unbroken, tmp_path):
    command = [sys.executable, "-m", "tests.crashing_fit", str(tmp_path), str(moment)]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    assert (tmp_path / "plan.npz").exists() == (abs(moment) > 4)
    if moment < 0:
        assert next(tmp_path.glob("*.partial")).stat().st_size > 0
    assert_same(resume(tmp_path), unbroken)


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), mismc.MISMCError),
        (KeyboardInterrupt(), mismc.MISMCWarning),  # that comes with the answer of the probes
    ],
)
def test_a_full_disk_and_ctrl_c_keep_finished_work(
    fault, raised, unbroken, tmp_path, monkeypatch, ran
):
    savez = np.savez

    def failing(file, **arrays):
        if len(list(tmp_path.glob("batch-*.npz"))) == 5:
            raise fault
        savez(file, **arrays)

    with monkeypatch.context() as patch, pytest.raises(raised):
        patch.setattr(np, "savez", failing)
        resume(tmp_path)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("batch-*")}
    assert len(kept) == 5
    assert_same(resume(tmp_path), unbroken)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


@pytest.mark.parametrize("pattern", ["batch-*", "round-000-*", "plan.npz", "identity.npz"])
def test_a_damaged_file_is_named_and_redone(pattern, unbroken, tmp_path, ran):
    resume(tmp_path)
    path = min(tmp_path.glob(pattern))
    content = bytearray(path.read_bytes())
    content[300] ^= 1
    path.write_bytes(content)
    ran.clear()
    with pytest.warns(mismc.MISMCWarning, match=path.name):
        assert_same(resume(tmp_path), unbroken)
    if pattern != "plan.npz":
        assert len(ran) == (pattern == "batch-*")
    resume(tmp_path)  # silent, now that it is mended


@pytest.mark.parametrize(
    "method",
    ["rmismc", mismc.RMISMC(allocation="multinomial"), "mismc", mismc.UMIMC(coupled=True)],
    ids=str,
)
def test_a_tighter_tol_extends_the_run(method, tmp_path, ran):
    loose = resume(tmp_path, tol={"x": 4e-3}, method=method)
    ran.clear()
    assert_same(resume(tmp_path, tol={"x": 4e-3}, method=method), loose)
    assert not ran
    tight = resume(tmp_path, tol={"x": 1e-3}, method=method)
    added = tight["increments"]["islands"].sum() - loose["increments"]["islands"].sum()
    assert sum(batch.islands for _, batch in ran) == added > 0
    assert mismc.summary(tight)["mcse"]["x"] <= 1e-3
    assert_matches(tight, LINEAR, unlike=LINEAR_COARSE)


def test_a_checkpoint_stored_in_format_8_resumes_without_new_work(tmp_path, ran):
    folder = shutil.copytree(STORED / "checkpoint-8", tmp_path / "copy")
    assert_matches(fit(linear, Y, checkpoint=folder), LINEAR, unlike=LINEAR_COARSE)
    assert not ran


def test_another_fit_is_refused_and_nothing_is_lost(tmp_path):
    first = fit(linear, Y, checkpoint=tmp_path)
    for model, data, options, what in [
        (linear, Y + 1e-6, {}, "model or data"),
        (lambda y: mismc.at_level(linear, z=mismc.level("z") * 2)(y), Y, {}, "model or data"),
        (linear, Y, {"rng_key": 1}, "rng_key"),
        (linear, Y, {"method": "mismc"}, "method"),
    ]:
        with pytest.raises(mismc.MISMCError, match=f"different {what}"):
            fit(model, data, checkpoint=tmp_path, **options)
    assert_same(fit(linear, Y, checkpoint=tmp_path), first)


@pytest.mark.parametrize("hidden", [False, True], ids=["traced", "in a black box"])
def test_a_change_far_from_the_fixed_points_is_noticed(hidden, tmp_path):
    def model(limit):
        x = numpyro.sample("x", dist.Normal())
        above = mismc.black_box(lambda x: x > limit, ()) if hidden else lambda x: x > limit
        numpyro.deterministic("p", above(x))
        numpyro.sample("y", dist.Normal(x, 0.1), obs=6.0)

    fit(model, 5.9, checkpoint=tmp_path, tol=0.1)
    with pytest.raises(mismc.MISMCError, match="different model or data"):
        fit(model, 6.0, checkpoint=tmp_path, tol=0.1)


def test_two_fits_cannot_share_a_folder(tmp_path, monkeypatch):
    refusals, write = [], records.write

    def intruding(path, value):
        with pytest.raises(mismc.MISMCError, match="Another fit") as caught:
            fit(linear, Y, checkpoint=tmp_path)
        refusals.append(caught)
        monkeypatch.setattr(records, "write", write)
        write(path, value)

    monkeypatch.setattr(records, "write", intruding)
    fit(linear, Y, checkpoint=tmp_path)
    assert refusals


def test_a_solver_that_starts_from_its_last_answer_resumes(tmp_path):
    last = [0.0]

    def solver(x, level):
        while abs(change := (x - last[0]) / 2) > 1e-8:
            last[0] += change
        return last[0]

    model = through(mismc.black_box(solver, ()), finest=0)
    for _ in range(2):
        assert_matches(fit(model, Y, checkpoint=tmp_path), LINEAR, unlike=LINEAR_COARSE)
