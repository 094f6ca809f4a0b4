"""The checks of one random problem against its oracle."""

import contextlib
import re
import traceback
import warnings
from collections import Counter

import numpy as np

import dolfinx_nlrom as nlrom
import tuned
from dolfinx_nlrom.offline.spaces.tuning import BasisTuning

from .oracle import Oracle
from .transient import Stepping

QUERIES = 36
REFUSALS = (
    "not coercive|too ill-conditioned|No positive coercivity bound|did not converge|DOLFINx cuts"
    "|cannot be proved definite"
)


def oracle_noise(name, u):
    """The rounding of its point values, which shows where Dirichlet data make them zero."""
    return 1e-14 * abs(u).max() * (name in ("sensors", "probe"))


class Trial:
    """The checks of one problem. ``faults`` has a line for each that failed."""

    oracle_type = Oracle

    def __init__(self, seed, comm, kind):
        self.seed, self.counts, self.faults = seed, Counter(problems=1), []
        self.rng, grammar = np.random.default_rng([seed, 1]), kind(seed, comm)
        self.arguments, self.traits = grammar.arguments(), grammar.traits
        self.lower, self.upper = np.transpose([(p.lower, p.upper) for p in grammar.parameters])
        self.oracle = self.oracle_type(**self.arguments)

    def check(self, what, good, *details):
        self.counts["checks"] += 1
        self.counts[f"checks: {what}"] += 1
        if not good:
            self.faults.append(f"seed {self.seed}, {what}: {' '.join(map(str, details))}")

    def run(self):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            try:
                self.compare()
            except Exception as error:
                self.refused(error, any("to a whole number" in str(w.message) for w in caught))
        return self

    def refused(self, error, truncated):
        message = str(error)
        if not re.search(REFUSALS + "|not finite" * truncated, message):
            self.faults.append(f"seed {self.seed}, internal error: {traceback.format_exc()}")
            return
        self.counts["refused problems"] += 1
        if message.startswith("The problem is not coercive at"):
            row = [float(value) for value in re.findall(r"p\d = ([-+.\de]+)", message)]
            least = self.oracle.least_eigenvalue(row)
            self.check("refusal", least < 1e-6, message, least)

    def queries(self):
        """Random values, a third of them on faces and corners."""
        found = []
        while len(found) < QUERIES:
            unit = self.rng.random(len(self.lower))
            unit = np.clip(3 * unit - 1, 0, 1) if len(found) < QUERIES // 3 else unit
            row = np.where(unit == 1, self.upper, self.lower + unit * (self.upper - self.lower))
            found += [row] * self.oracle.allows(row)
        return np.array(found)

    def compare(self):
        problem, rng = nlrom.AffineProblem(**self.arguments), self.rng
        rtol = float(rng.choice([1e-3, 1e-5, 1e-7]))
        choices = [dict(), dict(), dict(linear=True), dict(latent_dim=2)][rng.integers(4)]
        tuning = BasisTuning()
        if rng.random() < 0.35:  # Problems this small would never get patches or a sketch.
            tuning = tuned.SMALL_PATCHES
            if "linear" in choices or rng.random() < 0.3:
                tuning = tuned.with_probes(tuning)
        fine = tuned.reduce(problem, rtol, tuning, samples=128, **choices)
        # Large errors test the coercivity, as small ones do the allowances.
        blocks = nlrom.project(problem, nlrom.eigenbasis(problem, 4), dual_rtol=0.3)
        values = self.queries()
        if fine.charts > 1:
            self.counts["models with charts"] += 1
            self.counts["models with patches"] += "patches" in str(fine)
            # On cuts, and on the last numbers below them.
            tree = fine._surrogate.atlas.tree
            for row, node in zip(values[-12:-1], rng.integers(len(tree.axes), size=11)):
                level = tree.levels[node]
                row[tree.axes[node]] = level if rng.random() < 0.5 else np.nextafter(level, -np.inf)
        for row, bound in zip(values[:4], blocks.stability(values[:4])):
            claimed, inf_sup = (
                blocks.stability.rigorous and not blocks.interpolated,
                blocks.stability.is_inf_sup,
            )
            exact = self.oracle.singular_value(row) if inf_sup else self.oracle.coercivity(row)
            self.check(
                "inf-sup" if inf_sup else "coercivity",
                bound <= exact or not claimed,
                row,
                bound,
                exact,
            )
        if words := blocks.stability.derivation:
            self.counts["stability: " + re.sub(r"\d+ anchors?", "anchors", words)] += 1
        truths = [self.oracle.solve(row) for row in values]
        norms = [self.oracle.norm(u) for u, _ in truths]
        for model in (fine, nlrom.train(blocks, 4)):
            self.compare_answers(model, values, truths, norms)
        if not blocks.stability.is_inf_sup:
            probed = self.certified_by_probes(problem, rtol, linear=True, samples=128)
            self.compare_answers(probed, values, truths, norms)
        solution = fine.solve(values)
        loose = (self.arguments.get("petsc_options") or {}).get("ksp_rtol", 0) > 1e-3 * rtol
        if "latent_dim" not in choices and not loose:  # Either may put rtol out of reach.
            self.counts["answers with an rtol"] += len(values)
            self.counts["answers within rtol"] += int(np.sum(solution.relative_error_bound <= rtol))
        self.compare_outside(fine)
        for k in (0, -1):
            if solution.relative_error_bound[k] < 1e-5:
                self.compare_gradients(fine, values[k], *truths[k])

    def certified_by_probes(self, problem, rtol, **options):
        """A model from the fewest probes. Every other one is too small, so its errors are large."""
        max_size = 4 if self.seed % 2 else 600
        model = tuned.reduce(
            problem, rtol, tuned.with_probes(count=64), max_size=max_size, **options
        )
        self.counts["models certified by probes"] += "in each query" in str(model)
        return model

    def compare_outside(self, model):
        spans = self.upper - self.lower
        for row in self.lower + spans * self.rng.uniform(-0.3, 1.6, (6, len(spans))):
            try:
                certified = model.solve(row[None]).certified[0]
            except ValueError as error:
                self.check("refusal", "not finite" in str(error), error)
                continue
            # Outside, the form as written can be undefined where its split is not.
            with np.errstate(all="ignore"), contextlib.suppress(ValueError):
                if certified:
                    truth = self.oracle.solve(row)
                    self.counts["answers outside the box"] += 1
                    self.compare_answers(model, row[None], [truth], [self.oracle.norm(truth[0])])

    def compare_answers(self, model, values, truths, norms):
        solution = model.solve(values)
        for k, field in enumerate(model.reconstruct(solution)):
            (u, outputs), row = truths[k], values[k]
            error, on_boundary = self.oracle.distance(u, field)
            self.counts["answers"] += 1
            self.check("boundary values", on_boundary <= 1e-13 * abs(u).max(), row, on_boundary)
            bound, relative = solution.error_bound[k], solution.relative_error_bound[k]
            if not solution.certified[k]:
                self.counts["estimates below the error"] += error > bound
                continue
            self.counts["certified answers"] += 1
            self.check("field", error <= bound, row, error, bound)
            good = relative == np.inf or error <= relative * norms[k]
            self.check("relative bound", good, row, error, relative, norms[k])
            for name, exact in outputs.items():
                miss, bound = (
                    abs(solution.outputs[name][k] - exact),
                    solution.output_bounds[name][k],
                )
                kind = name if name in ("quadratic", "sensors", "probe") else "output"
                self.check(
                    kind, np.all(miss <= bound + oracle_noise(name, u)), row, name, miss, bound
                )

    def compare_gradients(self, model, row, u, here):
        """Against differences into the box. They have no bound, so this looks for gross faults."""
        solution, spans = model.solve(row[None]), self.upper - self.lower
        signs = np.where(row > self.lower + spans / 2, -1, 1)
        steps = 1e-4 * np.diag(signs * spans)
        near, far = ([self.oracle.solve(row + h * s)[1] for s in steps] for h in (1, 2))
        for name, value in here.items():
            slopes = np.array([4 * a[name] - b[name] - 3 * value for a, b in zip(near, far)]) / 2e-4
            bend = np.max([abs(b[name] - 2 * a[name] + value) for a, b in zip(near, far)]) / 1e-4
            found = (solution.output_gradients[name][0] * signs * spans).T
            noise = np.max(bend + 1e4 * solution.output_bounds[name][0] + 1e-9 * abs(value))
            noise += 1e4 * oracle_noise(name, u)
            good = abs(found - slopes).max() <= 1e-3 * abs(slopes).max() + noise
            self.check("gradient", good, row, name, found, slopes)


class TransientTrial(Trial):
    oracle_type = Stepping

    def compare(self):
        problem, rng = nlrom.TransientProblem(**self.arguments), self.rng
        rtol = float(rng.choice([1e-3, 1e-4, 1e-6]))
        # Problems this small would never get a rational Krylov subspace or a sketch.
        tuning = tuned.SMALL_TRANSIENT if rng.random() < 0.5 else BasisTuning()
        fine = tuned.reduce(problem, rtol, tuning)
        self.counts["models with a rational Krylov subspace"] += bool(
            fine._surrogate.rational_krylov
        )
        rough = nlrom.reduce(problem, rtol, max_size=3)
        probed = self.certified_by_probes(problem, rtol)
        for k, row in enumerate(self.queries()[::6]):
            # The last runs on beyond `times`.
            count = len(problem.times) * (1 + 2 * (k == 5))
            shapes = np.ones(count), np.sin(0.4 * np.arange(count)), rng.normal(size=count)
            signals = {name: shapes[rng.integers(3)] for name in fine.inputs}
            truth = self.oracle.trajectory(row, np.reshape([*signals.values()], (-1, count)).T)
            query = dict(zip(fine.parameters, row)), signals
            found, *_ = (
                self.compare_trajectory(model, model.solve(*query, steps=count - 1), *truth)
                for model in (fine, rough, probed)
            )
            if k < 5 and "ksp_rtol" not in (self.arguments.get("petsc_options") or {}):
                self.counts["answers with an rtol"] += 1
                self.counts["answers within rtol"] += found <= rtol

    def compare_trajectory(self, model, solution, states, outputs):
        """Returns the relative bound."""
        oracle, peak = self.oracle, np.abs(states).max()
        inside, outside = np.transpose(
            list(map(oracle.distance, states, model.reconstruct(solution)))
        )
        error, norm = oracle.in_time(inside), oracle.in_time(list(map(oracle.norm, states)))
        bound, relative = solution.error_bound, solution.relative_error_bound
        self.counts["answers"] += 1
        self.check("boundary values", outside.max() <= 1e-13 * peak, outside.max())
        if solution.certified:
            self.counts["certified answers"] += 1
            self.check("trajectory", error <= bound, error, bound)
            self.check(
                "relative bound", relative == np.inf or error <= relative * norm, error, norm
            )
            for name, exact in outputs.items():
                noise = 1e-14 * peak * (name in ("sensors", "probe"))  # The oracle's own.
                excess = abs(solution.outputs[name] - exact) - solution.output_bounds[name]
                self.check("output in time", excess.max() <= noise, name, excess.T)
        return relative
