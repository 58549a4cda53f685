"""The result of a Whittle fit."""

import dataclasses
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hmle.covariance import Structure
from hmle.errors import warn as issue
from hmle.geometry.grid import Grid
from hmle.models.parameters import RUGGED, TURN
from hmle.runtime.threads import serial_blas
from hmle.validation import as_level
from hmle.whittle.bootstrap import Refit
from hmle.whittle.design import wavenumbers
from hmle.whittle.likelihood import SpectralModel
from hmle.whittle.residuals import ResidualTest, calibrated_test
from hmle.whittle.search import GridOptimum
from hmle.whittle.uncertainty import estimate_errors, trend_bias

if TYPE_CHECKING:
    from hmle.gp import GaussianProcess


class WhittleFit:
    """What `hmle.whittle.fit` returns.

    Attributes
    ----------
    covariance : Structure
        The fitted covariance, for sites in the order x, y, z.
    parameter_names : tuple of str
        The estimated parameters, in the order of `parameter_covariance`.
    log_likelihood : float
        −mean(ln S̄ + I/S̄). It compares models on the same wave vectors, and is not the Gaussian likelihood.
    converged : bool
    n_iterations, n_cells, n_wavevectors : int
    warnings : list of str
        Reasons to doubt the fit. Computing the standard errors may add some.
    grid : Grid
    """

    def __init__(
        self,
        grid: Grid,
        likelihood: SpectralModel,
        periodogram: np.ndarray,
        optimum: GridOptimum,
        notes: list[str],
        errors: str,
        n_simulations: int,
        seed: int,
        warn: bool,
    ) -> None:
        self._design, self._chart, self._parameters = (
            likelihood.design,
            likelihood.chart,
            likelihood.chart.parameters,
        )
        self._periodogram, self._spectrum = periodogram, optimum.point.spectrum
        self._errors, self._n_simulations, self._seed = errors, n_simulations, seed
        self.grid, self.warnings, self._warn = grid, notes, warn
        self.method = "debiased" if likelihood.debiased else "plain"
        self.covariance: Structure = optimum.point.cov
        self.parameter_names = self._chart.free
        self.log_likelihood = -2 * optimum.point.cost / self._design.count
        self.converged, self.n_iterations = optimum.converged, optimum.iterations
        self.n_cells, self.n_wavevectors = int(self._design.observed.sum()), self._design.count
        self._inside = np.array([name not in optimum.at_bound for name in self.parameter_names], bool)
        self._slopes = optimum.slopes[self._inside]

    def __repr__(self) -> str:
        return f"<WhittleFit of {self.n_cells} cells: {self.covariance}>"

    @property
    def rho(self) -> Any:
        """The range 2√ν·ℓ/π of a Matérn."""
        return self.covariance.rho  # type: ignore[attr-defined]

    @property
    def periodogram(self) -> np.ndarray:
        """I(k) in the layout of ``numpy.fft.fftn``, with NaN at the wave vectors left out."""
        return self._design.unfold(self._periodogram)

    @property
    def spectrum(self) -> np.ndarray:
        """The fitted S̄(k), laid out like `periodogram`."""
        return self._design.unfold(self._spectrum)

    @property
    def residuals(self) -> np.ndarray:
        """X(k) = I/S̄, laid out like `periodogram`. Under the right model each follows χ²₂/2."""
        return self._design.unfold(self._periodogram / self._spectrum)

    @property
    def wavenumbers(self) -> list[np.ndarray]:
        """The wavenumbers along each array axis of `periodogram`, in radians per unit."""
        return wavenumbers(self.grid.lattice)

    @property
    def estimates(self) -> dict[str, float]:
        """The model's parameters by name, estimated or fixed, and a Matérn's ρ."""
        cov, parameters = self.covariance, self._parameters
        turned = cov.ratio != 1 or set(TURN) & set(self.parameter_names)
        values = {"variance": cov.variance} | parameters.lengths(cov, "length_scale")
        values |= {
            key: getattr(cov, key) for key in (*cov.shape_parameters, "nugget", *(TURN if turned else ()))
        }
        values |= parameters.lengths(cov, "rho")
        return values | parameters.lengths(cov, parameters.slots[self._chart.lengths[0]].key)

    @property
    def parameter_covariance(self) -> np.ndarray:
        """The covariance of the estimates in `parameter_names`; NaN for one that ran to a bound."""
        units = self._chart.units(self.covariance)
        return self._coordinate_covariance * np.outer(units, units)

    @property
    def standard_errors(self) -> dict[str, float]:
        """The standard error of each estimate, and of ρ."""
        return self._errors_of(self.estimates)

    def confidence_intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Normal intervals for each estimate and ρ: on a log scale, but for the nugget and the angle.

        Parameters
        ----------
        level : float

        Returns
        -------
        dict of str to (float, float)

        Examples
        --------
        >>> z = hmle.whittle.simulate((24, 24), hmle.Matern(1.0, 1.0, 1.0), random_state=0)
        >>> fit = hmle.whittle.fit(z)
        >>> low, high = fit.confidence_intervals()["rho"]
        """
        values, level, declared = self.estimates, as_level(level), self._parameters.declared
        return {n: declared(n).interval(values[n], error, level) for n, error in self.standard_errors.items()}

    @cached_property
    def test(self) -> ResidualTest:
        """The residual test: its `statistic`, its calibrated `p_value` and the `published_p_value`."""
        with serial_blas():
            refit = Refit(self._design, self._spectrum, self._slopes)
            return calibrated_test(
                refit, self.covariance, self._periodogram, self._seed + 1, self._n_simulations
            )

    def to_gaussian_process(self, *, refit: bool = False, **options: Any) -> "GaussianProcess":
        """A Gaussian process on the cells that this fit used, at ``grid.sites()``.

        Parameters
        ----------
        refit : bool
            Start from this covariance and maximise the exact likelihood over the same parameters, and do not
            just hold it.
        **options
            For the constructor, such as `client` or `solver`.

        Returns
        -------
        GaussianProcess

        Examples
        --------
        >>> z = hmle.whittle.simulate((24, 24), hmle.Matern(1.0, 1.0, 1.0), random_state=0)
        >>> fit = hmle.whittle.fit(z)
        >>> fit.to_gaussian_process().predict([[3.5, 7.5]]).shape
        (1,)
        """
        from hmle.gp import GaussianProcess

        parameters = self._parameters
        anisotropic = bool(set(TURN) & set(self.parameter_names) or len(self._chart.lengths) > 1)
        held = tuple(name for name in parameters.fixed if name not in TURN or self.covariance.ratio != 1)
        defaults: dict[str, Any] = (
            {"fixed": held, "bounds": parameters.bounds or None} if refit else {"fixed": "all"}
        )
        defaults |= {"trend": self._design.trend, "anisotropic": anisotropic}
        used = self._design.observed.ravel()
        gp = GaussianProcess(covariance=self.covariance, **(defaults | options))
        return gp.fit(self.grid.sites()[used], self.grid.values.ravel()[used])

    def fill(self, *, refit: bool = False, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        """Krige the gaps and the masked cells.

        Parameters
        ----------
        refit, **options
            As for `to_gaussian_process`.

        Returns
        -------
        filled, std : arrays of the grid's shape
            Cells with data keep their values and get a deviation of 0. A filled cell's deviation is that of a
            measurement there, so it includes the nugget.

        Examples
        --------
        >>> z = hmle.whittle.simulate((24, 24), hmle.Matern(1.0, 1.0, 1.0), random_state=0)
        >>> z[5:7, 5:8] = np.nan
        >>> filled, std = hmle.whittle.fit(z).fill()
        >>> int(np.count_nonzero(std))
        6
        """
        gaps = ~self._design.observed
        filled, deviations = self.grid.values.copy(), np.zeros(gaps.shape)
        if gaps.any():
            gp = self.to_gaussian_process(refit=refit, **options)
            sites = self.grid.sites()[gaps.ravel()]
            filled[gaps], deviations[gaps] = gp.predict(sites, return_std=True, include_noise=True)
        return filled, deviations

    def to_dict(self, *, errors: bool = True, test: bool = True) -> dict[str, Any]:
        """The results as plain values.

        Parameters
        ----------
        errors, test : bool
            Leaving out the standard errors or the residual test saves their time.

        Returns
        -------
        dict

        Examples
        --------
        >>> z = hmle.whittle.simulate((24, 24), hmle.Matern(1.0, 1.0, 1.0), random_state=0)
        >>> fit = hmle.whittle.fit(z)
        >>> fit.to_dict(errors=False, test=False)["n"]
        576
        """
        report: dict[str, Any] = {
            "n": self.n_cells,
            "shape": self.grid.values.shape,
            "spacing": self.grid.spacing,
        }
        report |= {"n_wavevectors": self.n_wavevectors, "method": self.method, **self.estimates}
        report |= {"family": self.covariance.name, "practical_range": self.covariance.practical_range}
        report |= {"log_likelihood": self.log_likelihood, "converged": self.converged}
        if errors:
            report["standard_errors"] = self.standard_errors
            report["confidence_intervals"] = self.confidence_intervals()
            report["parameter_names"] = self.parameter_names
            report["parameter_covariance"] = self.parameter_covariance.tolist()
        if test:
            report["test"] = dataclasses.asdict(self.test)
        return report | {"warnings": list(self.warnings)}

    def summary(self, *, errors: bool = True, test: bool = True) -> str:
        """The estimates, their errors and the test as a table.

        Parameters
        ----------
        errors, test : bool
            As for `to_dict`.

        Returns
        -------
        str

        Examples
        --------
        >>> z = hmle.whittle.simulate((24, 24), hmle.Matern(1.0, 1.0, 1.0), random_state=0)
        >>> fit = hmle.whittle.fit(z)
        >>> fit.summary(errors=False, test=False).partition(",")[0]
        'Debiased Whittle fit'
        """
        shape = " × ".join(map(str, self.grid.values.shape))
        spacing = " × ".join(f"{step:g}" for step in self.grid.spacing)
        lines = [
            f"{self.method.capitalize()} Whittle fit, {self.covariance.name} covariance: "
            f"{self.n_cells:,} cells of {shape}, spacing {spacing}, {self.n_wavevectors:,} wave vectors",
            "",
            f"{'parameter':<17}{'estimate':>12}" + f"{'std. error':>12}   95% interval" * errors,
        ]
        values = self.estimates | self._parameters.lengths(self.covariance, "practical_range")
        deviations = self._errors_of(values) if errors else {}
        for name, value in values.items():
            detail = f"{'fixed':>12}" * errors
            if name in deviations:
                low, high = self._parameters.declared(name).interval(value, deviations[name], 0.95)
                detail = f"{deviations[name]:>12.3g}   {low:.4g} to {high:.4g}"
            lines.append(f"{name:<17}{value:>12.6g}" + (f"{'at a bound':>12}" if "nan" in detail else detail))
        lines += [f"Note: {RUGGED}"] * bool(errors and self._parameters.rugged(self.parameter_names))
        if test:
            verdict = "rejected" if self.test.p_value <= 0.05 else "not rejected"
            lines += [
                "",
                f"Residual test: s²_X = {self.test.statistic:.3f}, p = {self.test.p_value:.2g} from "
                f"{self.test.n_simulations} simulations (published law: {self.test.published_p_value:.2g})",
                f"The model is {verdict} at the 5% level.",
            ]
        return "\n".join(lines)

    @cached_property
    def _coordinate_covariance(self) -> np.ndarray:
        matrix = np.full((len(self._inside),) * 2, np.nan)
        if not self._inside.any():
            return matrix
        with serial_blas():
            refit = Refit(self._design, self._spectrum, self._slopes)
            found = estimate_errors(refit, self.covariance, self._errors, self._seed)
            shift = np.abs(trend_bias(refit, self.covariance)) / np.sqrt(np.abs(np.diag(found.matrix)))
        if found.precision > 0.1:
            self._note(f"the standard errors are themselves uncertain by {found.precision:.0%}")
        if shift.max() > 0.5:
            name = np.array(self.parameter_names)[self._inside][shift.argmax()]
            self._note(
                f"with these gaps or this taper, removing the trend biases {name} by about {shift.max():.1f} "
                "standard errors, so the intervals cover less than they should; a larger patch helps"
            )
        matrix[np.ix_(self._inside, self._inside)] = found.matrix
        return matrix

    def _note(self, doubt: str) -> None:
        self.warnings.append(doubt)
        if self._warn:
            issue(doubt)

    def _errors_of(self, values: dict[str, float]) -> dict[str, float]:
        """The standard errors of those that are not fixed. Other lengths follow the one that is searched."""
        chart, cov = self._chart, self.covariance
        rows = dict(zip(chart.free, np.diag(chart.units(cov)), strict=True))
        for key in cov.lengths:
            for (name, value), own in zip(
                self._parameters.lengths(cov, key).items(), chart.lengths, strict=True
            ):
                rows[name] = value * np.array([n == own or chart.tie(cov, key, n) for n in chart.free], float)
        return {
            name: math.sqrt(abs(row[used] @ self._coordinate_covariance[np.ix_(used, used)] @ row[used]))
            for name, row in rows.items()
            if name in values and (used := row != 0).any()
        }
