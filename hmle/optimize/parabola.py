"""The search on the exact likelihood, where each value costs a factorisation.

Like Brent's method it steps to the top of a parabola through its points, here in all coordinates at once.
The parabola is a Bayesian regression in units of standard errors, whose prior curvature comes from the
cheap likelihood. So it also knows how uncertain its slope is, and probes only where that matters.
Where gradients can be had, one of those takes the place of the probes, and enters the same regression.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hmle.optimize.quadratic import model_change, newton_step, whitening
from hmle.optimize.tangent import REMEMBERED, Guide, Tangent

_CURVATURE_DOUBT = 0.25  # of the prior, relative
DOUBTS = 1.0, 3.0, 10.0  # multiples of that, among which the values choose
SLIGHT_DOUBTS = 0.25, *DOUBTS  # of a close guide
_DOUBTS_IF_MEASURED = 0.3, *DOUBTS
# Even an exact information is only the expected curvature. The data's own differs by up to this share of the
# largest standard error, in units, as measured on simulated fields.
_CHANCE_DOUBT = 0.5
_SLOPE_DOUBT = 1e3
_SLOPE_NOISE = 0.01  # of a gradient, in standard errors
_LEAST_CURVATURE = 0.03
_LONGEST_STEP = 1.0
_log = logging.getLogger(__name__)


Gradient = Callable[[np.ndarray], np.ndarray]


class Minimum(NamedTuple):
    point: np.ndarray
    hessian: np.ndarray
    gain_left: float  # with what the slope's uncertainty may hide
    cost: float  # as expected, if the point lies a step beyond those that were evaluated


class Parabola:
    """A quadratic about the best point, through all the points, trusting far ones less."""

    def __init__(
        self,
        steps: np.ndarray,
        strays: np.ndarray,
        rises: np.ndarray,
        information: np.ndarray,
        noise: float,
        slopes: Mapping[int, np.ndarray],
        doubts: Sequence[float] = DOUBTS,
    ) -> None:
        """`slopes` has the gradients at some of the steps, by their place."""
        p = len(information)
        self.metric = information + np.eye(p)
        self._forward, self.axes = whitening(self.metric)
        self._pairs, self._noise = np.triu_indices(p), noise
        excess = rises - np.einsum("ij,jk,ik->i", steps, information, steps) / 2
        self._slopes = {k: self.axes.T @ (slope - information @ steps[k]) for k, slope in slopes.items()}
        widest = np.linalg.norm(self.axes, axis=0).max()
        least_doubt = min(_CHANCE_DOUBT * widest / _CURVATURE_DOUBT, DOUBTS[0])
        # The data choose how far to trust the prior, which is off when the model suits them badly.
        _, self._doubt, mean, self._covariance = min(
            (self._regress(steps, strays, excess, max(doubt, least_doubt)) for doubt in doubts),
            key=lambda fit: fit[0],
        )
        change = np.zeros((p, p))
        change[self._pairs] = mean[p + 1 :]
        curvatures, turns = np.linalg.eigh(self.axes.T @ information @ self.axes + (change + change.T) / 2)
        back = self._forward.T @ turns
        self.gradient = self._forward.T @ mean[1 : p + 1]
        self.hessian = (back * np.maximum(curvatures, _LEAST_CURVATURE)) @ back.T

    def _features(self, steps: np.ndarray) -> np.ndarray:
        z = steps @ self._forward.T
        return np.column_stack([np.ones(len(z)), z, z[:, self._pairs[0]] * z[:, self._pairs[1]] / 2])

    def _slope_features(self, step: np.ndarray) -> np.ndarray:
        z, unit, (i, j) = self._forward @ step, np.eye(len(step)), self._pairs
        return np.column_stack([np.zeros(len(z)), unit, (unit[:, i] * z[j] + unit[:, j] * z[i]) / 2])

    def _cubic(self, steps: np.ndarray, doubt: float) -> np.ndarray:
        r = self.length(steps)
        return doubt * r**2 * (0.1 * np.abs(steps).max(axis=1) + 0.002 * r)

    def _misfit(self, steps: np.ndarray, doubt: float) -> np.ndarray:
        """How far a value may lie from the quadratic: the solver's noise, and cubic terms."""
        return np.hypot(self._noise, self._cubic(steps, doubt))

    def _blur(self, steps: np.ndarray, cubic: np.ndarray) -> np.ndarray:
        """A cubic term's slope is three times its size over the distance, shared among the axes."""
        return 3 * cubic / np.maximum(self.length(steps), 1e-9) / np.sqrt(steps.shape[1])

    def _regress(self, steps: np.ndarray, strays: np.ndarray, excess: np.ndarray, doubt: float) -> tuple:
        p, misfit = len(self.metric), np.hypot(self._misfit(steps, doubt), strays**2 / 3)
        curvature = doubt * _CURVATURE_DOUBT * np.where(np.equal(*self._pairs), 1.0, 1.4)
        prior = np.concatenate([np.full(p + 1, _SLOPE_DOUBT), curvature])
        features = np.vstack([self._features(steps), *(self._slope_features(steps[k]) for k in self._slopes)])
        blur = self._blur(steps, np.hypot(self._cubic(steps, doubt), strays**2 / 3))
        misfit = np.append(misfit, np.hypot(_SLOPE_NOISE, blur[list(self._slopes)]).repeat(p))
        excess = np.concatenate([excess, *self._slopes.values()])
        design = np.vstack([features * prior / misfit[:, None], np.eye(len(prior))])
        target = np.concatenate([excess / misfit, np.zeros(len(prior))])
        q, r = np.linalg.qr(design)
        root = np.linalg.inv(r)
        mean = root @ (q.T @ target)
        surprise = np.square(design @ mean - target).sum() / 2 + np.log(np.abs(r.diagonal())).sum()
        root *= prior[:, None]
        return surprise + np.log(misfit).sum() + np.log(doubt), doubt, prior * mean, root @ root.T

    def length(self, steps: np.ndarray) -> np.ndarray:
        """In standard errors."""
        return np.linalg.norm(steps @ self._forward.T, axis=-1)

    def step(self, room: tuple[np.ndarray, np.ndarray], radius: float) -> tuple[np.ndarray, float]:
        """The best step of at most this length, and what it should gain."""
        for damping in (0, *np.geomspace(0.02, 1e8, 60)):
            step = newton_step(self.gradient, self.hessian + damping * self.metric, *room)
            if self.length(step) <= radius:
                break
        return step, -model_change(self.gradient, self.hessian, step)

    def regrets(self, room: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The principal directions of the slope's uncertainty, and the gain that each may hide."""
        p = len(self.metric)
        return self._regrets(room, self._covariance[1 : p + 1, 1 : p + 1])

    def regret_after(self, room: tuple[np.ndarray, np.ndarray], step: np.ndarray) -> float:
        """What may be left to gain at the end of the best step, if that is taken on trust."""
        features, p = self._slope_features(step), len(step)
        blur = self._blur(step[None], self._cubic(step[None], self._doubt))[0]
        return float(
            self._regrets(room, features @ self._covariance @ features.T + blur**2 * np.eye(p))[1].sum()
        )

    def _regrets(
        self, room: tuple[np.ndarray, np.ndarray], doubt: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        p, (variances, directions) = len(self.metric), np.linalg.eigh(doubt)
        planned, regrets = newton_step(self.gradient, self.hessian, *room), np.zeros(p)
        for k, shift in enumerate((self._forward.T @ directions * np.sqrt(np.abs(variances))).T):
            for gradient in (self.gradient + shift, self.gradient - shift):
                best = newton_step(gradient, self.hessian, *room)
                loss = model_change(gradient, self.hessian, planned) - model_change(
                    gradient, self.hessian, best
                )
                regrets[k] += loss / 2
        return directions, regrets

    def probe(self, room: tuple[np.ndarray, np.ndarray], size: float) -> np.ndarray:
        """The step of about this length that removes most regret. The parabola counts it as taken."""
        p = len(self.metric)
        directions, regrets = self.regrets(room)
        wishes = np.hstack([self.axes @ directions, self.axes]).T
        wishes = size * np.vstack([wishes, -wishes])
        steps = np.array([newton_step(-self.metric @ wish, self.metric, *room) for wish in wishes])
        features = self._features(steps)
        links = features @ self._covariance
        spread = (links * features).sum(axis=1) + self._misfit(steps, self._doubt) ** 2
        before = np.einsum("ik,ij,jk->k", directions, self._covariance[1 : p + 1, 1 : p + 1], directions)
        removed = np.square(links[:, 1 : p + 1] @ directions) / np.outer(spread, before) @ regrets
        # Among near equals, downhill may also find a better point.
        best = np.argmax(removed * np.where(steps @ self.gradient < 0, 1.05, 1.0))
        self._covariance = self._covariance - np.outer(links[best], links[best]) / spread[best]
        return steps[best]


def minimise(
    costs: Callable[[Sequence[np.ndarray]], Sequence[float]],
    guide: Guide,
    start: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    *,
    noise: float,
    enough: float,
    gradient: Gradient | None = None,
    information: Gradient | None = None,
    trusted: float = 0.0,
    doubts: Sequence[float] = DOUBTS,
) -> Minimum:
    """Minimise until the expected gain, with what the slope's uncertainty may hide, is below `enough`.

    `costs` evaluates several points, each to about `noise`. `gradient` is asked only at the best point, and
    mostly when that is the last one evaluated. `information` is asked with it, and corrects the guide's. A
    last step that would leave less than `trusted` is taken without an evaluation, for the caller to check.
    It starts from a gradient.
    """
    p, points, values = len(start), [start], list(costs([start]))
    tangent, radius, size = Tangent(guide, start), 30.0, 0.7
    slopes: dict[int, np.ndarray] = {}
    excess: np.ndarray | None = None  # the measured metric, in units of the guide's
    if not np.isfinite(values[0]):
        return Minimum(start, tangent.information, np.inf, values[0])
    while True:
        # Gradients see more finely than values do, so a step that they chose wins a close call.
        best = max(np.flatnonzero(values <= np.min(values) + 2 * noise * bool(gradient)).tolist())
        if points[best] is not tangent.centre:
            tangent = Tangent(guide, points[best])
        usable = [k for k in range(len(points)) if np.isfinite(values[k])][-(p + 2) * (p + 3) :]
        usable, sloped = sorted({best, *usable, *slopes}), list(slopes)[-REMEMBERED:]
        known = {usable.index(k): tangent.slope_at(points[k], slopes[k]) for k in sloped}
        taken, strays = map(np.array, zip(*(tangent.step_to(points[k]) for k in usable), strict=True))
        prior = tangent.information if excess is None else tangent.corrected(excess)
        doubts = doubts if excess is None else _DOUBTS_IF_MEASURED
        model = Parabola(taken, strays, np.array(values)[usable] - values[best], prior, noise, known, doubts)
        low, high = box[0] - tangent.centre, box[1] - tangent.centre
        room = np.maximum(low, -_LONGEST_STEP), np.minimum(high, _LONGEST_STEP)
        (step, gain), regret = model.step(room, radius), model.regrets(room)[1].sum()
        left = model.step(room, max(radius, 1.0))[1] + regret
        _log.debug("the search may still gain %.3g, of which %.3g is doubt about the slope", left, regret)
        hidden = model.regret_after(room, step) if trusted and model.length(step) < radius / 2 else np.inf
        # A value confirms the curvature along the step that led to it, but not the slope across that step.
        is_unconfirmed = bool(trusted and gradient) and best not in slopes
        may_end = hidden < trusted or left < enough
        if hidden < trusted and not is_unconfirmed:
            return Minimum(tangent.point_at(step, box), model.hessian, hidden, values[best] - gain)
        if (may_end and not is_unconfirmed) or len(points) > 30 + 15 * p or radius < 0.02:
            return Minimum(tangent.centre, model.hessian, left, values[best])
        stepping = gain > min(regret, max(enough, regret / 2)) and (len(points) > 1 or bool(slopes))
        if gradient and best not in slopes and (may_end or not (stepping and gain > 3 * regret)):
            slopes[best] = gradient(tangent.centre)
            excess = tangent.excess(information(tangent.centre)) if information else None
            continue
        stepping |= best in slopes
        steps = [step] if stepping else [model.probe(room, size) for _ in range(p if len(points) == 1 else 1)]
        trials = [tangent.point_at(step, box) for step in steps]
        points += trials
        values += costs(trials)
        achieved = values[best] - values[-1]
        if stepping:
            radius = _next_radius(
                radius, float(model.length(step)), gain, achieved + noise * bool(gradient), noise
            )
        elif not -achieved < 10 + 3 * abs(model.gradient @ steps[-1]):
            size /= 2
        elif len(points) > 4 * p + 3:  # a long search means that the parabola holds only nearby
            size = max(0.93 * size, min(size, 0.2))


def _next_radius(radius: float, length: float, promised: float, achieved: float, noise: float) -> float:
    if achieved > 0.5 * promised:
        return max(radius, 2.5 * length)
    if achieved < -2 * noise:
        return max(length / 2, min(radius / 2, 0.5))
    return radius if achieved > 0 else min(radius, 1.0) / 2
