"""Diagnostics that run in every fit. Each yields a plain message with its remedy, or nothing."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from ..arrays import Level
from ..convergence.spot_check import NEGLIGIBLE
from ..estimators import rmismc
from ..estimators.allocation import LONGEST_IACT
from ..estimators.draws import Draws
from ..estimators.rounds import Run
from ..model.problem import Problem
from ..options import SMC, Method
from ..references.chains.modes import MOST_MODES
from ..references.chains.moves import CHAINS
from ..references.sampler import BIAS_SHARE
from ..smc.island_stats import Groups
from ..smc.tempering import STUCK
from .guards import Guards
from .tails import lost_mass, missing_moments

MATTERS = 0.3  # share of a quantity's variance from which a term's faults are worth a warning
R_HAT_LIMIT = 1.1  # over 64 chains: about five effective draws in each
LOOSE = 0.2  # error of the log evidence, past which its linearisation fails
FEW_WEIGHTS, FEWEST_WEIGHTS = 0.02, 3  # effective share and size, under which no variance shows
TELLING = (100, 500)  # islands of a level and of an increment, of which one should not dominate
TELLING_FEW = 16  # fresh solves, whose weights can show a poor overlap
RARE_WEIGHT = 20  # of an index that one fit in twenty draws
DIVERGING, FEW_DIVERGENCES = 0.05, 10  # a share of trajectories, and a count, that chance explains
UNEVEN = 5  # half the weights' mean square over their squared mean: an effective share of 10%
DRAWS_BIAS, DRAWS_ERRORS = 1.5 * BIAS_SHARE, 4  # sds and standard errors that draws may be off by


def variance_decay(run: Run) -> Iterator[str]:
    for direction, rates in zip(run.problem.directions, run.study.rates, strict=True):
        if not rates.decays:
            yield (
                f"The variance does not decay along level {direction.name!r} (rate "
                f"{rates.variance_rate:.2f}). The levels do not converge, or do not share their "
                "noise, so `bias` is only a rough bound. Check the solver's convergence, and draw "
                "level-dependent noise with mismc.fields; or set `finest`."
            )


def canonical_rate(run: Run) -> Iterator[str]:
    truncated = run.allocation is not None and run.allocation.excluded.any()
    for direction, rates in zip(run.problem.directions, run.study.rates, strict=True):
        if rates.decays and not rates.canonical and not rates.jumpy and truncated:
            yield (
                f"Along level {direction.name!r} the variance falls at the rate "
                f"{rates.variance_rate:.2f} +- {rates.variance_rate_se:.2f} and the cost grows at "
                f"{rates.cost_rate:.2f}, so the canonical rate is out of reach (beta <= gamma, or "
                "too close to tell). The levels are truncated, and `bias` is what that leaves. A "
                "solver of higher order would lift this."
            )


def memory(run: Run) -> Iterator[str]:
    study = run.study
    healthy = all(rates.decays for rates in study.rates)
    if healthy and (study.left_out(~study.costs.allowed) > rmismc.MATTERS * run.tolerances).any():
        first = study.lattice.levels[int(np.argmin(study.costs.allowed))]
        yield (
            f"A solve or an island at {run.problem.describe(first)} would pass the limit on memory "
            "or level, so the levels are truncated there and `bias` is what that leaves. Loosen "
            "`tol`, or set `finest`. If the model has a Python loop over steps, make it a "
            "jax.lax.scan."
        )


def denominator(run: Run) -> Iterator[str]:
    estimate = run.estimate
    if not estimate.denominator > 0:
        yield (
            "The estimate of the evidence, the ratio's denominator, is not positive, so the "
            "estimates are NaN. Raise `start` or the budget."
        )
    elif estimate.mcse[0] ** 2 - estimate.bridge_error**2 > LOOSE**2:
        yield (
            f"The ratio's denominator has a relative error of {estimate.mcse[0]:.0%}, so the error "
            "bars are unreliable. Raise `start` or the budget."
        )


def heavy_tails(run: Run) -> Iterator[str]:
    shares = run.estimate.shares / run.by_group(run.estimate.mcse) ** 2
    for (term, stats), share in zip(run.term_stats.items(), shares, strict=True):
        dominated = (stats.peak > 0.5 * stats.squares) & (share > MATTERS) & (run.study.sd > 0)
        if len(term.levels) > 1:  # few particles cross a jump, and `mcse` allows for that
            dominated &= run.study.moments.discontinuity[run.study.lattice.rows[term.top]] == 0
        # Antithetic pairs, or an emulator, leave a remainder that one of hundreds can dominate.
        enough = TELLING[len(term.levels) > 1 or run.plan.reference.few_solves]
        if stats.islands >= enough and dominated.any():
            name = run.study.groups.names[int(np.argmax(dominated))]
            yield (
                f"One of {stats.islands:,} islands at {run.problem.describe(term.top)} carries "
                f"most of the variance of {name!r}: the weights or the quantity are heavy-tailed, "
                "and `mcse` may be too small. Tighten `tol`, or name a kernel so that particles "
                "move."
            )
            return


def rare_index(run: Run) -> Iterator[str]:
    allocation, study = run.allocation, run.study
    assert allocation is not None
    variance = run.by_group(run.estimate.mcse) ** 2
    for row in np.flatnonzero(allocation.coverage > RARE_WEIGHT).tolist():
        if row in study.measured:
            size = study.groups.mean_square(study.measured[row].columns)
            carried = (allocation.coverage[row] ** 2 * size > 0.5 * variance) & (study.sd > 0)
            if (carried & np.isfinite(run.tolerances)).any():
                yield (
                    f"A rare index, {run.problem.describe(study.lattice.levels[row])}, was drawn "
                    f"and has the weight {allocation.coverage[row]:.0f}, so it carries most of the "
                    "error. Raise the budget, or use `tol`."
                )
                return


def kernels(run: Run) -> Iterator[str]:
    name = run.plan.base.kernel.name
    for term, stats in run.term_stats.items():
        where, effort = run.problem.describe(term.top), stats.effort
        if effort.moves >= TELLING[0] and effort.accepted < STUCK * effort.moves:
            yield (
                f"The {name} kernel is stuck at {where}: it accepts "
                f"{effort.accepted / effort.moves:.1%} of its moves. Lower its step size, or try "
                "another kernel."
            )
            return
        if effort.divergences > max(DIVERGING * effort.moves, FEW_DIVERGENCES):
            yield (
                f"{effort.divergences / effort.moves:.0%} of {name.upper()} trajectories diverge "
                f"at {where}, so the estimates converge slowly, and chains may miss a narrow "
                "region. Lower the step size, or reparameterise."
            )
            return


def mixing(run: Run) -> Iterator[str]:
    study = run.study
    stuck = study.iact[1:] > LONGEST_IACT
    if (stuck | (run.r_hat[1:] > R_HAT_LIMIT)).any():
        group = 1 + int(np.argmax(study.iact[1:]))
        draws = run.moves * CHAINS / study.iact[group]
        advice = (
            "They are stuck in separate modes or in a funnel: reparameterise, or tighten the priors"
            if stuck.any()
            else "Raise the budget, or use `tol`"
        )
        yield (
            f"The chains have not mixed: {study.groups.names[group]!r} has an R-hat of "
            f"{run.r_hat[group]:.2f} and an effective sample size of {draws:,.0f} after "
            f"{run.moves:,} moves, so its error can be larger than `mcse`. {advice}."
        )


def funnel(run: Run) -> Iterator[str]:
    if (hyper := run.plan.doubts.unreached) is not None:
        sites = run.problem.at(run.plan.config.start).layout.slices
        name = next(name for name, part in sites.items() if part.start <= hyper < part.stop)
        yield (
            f"The chains do not cover the range of {name!r}: its mean score is not zero. They "
            "probably stop short of a funnel's neck, so the errors can be many times `mcse`. Give "
            "it a prior that keeps it from zero. A jump in the likelihood or a wrong gradient "
            "can also cause this, and does no harm."
        )


def overlap(run: Run) -> Iterator[str]:
    if not run.moves:
        return
    if run.study.iact[0] > LONGEST_IACT or run.estimate.bridge_error > LOOSE:
        yield (
            "The bridge to the evidence has too little overlap with the posterior, so the log "
            "evidence may be off by more than its `mcse`. The posterior means do not rest on it. "
            "Raise the budget, or reparameterise to make the posterior more nearly Gaussian."
        )
    for term, stats in run.term_stats.items():
        least = max(FEW_WEIGHTS, FEWEST_WEIGHTS / max(stats.islands, 1))
        if (
            stats.islands >= (TELLING_FEW if run.plan.reference.few_solves else CHAINS)
            and stats.effective_share < least
        ):
            yield (
                f"The posterior at {run.problem.describe(term.top)} is far from the start level's: "
                f"its importance weights have an effective share of {stats.effective_share:.1%}, "
                "so `mcse` may be too small. Raise `start`."
            )
            return


def failed_solves(run: Run) -> Iterator[str]:
    term_stats = [*run.term_stats.values(), *run.plan.probes.values()]
    failures: Counter[Level] = sum((stats.effort.failures for stats in term_stats), Counter())
    attempts: Counter[Level] = sum((stats.effort.attempts for stats in term_stats), Counter())
    if failures:
        worst = [level for level, _ in failures.most_common(3)]
        shares = {level: failures[level] / attempts[level] for level in worst}
        yield _some_failed(run.problem, shares, run.problem.at(worst[0]).last_failures())


def _some_failed(problem: Problem, shares: dict[Level, float], raised: str) -> str:
    where = ", ".join(f"{share:.2%} at {problem.describe(k)}" for k, share in shares.items())
    if not (problem.directions or problem.is_black_box or problem.at(problem.start).opaque):
        return (
            f"The log likelihood is NaN at some points{': ' * bool(where)}{where}. They count as "
            "zero likelihood. If they are plausible, look for a parameter out of its range, or for "
            "a truncation so far in a tail that its probability rounds to zero."
        )
    return (
        f"Some solves failed, giving a NaN likelihood{': ' * bool(where)}{where}.{raised} They "
        "count as zero likelihood. If those parameters are plausible, mend the solver."
    )


def missed_mode(run: Run) -> Iterator[str]:
    if run.plan.doubts.search.unsettled:
        yield (
            "Independent searches of the prior do not agree on where the mass is, so a mode may be "
            "missing from the means and the evidence. Narrow the prior, or fit its parts one by "
            "one and compare their evidence."
        )
    if run.plan.doubts.search.cut_short:
        yield (
            "`max_solves` or `max_time` cut short the search for other modes, so one may be "
            "missing from the means and the evidence."
        )
    if run.plan.doubts.crowded:
        yield (
            f"The posterior has more than {MOST_MODES} separate modes, or some that could not be "
            "weighed. Those are left out of the means and the evidence. Remove any symmetry, as by "
            "ordering the components."
        )
    for term, stats in run.term_stats.items():
        # Weights many times the mean, at points that only the prior's share of draws can reach.
        if stats.stray_squares > 0.5 * stats.mass_squares > UNEVEN * stats.mass**2 / stats.islands:
            yield (
                f"At {run.problem.describe(term.top)} the heaviest particles lie outside the "
                "fitted reference, which has probably missed a mode. Raise `start`, or use "
                "method=mismc.RMISMC(reference='prior')."
            )
            return


def poor_reference(run: Run) -> Iterator[str]:
    if run.plan.doubts.poor_fit:
        yield (
            "No reference fits this posterior, which is probably a thin, curved ridge. Parts of it "
            "may never be drawn, so the error can be many times `mcse`. Reparameterise: with "
            "strong data, write a hierarchical prior in centred form."
        )


def unusable_quantities(run: Run, draws: Draws | None) -> Iterator[str]:
    layout, estimate, solver = (
        run.problem.quantities,
        run.estimate,
        run.problem.at(run.plan.config.start),
    )
    for name, part in layout.slices.items():
        values, share = estimate.mean[1:][part], ""
        if estimate.denominator > 0 and not np.isfinite(values).all():
            if draws:
                finite = np.isfinite(draws.sites.values[name].reshape(len(draws.z), -1)).all(axis=1)
                share = f", as in {1 - finite.mean():.1%} of the draws"
            yield (
                f"Site {name!r} is NaN or infinite where the likelihood is positive{share}, so its "
                f"estimate is too.{solver.last_failures()} Give it a value there with jnp.where."
            )
        elif solver.varies(name) and not estimate.sd[part].any() and np.isin(values, (0, 1)).all():
            yield (
                f"Site {name!r} had the same value in every particle, so its `mcse` is only a "
                "bound. If it marks a rare event, record the quantity behind it and ask for its "
                "`exceedance`, with a tighter `tol`."
            )


def unmet_tolerance(run: Run) -> Iterator[str]:
    missed = run.error / run.tolerances
    why = {
        "max_time": "`max_time` ran out. Allow more time",
        "max_solves": "`max_solves` ran out. Allow more solves",
        "interrupt": "the fit was interrupted. With `checkpoint`, the same call resumes it",
        "": "what is left is `bias` or rounding. Loosen `tol`",
    }[run.cut_short]
    if run.design.goal.num_particles is not None:
        if run.cut_short:
            yield f"Fewer than `num_particles` were run: {why}."
    elif (missed > 1).any():
        group = int(np.nanargmax(missed))
        yield (
            f"`tol` is unmet: the error of {run.study.groups.names[group]!r} is "
            f"{run.error[group]:.2g} against {run.tolerances[group]:.2g}; {why}."
        )


def uncorrected(run: Run) -> Iterator[str]:
    if run.plan.doubts.uncorrected and np.isfinite(run.plan.reference.own_errors()[0]).all():
        yield (
            "This answer is the emulator's own: its errors are too large for the solves to correct "
            "by weights. Fresh solves have measured what they leave, which is `bias`."
        )
    elif run.plan.doubts.uncorrected:
        yield (
            "This answer is UNCORRECTED, and fresh solves could not measure its bias: too few were "
            "left or worked, or no finer level was compared. It may be wrong by any amount, so "
            "`bias` is infinite, and `mcse` is only the error of sampling the emulator. With a "
            "`store` or `checkpoint`, a later call learns from this one's solves."
        )


def draws_disagree(run: Run, draws: Draws) -> Iterator[str]:
    if draws.sites.bias >= BIAS_SHARE:
        yield (
            f"The draws are the emulator's, and may be off by {draws.sites.bias:.2g} posterior "
            "sds: true solves for them would have been too dear. Trust `estimates`."
        )
        return
    layout, estimate = run.problem.quantities, run.estimate
    error = np.hypot(estimate.mcse, estimate.bias)[1:]
    for group, (name, part) in enumerate(layout.slices.items(), start=1):
        values = draws.sites.values[name].reshape(len(draws.z), -1).astype(float)
        sd = run.study.sd[group]
        gap = np.sqrt(np.mean((values.mean(axis=0) - estimate.mean[1:][part]) ** 2))
        # Draws are worth a little less than independent ones.
        noise = np.sqrt(2 * sd**2 / len(values) + np.mean(error[part] ** 2))
        if sd > 0 and gap > DRAWS_BIAS * sd + DRAWS_ERRORS * noise:
            yield (
                f"The posterior draws of {name!r}, made at {run.problem.describe(draws.level)}, "
                f"have a mean {gap / sd:.2f} sd away from `estimates`. Trust `estimates`; for "
                "better draws raise `start` or `draws`, or try another kernel."
            )
            return


def deep_levels(problem: Problem, guards: Guards) -> Iterator[str]:
    for direction, check in zip(problem.directions, guards.spot_checks, strict=True):
        if check.group is not None:
            name = Groups(problem.quantities).names[check.group]
            yield (
                f"The levels of {direction.name!r} agree up to {check.reached}, but at "
                f"{check.checked} {repr(name) if check.group else 'the log likelihood'} differs by "
                f"{check.change:.2g}, where the rates predict {check.expected:.2g}. The coarse "
                "levels miss a feature of the model, so the estimates are wrong by more than their "
                f"errors. Fit again with start={check.onset}, or build it into every level."
            )


def repeatable(guards: Guards) -> Iterator[str]:
    if guards.repeat_gap > NEGLIGIBLE:
        yield (
            "A black box gave different answers to the same input, by "
            f"{guards.repeat_gap:.2g} nats or posterior sds. The estimates are those of a noisier "
            "model. Declare it with stochastic=True if it is random, or else tighten its tolerance."
        )


CHECKS = (
    variance_decay,
    canonical_rate,
    memory,
    denominator,
    heavy_tails,
    rare_index,
    kernels,
    mixing,
    funnel,
    overlap,
    failed_solves,
    missed_mode,
    poor_reference,
    lost_mass,
    unmet_tolerance,
    uncorrected,
)


def findings(run: Run, method: Method, draws: Draws | None, guards: Guards) -> dict[str, str]:
    """Every check's message by its name, empty where it passed."""
    found = {check.__name__: " ".join(check(run)) for check in CHECKS}
    found["unusable_quantities"] = " ".join(unusable_quantities(run, draws))
    found["deep_levels"] = " ".join(deep_levels(run.problem, guards))
    found["repeatable"] = " ".join(repeatable(guards))
    # The other methods truncate by design, and so must a solver that is too dear to go deep.
    if method.name not in ("rmismc", "umimc") or run.plan.reference.few_solves:
        found["canonical_rate"] = ""
    found["missing_moments"] = "" if draws is None else " ".join(missing_moments(run, draws))
    given = isinstance(method, SMC) and method.level is not None
    found["draws_disagree"] = "" if draws is None or given else " ".join(draws_disagree(run, draws))
    return found
