"""The public names, signatures and flags of the installed hmle, and how two such lists may differ."""

import argparse
import inspect
import warnings
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np

import hmle
from hmle.cli.main import build_parser

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Results that only hmle makes, so that their constructors are not public.
RETURNED = ("Table", "WhittleFit", "ResidualTest")


def describe():
    """Each public name, with what callers may rely on."""
    return dict(sorted([*_module(hmle, "hmle"), *_objects(), *_commands()], key=lambda item: item[0]))


def _module(module, prefix):
    for name in module.__all__:
        member, path = getattr(module, name), f"{prefix}.{name}"
        yield path, _entry(member)
        if inspect.ismodule(member):
            yield from _module(member, path)
        elif inspect.isclass(member):
            yield from ((f"{path}.{key}", _entry(getattr(member, key, None))) for key in _members(member))


def _members(kind):
    own = [key for base in kind.__mro__ if base.__module__.startswith("hmle") for key in vars(base)]
    own += [field.name for field in fields(kind)] if is_dataclass(kind) else []
    return {key for key in own if key in ("__call__", "__add__") or not key.startswith(("_", "set_"))}


def _objects():
    """Attributes that only instances have, and results whose classes are not exported."""
    X, cov = np.random.default_rng(0).random((20, 2)), hmle.Matern(1, 0.2, 1, 0.1)
    table = hmle.io.read_table(Path(__file__).parents[2] / "datasets" / "sample_test.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmle.HmleWarning)
        z = hmle.whittle.simulate((16, 16), hmle.Matern(1, 2, 1), random_state=0)
        fit = hmle.whittle.fit(z, n_simulations=19)
        gp = hmle.GaussianProcess(cov, fixed="all").fit(X, X[:, 0])
    objects = {
        "factorize()": hmle.factorize(X, cov),
        "GaussianProcess()": gp,
        "GaussianProcess().variogram()": gp.variogram(),
        "HMatrix()": hmle.HMatrix(X, cov),
        "io.read_table()": table,
        "io.select_survey()": hmle.io.select_survey(table),
        "whittle.fit()": fit,
        "whittle.fit().test": fit.test,
    }
    for path, value in objects.items():
        names = {key for key in getattr(value, "__dict__", ()) if not key.startswith("_")}
        yield from ((f"hmle.{path}.{key}", {}) for key in names)
        for key in _members(type(value)):
            yield f"hmle.{path}.{key}", _entry(getattr(type(value), key, None))
    yield from ((f"hmle.GaussianProcess().to_dict().{key}", {}) for key in gp.to_dict())
    yield from ((f"hmle.whittle.fit().to_dict().{key}", {}) for key in fit.to_dict())


def _entry(member):
    if inspect.isclass(member) and issubclass(member, BaseException):
        return {"includes": [base.__name__ for base in member.__mro__]}
    if isinstance(member, dict):
        return {"includes": list(member)}
    if not callable(member) or getattr(member, "__name__", "") in RETURNED:
        return {}
    parameters = [one for one in inspect.signature(member).parameters.values() if one.name != "self"]
    return {
        "parameters": [
            [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
            for one in parameters
        ]
    }


def _commands():
    parser = build_parser()
    [commands] = [one for one in parser._actions if isinstance(one, argparse._SubParsersAction)]
    yield "hmle --version", {"includes": list(parser._option_string_actions)}
    for name, command in commands.choices.items():
        needed = [
            [one.option_strings[-1], "KEYWORD_ONLY", None]
            for one in command._actions
            if one.option_strings and one.required
        ]
        places = [one for one in command._actions if not one.option_strings]
        given = [
            [f"#{n}", POSITIONAL[0], "''" if one.nargs in ("?", "*") else None]
            for n, one in enumerate(places)
        ]
        yield f"hmle {name}", {"parameters": given + needed}
        for flag, action in command._option_string_actions.items():
            choices = {"includes": list(action.choices)} if action.choices else {}
            yield f"hmle {name} {flag}", {"takes": _counts(action.nargs), **choices}


def _counts(nargs):
    """How many values a flag takes, with 3 standing for any more."""
    return {None: [1], "?": [0, 1], "*": [0, 1, 2, 3], "+": [1, 2, 3]}.get(nargs, [nargs])


def broken_promises(old, new):
    """A sentence for each way in which a call that suited the old list may fail on the new one."""
    for name, before in old.items():
        if (after := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        for key in ("includes", "takes"):
            # A flag that no longer lists its choices takes them all.
            if key in after or " " not in name:
                yield from (
                    f"{name} lost {one!r}" for one in before.get(key, ()) if one not in after.get(key, ())
                )
        if "parameters" in before and "parameters" not in after:
            yield f"{name} cannot be called"
        elif "parameters" in before:
            yield from (
                f"{name}: {fault}" for fault in _call_faults(before["parameters"], after["parameters"])
            )


def _call_faults(old, new):
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    kinds = {kind for _, kind, _ in new}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"no longer takes any {name}"
        elif name not in now:
            if not name.startswith("--"):  # a flag that has become optional
                yield f"{name} is gone"
        elif kind in POSITIONAL and now[name][:2] not in ((place, kind), (place, POSITIONAL[1])):
            yield f"{name} has moved"
        elif default not in (None, now[name][2]):
            yield f"the default of {name} was {default}"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and has no default"
