"""The Gaussian-process regressor."""

from copy import copy
from typing import Self

from sklearn import exceptions
from sklearn.base import BaseEstimator, RegressorMixin

from hmle.errors import InputError
from hmle.process import Process, load_as
from hmle.runtime.files import PathLike

__all__ = ["GaussianProcess", "load"]


class NotFittedError(InputError, exceptions.NotFittedError):
    """The model is used before `fit`."""


class GaussianProcess(Process, RegressorMixin, BaseEstimator):
    """A Gaussian field about a trend, fitted by the exact likelihood and predicted by universal kriging.

    The model is y(x) = f(x)ᵀβ + Z(x) + ε. The trend fᵀβ is a polynomial plus any covariates, and ε is
    independent noise whose variance is the nugget. By default the field Z has Matérn's covariance,

        C(h) = variance · 2^(1−ν)/Γ(ν) · (h/ℓ)^ν K_ν(h/ℓ).

    ``length_scale`` is this ℓ, in the units of X. It is not the range: the correlation falls to 0.05 at 3ℓ
    for ν = ½, and at 4.7ℓ for ν = 3/2. scikit-learn's length is √(2ν)·ℓ. A fit maximises the log-likelihood
    −½ (n·ln 2π + ln det C + rᵀC⁻¹r), where r is y less the trend (Rasmussen and Williams, 2006).

    Parameters
    ----------
    covariance : Structure, Coregional, Nested, str or dict, optional
        The family to fit, Matérn's by default: an object whose values are starts, a name such as
        "spherical", or a dict of some starts with the name under "family". Starts found from the data are
        always tried too.
    fixed : sequence of str, dict or "all"
        The parameters to hold: names, whose values come from `covariance`, or ``{"nu": 1.5}``.
        ``practical_range``, or the Matérn's ``rho``, may stand in for ``length_scale``, as in `bounds`.
        ``{"variance": 0}`` gives the model without its field.
    trend : {"zero", "constant", "linear", "quadratic"}
    method : {"ml", "reml", "bayes"}
        With "bayes", every prediction averages over the posterior of the parameters, and the estimates are
        its medians.
    metric : {"euclidean", "sphere"}
        On the sphere, X is longitude and latitude in degrees, and lengths are chords.
    anisotropic : bool or "rotated"
        Estimate an angle and a ratio in 2-D, or a length for each axis in 3-D. With "rotated", those three
        axes have an azimuth, a dip and a roll too.
    transform : {None, "log", "tukey"}
        The covariance, the trend and any known noise then describe the Gaussian field behind the values.
    solver : {"auto", "sparse", "hierarchical", "stations", "dense", "hmatrix"}
        As for `hmle.factorize`.
    bounds : dict, optional
        Limits by name, as in ``{"nu": (0.5, 2.5)}``.
    radius : float
        The sphere's radius; the Earth's in km by default.
    n_structures : int
        The number of nested structures. Their parameters are named ``nu_1``, ``nu_2`` and so on.
    covariate_columns : sequence of int or str, or slice, optional
        The columns of X that are covariates and not coordinates.
    time_column : int or str, optional
        The column of X that holds the times, in place of ``time=``.
    varying : {"variance", "nugget"} or both
        Let these change smoothly from place to place. Their estimates are then overall levels.
    likelihood : str or list of str
        How a value arises from the field: "gaussian", "poisson", "negative_binomial", "binomial",
        "student_t", "gamma", "tweedie" or "beta". A list has one for each variable. Counts and amounts
        have a log link, and successes and shares a logit link.
    approximation : {"auto", "ep", "laplace"}
        Of the likelihood, for all but Gaussian values without censoring. "auto" takes expectation
        propagation, except for Student's t, and for presences by REML.
    formula : str, optional
        Terms that add to the trend, over the columns of the covariates, as in
        ``"C(year) + elev * strat + s(depth) + (1 | vessel) + field(depth)"``.
    priors : dict, optional
        For "bayes": distributions of `scipy.stats` by name, as in ``{"nu": scipy.stats.lognorm(0.5)}``.
    subsample : int, optional
        Use only so many rows, taken at random but always alike.
    tol, rank, memory_limit, client
        As for `hmle.factorize`. Without a `tol`, the fit tightens the default as far as it needs to.
    checkpoint : path, optional
        A file that records each likelihood, and from which an interrupted fit resumes.
    optimizer : {"auto", "brent"}
        "auto" uses exact gradients where they pay and their memory can be had; "brent" uses values alone.

    Attributes
    ----------
    covariance_ : Structure or Nested
    standard_errors_ : dict
        By name, for the parameters that were estimated; NaN for one on a bound.
    coef_, coef_standard_errors_ : array
        The polynomial's coefficients (1, x, y, x², xy, y²), then the covariates'.
    coef_names_ : list of str
        Their names; ``soil[clay]`` for the level clay of the covariate soil.
    coef_table_ : DataFrame
        By name: ``estimate``, ``std_error``, the 95% interval's ``lower`` and ``upper``, and ``p_value``.
    coef_covariance_ : array
    group_effects_ : dict of DataFrame
        For each of a formula's groups, the ``mean`` and the ``std`` at each level.
    posterior_ : DataFrame
        After "bayes": equally weighted draws, with a column for each estimated parameter.
    likelihood_parameters_ : dict
        Those of the likelihood, such as ``size``, ``df`` or ``power``; of several variables, ``df[zinc]``.
    variables_ : list of str
        The names of several variables, or their numbers from 0; empty for one.
    crs_ : pyproj.CRS or None
        The sites' coordinate system. Points in another one are transformed at a prediction.
    metric_, radius_ : str, float
        Those that were used, which a coordinate system may have set.
    transform_ : object or None
        With ``forward(z)`` and ``inverse(y)``; for "tukey" also ``xi``, ``omega``, ``g`` and ``h``.
    log_likelihood_, log_likelihood_error_, aic_, bic_ : float
        The maximum, how far it may be from the exact value, and the information criteria.
    converged_ : bool
    n_evaluations_ : int
        The number of factorisations of the whole matrix.
    X_train_, y_train_, noise_train_, time_train_ : array
        The sites (without covariates), the values, and the known noise and the times or None.
    metadata_ : dict
        Any JSON values, which `save` and `load` keep.

    Examples
    --------
    >>> import hmle
    >>> gp = hmle.GaussianProcess(hmle.Matern(nu=0.5), fixed="all", trend="zero").fit([[0.0]], [2.0])
    >>> gp.predict([[1.0]]).round(4)  # 2/e
    array([0.7358])
    """

    _not_fitted = NotFittedError

    def set_output(self, *, transform: str | None = None) -> Self:
        """Do nothing, as predictions are arrays. A pipeline asks this of every step with a `transform`."""
        return self

    def __sklearn_clone__(self) -> Self:
        # A Dask client cannot be copied, so clones share it.
        bare = copy(self).set_params(client=None)
        return super(GaussianProcess, bare).__sklearn_clone__().set_params(client=self.client)


def load(path: PathLike) -> GaussianProcess:
    """Read a model that `GaussianProcess.save` wrote. The file holds only numbers and text.

    Parameters
    ----------
    path : path
        A file from this release or an earlier one.

    Returns
    -------
    GaussianProcess

    Examples
    --------
    >>> gp = hmle.GaussianProcess(hmle.Matern(nu=0.5), fixed="all", trend="zero").fit([[0.0]], [2.0])
    >>> gp.save("model.hmle")
    >>> hmle.load("model.hmle").y_train_
    array([2.])
    """
    return load_as(GaussianProcess, path)
