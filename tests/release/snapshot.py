"""What a release promises, as JSON values: its interface, and the contents of its results.

`python tests/release/snapshot.py FOLDER` records the installed ccrm there. Run it once for each
release, into a new folder beside this file; test_release.py holds every later commit to each.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pickle
import re
import runpy
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import ccrm
import momentgen

FORMULA = "y ~ x + z1 + z2"
PROGRAMS = ("ccrm", "momentgen")
# The fits whose answers for a few rows are recorded too.
APPLIED = (
    "likelihood_terms", "optimal_terms", "types_shares", "types_units", "types_scales",
    "absorbed_optimal", "absorbed_likelihood", "within_optimal", "within_likelihood",
    "censored", "censored_by_row", "constrained_likelihood",
)  # fmt: skip


def signature(function):
    """Each argument's kind, position and default. Functions as defaults have no stable text."""
    found = {}
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        default = "required" if argument.default is argument.empty else repr(argument.default)
        if name[0] != "_":
            found[name] = {
                "position": position if argument.kind is argument.POSITIONAL_OR_KEYWORD else None,
                "default": "function" if "<function" in default else default,
                "gathers": argument.kind is argument.VAR_KEYWORD,
            }
    return found


def public(value):
    return [name for name in dir(value) if name[0] != "_"]


def names():
    found = {}
    for package in (ccrm, momentgen):
        for name in package.__all__:
            value, key = getattr(package, name), f"{package.__name__}.{name}"
            if inspect.isclass(value) and issubclass(value, Exception):
                found[key] = {base.__name__: True for base in value.__mro__}
                continue
            found[key] = signature(value)
            for member in public(value) if inspect.isclass(value) else ():
                method = inspect.getattr_static(value, member)
                found[f"{key}.{member}"] = signature(method) if inspect.isfunction(method) else {}
    return found


def flags():
    """Each command's flags, with what they default to and accept."""
    found = {}

    def capture(parser, *_):
        (commands,) = parser._subparsers._group_actions
        for command in commands.choices:
            found[f"{parser.prog} {command}"] = {
                flag: {
                    "default": action.default,
                    "nargs": action.nargs,
                    "required": action.required,
                    "choices": dict.fromkeys(action.choices or (), True),
                }
                for action in commands.choices[command]._actions
                for flag in action.option_strings or [action.dest]
            }
        raise SystemExit

    with mock.patch("argparse.ArgumentParser.parse_args", capture):
        for program in PROGRAMS:
            with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
                runpy.run_module(program, run_name="__main__")
    return found


def contents(value):
    """Every public attribute, all the way down."""
    if isinstance(value, pd.DataFrame):
        return {str(name): contents(column) for name, column in value.items()}
    if isinstance(value, pd.Series):
        return contents(value.to_dict())
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [contents(item) for item in value]
    found = {str(k): contents(v) for k, v in value.items()} if isinstance(value, Mapping) else {}
    if isinstance(value, ccrm.Table):
        return value.to_csv()
    if dataclasses.is_dataclass(value) or isinstance(value, ccrm.GroupResults):
        attributes = {name: getattr(value, name) for name in public(value)}
        return found | {k: contents(v) for k, v in attributes.items() if not callable(v)}
    return found if isinstance(value, Mapping) else value


def sample():
    data = ccrm.simulate(ccrm.paper_design(), 6000, seed=11)
    data.loc[3, "z1"] = np.nan
    groups = np.where(data.index < 4, "tiny", np.where(data.index % 2, "odd", "even"))
    return data.assign(g=groups, w=1.0 + data.index % 3, c=data.index % 300)


def panel():
    """Two types with all that can set them apart, in units of three rows."""
    design = ccrm.Design(
        [1, 3], [0.4, 0.6], types=True, intercept=(0, 2), shares=[[0], [1]], scale=[0.3],
        type_scales=[1, 1.5], unit_size=3, u=lambda rng, x: rng.gamma(3, 0.5, len(x)) - 1.5,
    )  # fmt: skip
    data = ccrm.simulate(design, 4500, seed=12)
    return data.assign(g=np.where(data.unit % 2, "odd", "even"))


def fits_of_types():
    data = panel()
    types = {"random": ["Intercept", "x"], "types": 2}
    likelihood = types | {"method": "likelihood"}
    return {
        "types_gmm": ccrm.fit(FORMULA, data, **types, cluster="unit"),
        "types_optimal": ccrm.fit(FORMULA, data, **types, method="optimal"),
        "types_likelihood": ccrm.fit(FORMULA, data, **likelihood),
        "types_shares": ccrm.fit(FORMULA, data, **likelihood, shares="w1 + g", scale="center(s1)"),
        "types_units": ccrm.fit(FORMULA, data, **likelihood, shares="w1", unit="unit"),
        "types_scales": ccrm.fit(FORMULA, data, **likelihood, scale_by_type=True, normals=1),
        "types_arrays": ccrm.fit_arrays(
            data.y, data.x, data[["z1", "z2"]], intercept="random", types=2, method="likelihood",
            shares=data.w1, scale=data.s1, unit=data.unit,
        ),
    }  # fmt: skip


def firms():
    """Firms of 40 rows over 8 years, each with an effect; and outcomes that are top-coded."""
    design = ccrm.Design([1, 3], [0.4, 0.6], unit_size=40, unit_effects=1.0)
    data = ccrm.simulate(design, 4000, seed=13)
    data = data.assign(year=data.index % 8, market=data.index % 67, cap=8.0 + data.index % 2)
    data["y"] += data["year"] / 4
    return data.assign(topped=data["y"].clip(upper=8), capped=data["y"].clip(upper=data["cap"]))


def fits_with_options():
    """Absorbed, censored, constrained and profiled."""
    data, short = firms(), panel().assign(period=lambda d: d.index % 3)
    found = {}
    for method in ("gmm", "optimal", "likelihood"):
        model = {"random": "x", "method": method}
        found |= {
            f"absorbed_{method}": ccrm.fit(
                f"{FORMULA} | unit + year", data, **model, cluster="unit"
            ),
            f"unclustered_{method}": ccrm.fit(f"{FORMULA} | unit", data, **model),
            f"two_way_{method}": ccrm.fit(FORMULA, data, **model, cluster=["unit", "market"]),
            f"within_{method}": ccrm.fit(
                f"{FORMULA} | unit + period", short[1:-1], **model, unit="unit"
            ),
            f"constrained_{method}": ccrm.fit(
                FORMULA, sample(), **model, constraints=["b_1 = 1", "z1 = z2"]
            ),
        }
        if method != "gmm":
            found[f"profiled_{method}"] = ccrm.fit(
                FORMULA, sample()[:1500], **model, intervals="profile"
            )
    likelihood = {"data": data, "random": "x", "method": "likelihood"}
    found["censored"] = ccrm.fit("topped ~ x + z1 + z2", **likelihood, censored=(None, 8))
    found["censored_by_row"] = ccrm.fit(
        "capped ~ x + z1 | year", **likelihood, censored=(None, "cap")
    )
    return found


def fits():
    """One result for each path through the estimators."""
    data, slopes = sample(), ["x1", "x2"]
    pair = ccrm.simulate(ccrm.Design([(1, 2), (0.5, 2)], [[0.3, 0.2], [0.1, 0.4]]), 20_000, seed=3)
    three = ccrm.simulate(ccrm.paper_design(distribution="three"), 50_000, seed=4)
    constant = ccrm.simulate(ccrm.paper_design(distribution="constant"), 3000, seed=1)
    found = {"constant": ccrm.fit(FORMULA, constant, "x")}
    for method in ("gmm", "optimal", "likelihood"):
        cases = {
            "plain": ccrm.fit(FORMULA, data, "x", method=method),
            "terms": ccrm.fit(
                "y ~ x + center(z1) + poly(z2, 2) + C(c % 3) + g",
                data[4:],
                "x",
                method=method,
                weights="w",
                cluster="c",
            ),
            "arrays": ccrm.fit_arrays(
                three.y - 0.25, three.x, three[["z1", "z2"]], K=3, intercept=False, method=method
            ),
            "pair": ccrm.fit("y ~ x1 + x2 + z1 + z2", pair, slopes, method=method),
        }
        found |= {f"{method}_{name}": result for name, result in cases.items()}
    return found | fits_of_types() | fits_with_options()


def examples():
    """Every kind of object that a user may have kept."""
    data, results = sample(), fits()
    system = momentgen.derive(2).system()
    return results | {
        "groups": ccrm.fit_groups(FORMULA, data, "x", by="g"),
        "system": ccrm.fit_system(system, data, formula=FORMULA, random="x"),
        "system_profiled": ccrm.fit_system(
            system.restrict({system.parameters[0]: 0.5}),
            data,
            formula=FORMULA,
            random="x",
            intervals="profile",
        ),
        "selection": ccrm.select_k(FORMULA, data, "x", K_max=2),
        "selection_tests": ccrm.select_k(
            FORMULA, data[:800], "x", K_max=2, method="likelihood", normals=1, replications=19
        ),
        "groups_types": ccrm.fit_groups(
            FORMULA, panel(), ["Intercept", "x"], by="g", types=2, method="likelihood", unit="unit"
        ),
        "comparison": ccrm.compare("y ~ x + z1", data[:2000], "x"),
        "comparison_units": ccrm.compare("y ~ x", panel()[:1500], "x", unit="unit"),
        "design_types": ccrm.Design([1, 2], [0.4, 0.6], types=True, shares=[[0], [1]], unit_size=2),
        "bootstrap": ccrm.bootstrap(FORMULA, data, "x", replications=5),
        "montecarlo": ccrm.montecarlo(ccrm.paper_design(), 500, 4, workers=1),
        "table": ccrm.table(results["gmm_plain"]),
        "summary": results["gmm_plain"].summary(),
        "identification": ccrm.identify(2, p=2),
        "design": ccrm.paper_design("categorical_u"),
    }


def posterior(result):
    return contents(result.posterior(sample()[4:9]))


def applied(name, result):
    """What a fit says about a few rows."""
    if name.startswith(("types", "within")):
        rows = panel().assign(period=lambda d: d.index % 3)[3:9]
    elif name.startswith(("absorbed", "censored")):
        rows = firms()[35:45]
    else:
        rows = sample()[4:9]
    found = {"predict": result.predict(rows), "residuals": result.residuals(rows, by_type=True)}
    if result.method == "likelihood":
        found["posterior"] = result.posterior(rows)
    return contents(found)


def record(folder):
    folder.mkdir()
    held = {}
    for name, value in examples().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
        if isinstance(value, ccrm.Result | ccrm.GroupResults | ccrm.SystemResult):
            value.save(folder / f"{name}.json")
        held[name] = contents(value)
        if name == "likelihood_terms":
            held["posterior"] = posterior(value)
        if name in APPLIED:
            held[f"{name} applied"] = applied(name, value)
    for name, values in {"interface": names() | flags(), "contents": held}.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.items())
        text = "{\n" + ",\n".join(lines) + "\n}\n"
        assert not re.search(r"0x[0-9a-f]{6}", text)
        (folder / f"_{name}.json").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ccrm.CCRMWarning)
    record(Path(sys.argv[1]))
