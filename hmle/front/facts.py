"""A fitted model as plain values."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from hmle.covariance.coregional import term_values
from hmle.front.model_schema import ModelSchema
from hmle.inference.fit import Ensemble
from hmle.inference.uncertainty import log_microergodic, practical_ranges
from hmle.kriging.mixture import mixed_covariances
from hmle.kriging.posterior import Posterior

_REPORTED = (
    "log_likelihood",
    "log_likelihood_error",
    "converged",
    "gain_left",
    "n_evaluations",
    "solver",
    "warnings",
    "notes",
)


class Coefficients(NamedTuple):
    """Of the trend, for the raw variables."""

    names: list[str]
    values: np.ndarray
    covariance: np.ndarray

    @property
    def standard_errors(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())

    def table(self) -> pd.DataFrame:
        """With Wald's 95% intervals and tests of 0, which take the covariance's parameters as known."""
        errors = self.standard_errors
        reach = ndtri(0.975) * errors
        with np.errstate(divide="ignore", invalid="ignore"):
            chances = 2 * ndtr(-np.abs(self.values) / errors)
        columns = self.values, errors, self.values - reach, self.values + reach, chances
        return pd.DataFrame(
            np.column_stack(columns), self.names, ["estimate", "std_error", "lower", "upper", "p_value"]
        )


def coefficients(posterior: Posterior) -> Coefficients:
    trend, solutions = posterior.data.trend, (member.fit.solved for member in posterior.members)
    coef, covariance = mixed_covariances(
        posterior.weights, ((one.coef, one.coef_covariance) for one in solutions)
    )
    to_raw = np.pad(trend.to_raw(), ((0, 0), (0, posterior.data.effects.size)))
    return Coefficients(list(trend.names), to_raw @ coef, to_raw @ covariance @ to_raw.T)


def credible_intervals(ensemble: Ensemble, level: float) -> dict[str, tuple[float, float]]:
    """With equal tails."""
    levels = [(1 - level) / 2, (1 + level) / 2]
    return {name: tuple(np.quantile(draws, levels).tolist()) for name, draws in ensemble.draws.items()}


def _posterior_table(ensemble: Ensemble) -> dict[str, dict[str, float]]:
    table = {}
    for name, (lower, upper) in credible_intervals(ensemble, 0.95).items():
        draws = ensemble.draws[name]
        table[name] = {
            "median": float(np.median(draws)),
            "std": float(draws.std()),
            "lower": lower,
            "upper": upper,
        }
    return table


def information_criteria(posterior: Posterior) -> tuple[float, float]:
    """AIC and BIC. REML's likelihood has neither the coefficients nor as many observations."""
    report = posterior.report
    removed = posterior.data.basis.shape[1] if posterior.problem.options["method"] != "ml" else 0
    count = report.n_parameters - removed
    log_size = float(np.log(max(posterior.data.n - removed, 1)))
    return 2 * count - 2 * report.log_likelihood, count * log_size - 2 * report.log_likelihood


def likelihood_parameters(posterior: Posterior) -> dict[str, float]:
    """Those of every variable's observation model."""
    by_variable = map(posterior.parameters.observation_names, range(len(posterior.data.models)))
    return {name: posterior.report.estimates[name] for own in by_variable for name in own.values()}


def facts(schema: ModelSchema) -> dict[str, Any]:
    """As `GaussianProcess.to_dict` gives them."""
    posterior = schema.posterior
    report, options = posterior.report, posterior.problem.options
    found: dict[str, Any] = {"n": posterior.data.n}
    if posterior.data.variables:
        found["variables"] = list(posterior.data.variables)
    found |= _covariance_facts(posterior)
    trend = coefficients(posterior)
    found["standard_errors"] = dict(report.standard_errors)
    found["coef_names"] = trend.names
    found["coef"] = trend.values.tolist()
    found["coef_standard_errors"] = trend.standard_errors.tolist()
    found["coef_table"] = dict(zip(trend.names, trend.table().to_dict("records"), strict=True))
    found |= {name: getattr(report, name) for name in _REPORTED}
    found["aic"], found["bic"] = information_criteria(posterior)
    found["jitter"] = posterior.fit.solved.jitter
    found |= {name: options[name] for name in ("trend", "method", "metric", "transform")}
    if options["formula"] is not None:
        found["formula"] = options["formula"]
    if posterior.fit.ensemble:
        found["posterior"] = _posterior_table(posterior.fit.ensemble)
    if options["subsample"] is not None:
        found["subsample"] = options["subsample"]
    if posterior.problem.kinds:
        found["varying"] = list(posterior.problem.kinds)
    found |= _observation_facts(posterior)
    found["crs"] = schema.columns.crs
    found["length_unit"] = schema.length_unit
    if time := schema.columns.time:
        found["time_unit"] = "days" if time.kind == "date" else None
    return found


def _covariance_facts(posterior: Posterior) -> dict[str, Any]:
    cov, parameters, estimates = posterior.covariance, posterior.parameters, posterior.report.estimates
    parts = [term_values(part) for part in cov.components]
    found = {"families": [part.name for part in cov.components], **parts[0], **estimates}
    found["variance"] = np.asarray(cov.variance).tolist()
    if len(parts) > 1:
        found["structures"] = parts
    with np.errstate(over="ignore"):
        found |= {
            name: float(np.exp(value)) for name, value in log_microergodic(parameters, estimates).items()
        }
    found["practical_range"] = cov.practical_range
    return found | practical_ranges(parameters, estimates)


def _observation_facts(posterior: Posterior) -> dict[str, Any]:
    data = posterior.data
    if data.is_gaussian:
        return {}
    names = [model.name for model in data.models]
    found: dict[str, Any] = {"likelihood": names[0] if len(set(names)) == 1 else names}
    found["approximation"] = posterior.problem.approximation
    if data.censored.any():
        found["censored"] = int(np.count_nonzero(data.censored))
    return found
