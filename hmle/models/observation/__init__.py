"""How a value arises from the Gaussian field, one model to a file."""

from hmle.models.observation.base import Density, ObservationModel
from hmle.models.observation.beta import Beta
from hmle.models.observation.binomial import Binomial
from hmle.models.observation.gamma import Gamma
from hmle.models.observation.gaussian import Gaussian
from hmle.models.observation.negative_binomial import NegativeBinomial
from hmle.models.observation.poisson import Poisson
from hmle.models.observation.student_t import StudentT
from hmle.models.observation.tweedie import Tweedie

# By the option `likelihood`.
MODELS: dict[str, type[ObservationModel]] = {
    model.name: model
    for model in (Gaussian, Poisson, NegativeBinomial, Binomial, StudentT, Gamma, Tweedie, Beta)
}

__all__ = ["MODELS", "Density", "Gaussian", "ObservationModel"]
