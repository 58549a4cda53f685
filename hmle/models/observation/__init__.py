"""How values arise from the Gaussian field, where they are not that field plus Gaussian noise."""

from hmle.models.observation.base import ObservationModel, Terms
from hmle.models.observation.binomial import Binomial
from hmle.models.observation.censored import Censored
from hmle.models.observation.negative_binomial import NegativeBinomial
from hmle.models.observation.poisson import Poisson
from hmle.models.observation.student_t import StudentT

# By the option `likelihood`. The Gaussian one needs a model only for values that are censored.
MODELS: dict[str, type[ObservationModel]] = {
    model.name: model for model in (Censored, Poisson, NegativeBinomial, Binomial, StudentT)
}

__all__ = ["MODELS", "ObservationModel", "Terms"]
