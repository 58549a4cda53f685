"""From checked data and options to a fitted model."""

from functools import partial
from typing import Any

from hmle.covariance import Covariance
from hmle.inference import estimate, inputs
from hmle.inference.checkpoint import Checkpoint, fingerprint
from hmle.inference.laplace import LaplaceSearch
from hmle.inference.likelihood import Engine, Likelihood
from hmle.inference.observations import Sample
from hmle.inference.report import make_report
from hmle.inference.sill_chart import make_chart
from hmle.inference.varying import fit_surfaces
from hmle.kriging.fitted import Fitted
from hmle.kriging.response import ResponseFit
from hmle.kriging.universal import Kriging, Solution
from hmle.models.surfaces import as_kinds
from hmle.runtime.progress import progress
from hmle.solvers.capabilities import solver_name
from hmle.validation import RowNames


def make_engine(options: dict[str, Any], cov: Covariance) -> Engine:
    """Where the options want the algebra of this covariance done."""
    # A fitted model may go to another solver.
    rank = options["rank"] if options["solver"] == "hmatrix" else None
    timed = cov.timed and not cov.n_variables and not options["varying"]
    return Engine(
        solver_name(options["solver"], cov),
        options["tol"],
        options["memory_limit"],
        options["client"],
        rank,
        timed,
    )


def fit_model(survey: Sample, options: dict[str, Any], rows: RowNames) -> Fitted:
    """The options are those of `GaussianProcess`."""
    (data, parameters), kinds = inputs.prepare(survey, options), as_kinds(options["varying"])
    inputs.check_estimable(data, parameters, rows)
    inputs.check_varying(data, parameters, kinds)
    usual = {name: slot.declared.starts[0] for name, slot in parameters.slots.items()}
    engine = make_engine(options, parameters.assemble(usual | parameters.fixed))
    if kinds or parameters.observation:  # gradients need the factors on this machine
        engine = engine._replace(client=None)
    problem = fingerprint(data, *(str(options[name]) for name in ("method", "solver", "rank")))
    likelihood = Likelihood(
        data, options["method"], engine, Checkpoint(options["checkpoint"], problem), options["optimizer"]
    )
    if parameters.observation:
        with progress("Fitting, likelihoods") as likelihood.advance:
            optimum, checked, data = LaplaceSearch(likelihood, parameters).run()
    else:
        refine = partial(fit_surfaces, likelihood, kinds) if kinds else None
        optimum, checked = estimate.fit(likelihood, make_chart(parameters, data), refine)
        data = data.loaded(checked.local.marks, checked.local.nugget) if checked.local else data
    report, (factor, cov, jitter, *solved) = make_report(likelihood, optimum, checked, rows), checked[:6]
    kriging = Kriging(data, Solution(cov, jitter, factor.tol, *solved), engine, factor)
    kind = ResponseFit if parameters.observation else Fitted
    return kind(options, survey, parameters, report, kriging, optimum.chart.surfaces)
