"""The checkpoints of earlier releases. estimates.json holds what those releases made of them."""

import json
import shutil

import pytest

import numpyro_mismc as mismc
from numpyro_mismc import api
from numpyro_mismc.storage import records
from tests.fits.test_corrected_chains import stretched, stretched_truth
from tests.storage.test_walks import walk
from tests.support import LINEAR, LINEAR_COARSE, STORED, Y, assert_matches, fit, linear

TEMPERED = {"tol": 0.01, "kernel": "rwm", "method": mismc.RMISMC(reference="prior")}
CALLS = {
    "checkpoint-1": ((linear, Y), {}),
    "checkpoint-6": ((stretched,), {"tol": 0.05}),
    "checkpoint-6-walk": ((walk,), {"tol": 0.1}),
    "checkpoint-7-tempered": ((linear, Y), TEMPERED),
}
ESTIMATES = json.loads((STORED / "estimates.json").read_text())


def copy_of(name, tmp_path):
    return shutil.copytree(STORED / name, tmp_path / "copy")


@pytest.mark.parametrize("name", CALLS)
def test_a_finished_one_returns_its_own_estimate_with_no_sampling(name, tmp_path, monkeypatch):
    monkeypatch.setattr(api, "planned", lambda *_: pytest.fail("a new run began"))
    folder, (arguments, options) = copy_of(name, tmp_path), CALLS[name]
    table = mismc.summary(fit(*arguments, checkpoint=folder, **options))
    for element, expected in ESTIMATES[name].items():
        assert table.loc[element, ["mean", "mcse"]].tolist() == pytest.approx(expected, rel=1e-9)
    for path in (STORED / name).glob("*.npz"):
        assert (folder / path.name).read_bytes() == path.read_bytes()


def test_new_draws_leave_the_estimate_as_it_was(tmp_path):
    result = fit(linear, Y, checkpoint=copy_of("checkpoint-1", tmp_path), draws=400)
    assert mismc.summary(result)["mean"]["x"] == pytest.approx(ESTIMATES["checkpoint-1"]["x"][0])
    assert abs(result["posterior"]["x"].mean() - LINEAR["x"]) < 4 * 0.5 / 400**0.5


def test_an_interrupt_before_its_new_draws_does_not_lose_the_estimate(tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(api, "planned", interrupted)
    with pytest.warns(mismc.MISMCWarning, match="lacks its draws"):
        result = fit(linear, Y, checkpoint=copy_of("checkpoint-1", tmp_path), draws=400)
    assert mismc.summary(result)["mean"]["x"] == pytest.approx(ESTIMATES["checkpoint-1"]["x"][0])


def test_a_tighter_tol_pools_it_with_a_new_run(tmp_path):
    folder = copy_of("checkpoint-6", tmp_path)
    result = fit(stretched, checkpoint=folder, tol=0.025)
    assert_matches(result, stretched_truth(), unlike=stretched_truth(0))
    last = result["history"]["estimate"].sel(element="scale", stat="mcse")
    assert (last < ESTIMATES["checkpoint-6"]["scale"][1]).all()  # from the first round on
    assert (folder / "format-8" / "plan.npz").exists()


@pytest.mark.parametrize("name", ["checkpoint-1", "checkpoint-7-tempered"])
@pytest.mark.parametrize("kept", [3, 0, None], ids=["in a round", "after the plan", "in the pilot"])
def test_an_unfinished_one_is_completed(name, kept, tmp_path):
    folder, (arguments, options) = copy_of(name, tmp_path), CALLS[name]
    lost = sorted(folder.glob("batch-*"))[kept or 0 :]
    for path in lost + [p for p in folder.glob("[pr]*.npz") if kept is None]:
        path.unlink()
    assert_matches(fit(*arguments, checkpoint=folder, **options), LINEAR, unlike=LINEAR_COARSE)


@pytest.mark.parametrize("name", ["checkpoint-1", "checkpoint-7-tempered"])
def test_other_data_are_refused(name, tmp_path):
    with pytest.raises(mismc.MISMCError, match="different model or data"):
        fit(linear, Y + 1e-3, checkpoint=copy_of(name, tmp_path), **CALLS[name][1])


@pytest.mark.parametrize(("version", "advice"), [(4, "Use a new folder"), (9, "Upgrade")])
def test_a_format_that_no_release_wrote_is_refused(version, advice, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(records, "FORMAT_VERSION", version)
        records.write(tmp_path / "identity.npz", {})
    with pytest.raises(mismc.MISMCError, match=f"format version {version}.*{advice}"):
        fit(linear, Y, checkpoint=tmp_path)
