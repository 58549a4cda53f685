"""From checked input and the options of `GaussianProcess` to a model of some data."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from hmle.covariance import Covariance
from hmle.errors import InputError
from hmle.geometry.rotation import ANGLES
from hmle.inference.approximations import approximation_name, why_not_propagation
from hmle.inference.checkpoint import Checkpoint, fingerprint
from hmle.inference.engine import Engine
from hmle.inference.estimable import check_estimable
from hmle.inference.latent import LatentModel
from hmle.inference.likelihood import Likelihood
from hmle.inference.observations import Arrangement, Observations, Sample
from hmle.inference.options import check_options, observation_models
from hmle.inference.sill_chart import make_chart
from hmle.models.coregional import CoregionalParameters
from hmle.models.observation import ObservationModel
from hmle.models.parameters import TURN, Parameters
from hmle.models.priors import match_priors, prior_limits
from hmle.models.surfaces import as_kinds
from hmle.models.transforms import TRANSFORMS
from hmle.solvers.capabilities import capabilities
from hmle.validation import RowNames


class Problem:
    """What a fit solves, and a model file describes.

    Attributes
    ----------
    model : LatentModel
        Without any surfaces.
    kinds : tuple of str
        What varies from place to place.
    approximation : str
        The name of the one that any values get which are not Gaussian.
    method : str
        The likelihood whose top is searched.
    """

    def __init__(self, sample: Sample, options: Mapping[str, Any], rows: RowNames | None = None) -> None:
        check_options(options)
        self.sample = sample
        self.options = dict(options)
        self.rows = rows or RowNames()
        self.kinds = as_kinds(options["varying"])
        models = observation_models(options["likelihood"], len(sample.variables))
        _check_links(models, sample, options)
        self.parameters = _parameters(sample, options, models)
        is_rotated = bool(self.parameters.named("angle"))
        how = Arrangement(
            options["metric"],
            options["radius"],
            options["trend"],
            self.parameters.transform,
            is_rotated,
            models,
        )
        self.data = Observations(sample, how)
        _hold_needless_nuggets(self.parameters, self.data)
        self.model = LatentModel(self.parameters, self.data)
        self.approximation = approximation_name(self.data, options)
        self.method = options["method"]
        if self.method == "bayes":
            # It starts from the top of REML's likelihood, where that is sure to have one.
            self.method = "ml" if why_not_propagation(self.data, "reml") else "reml"

    def check(self) -> None:
        """Refuse, before any fit, whatever the data or the solver cannot support."""
        check_estimable(self.data, self.parameters, self.kinds, self.rows)
        if self.approximation == "ep" and (clash := why_not_propagation(self.data, self.options["method"])):
            raise InputError(f"approximation='ep' cannot go with {clash}; use approximation='laplace'")
        match_priors(self.parameters, self.options["priors"] or {}, make_chart(self.model).estimated)
        self.engine(self.options)

    def check_profile(self, name: str) -> None:
        """Refuse a name that has no profile likelihood."""
        known = self.profiled_names()
        if name not in known:
            raise InputError(
                f"{name!r} is not an estimated parameter that can be held alone; "
                f"those are {', '.join(known) or 'none'}"
            )

    def profiled_names(self) -> list[str]:
        """Those that have a profile likelihood."""
        return [name for name in make_chart(self.model).estimated if name in self.parameters.holdable]

    def engine(self, options: Mapping[str, Any]) -> Engine:
        """For the solver that these options name."""
        usual = {name: slot.declared.starts[0] for name, slot in self.parameters.slots.items()}
        cov = self.parameters.assemble(usual | self.parameters.fixed)
        engine = Engine.of(options, cov)
        if self.model.terms.is_marked or "variance" in self.kinds:
            capabilities(engine.solver).check_marks()
        return engine

    def likelihood(
        self, options: Mapping[str, Any], checkpoint: Checkpoint | None = None, method: str = ""
    ) -> Likelihood:
        """With the solver that these options name."""
        engine = self.engine(options)
        if self.kinds:
            capabilities(engine.solver).check_gradients("varying=")
        optimizer = self.options["optimizer"]
        method, approximation = method or self.method, self.approximation
        likelihood = Likelihood(self.data, method, engine, checkpoint, optimizer, approximation)
        likelihood.needs_gradients = bool(self.kinds) or not (self.data.is_gaussian or optimizer == "brent")
        return likelihood

    @property
    def fingerprint(self) -> str:
        """Tells problems apart whose likelihoods differ at the same values."""
        families = [family.name for family in self.parameters.families.values()]
        chosen = [
            self.options[name]
            for name in ("method", "solver", "rank", "transform", "approximation", "formula")
        ]
        models = [model.name for model in self.data.models]
        return fingerprint(self.data, list(self.parameters.slots), families, models, chosen)


def _check_links(
    models: Sequence[type[ObservationModel]], sample: Sample, options: Mapping[str, Any]
) -> None:
    """A model with a link of its own has no use for a transform, and its variance follows from its mean."""
    linked = np.array([not model.has_noise for model in models])
    if not linked.any():
        return
    name = f"likelihood={models[int(linked.argmax())].name!r}"
    if options["transform"] and linked.all():
        raise InputError(
            f"{name} has a link of its own, so it cannot go with transform={options['transform']!r}"
        )
    if sample.noise is not None and (linked.all() or sample.noise[:, linked].any()):
        raise InputError(f"{name} has a variance that follows from its mean, so it cannot go with noise=")


def _parameters(
    sample: Sample, options: Mapping[str, Any], models: Sequence[type[ObservationModel]]
) -> Parameters:
    cov, on_sphere = options["covariance"], options["metric"] == "sphere"
    is_whole = isinstance(cov, Covariance)
    has_earth_axes = (
        on_sphere and is_whole and any(np.size(part.length_scale) == 3 for part in cov.components)
    )
    make = partial(CoregionalParameters, sample.variables) if sample.variables else Parameters
    design = sample.design
    structures = _count_structures(cov, options["n_structures"], len(design.formula.fields) if design else 0)
    effects = [*(one.label for one in design.effects), *design.at_places] if design else []
    unasked = [] if options["anisotropic"] else [*TURN]
    if options["anisotropic"] != "rotated":
        unasked += ANGLES
    parameters = make(
        cov,
        options["fixed"],
        _bounds(options),
        d=3 if has_earth_axes else sample.sites.shape[1],
        anisotropic=options["anisotropic"],
        structures=structures,
        transform=TRANSFORMS.get(options["transform"]),
        timed=sample.time is not None,
        sphere=on_sphere,
        observation_models=models,
        unasked=tuple(unasked) if is_whole else (),
        effects=[f"variance[{label}]" for label in effects],
    )
    if on_sphere and not has_earth_axes and parameters.per_axis:
        raise InputError(
            "on the sphere, anisotropy is an angle and a ratio, not a length_scale for each axis"
        )
    return parameters


def _bounds(options: Mapping[str, Any]) -> Any:
    """The user's, and those of any priors. A transform's scale has no closed form under a prior."""
    bounds, transform = options["bounds"] or {}, TRANSFORMS.get(options["transform"])
    if options["method"] != "bayes" or not isinstance(bounds, Mapping):
        return options["bounds"]
    open_scale = {transform.scale: (0, np.inf)} if transform and transform.scale else {}
    return open_scale | prior_limits(options["priors"] or {}) | dict(bounds)


def _count_structures(cov: Any, plain: int, fields: int) -> int:
    """With one for each coefficient that varies in space. A covariance that is given whole has them all."""
    if not isinstance(cov, Covariance):
        return plain + fields
    if len(cov.components) <= fields:
        raise InputError(
            f"the formula has {fields} field(), so covariance must be a sum of at least {fields + 1} "
            "structures, with those of the fields last"
        )
    return plain if plain == 1 else plain + fields


def _hold_needless_nuggets(parameters: Parameters, data: Observations) -> None:
    """Unless they have starts: a nugget that the data cannot show, and links of noise that is not normal."""
    for variable, (model, own) in enumerate(zip(data.models, data.members, strict=True)):
        names = parameters.nugget_names(variable)
        if model.has_noise and not model.is_gaussian:
            names = names[1:]
        elif model.has_nugget(data.effort[own]):
            continue
        if not any(parameters.start.get(name) or name in parameters.bounds for name in names):
            parameters.fixed = dict.fromkeys(names, 0.0) | parameters.fixed
