"""What import-linter cannot see: circles, one list of options, and types for editors."""

import inspect
import re
from graphlib import TopologicalSorter

import grimp
import pytest
from cases import ROOT

import ccrm
from ccrm.options import KEYWORDS, Options

SEAMS = {
    ("momentgen.runtime.kernel", "momentgen.codegen.generate"),
    ("momentgen.algebra.printable", "momentgen.render.pages"),
}
# The options that make no sense for a function.
LEFT_OUT = {
    "fit": set(),
    "fit_arrays": set(),
    "fit_groups": set(),
    "bootstrap": set(),
    "select_k": {"K", "order", "start", "constraints", "independent"},
    "montecarlo": {
        "weights",
        "weight_type",
        "threads",
        "shares",
        "scale",
        "intervals",
    },
    "precision": {"weights", "weight_type", "shares", "scale", "intervals"},
}


def test_no_circle_between_modules_or_through_a_package():
    graph = grimp.build_graph("ccrm", "momentgen", cache_dir=None)
    edges = {
        module: {
            m for m in graph.find_modules_directly_imported_by(module) if (module, m) not in SEAMS
        }
        for module in graph.modules
    }
    assert len(list(TopologicalSorter(edges).static_order())) == len(edges)


def test_no_module_hides_a_function():
    assert not {path.stem for path in (ROOT / "ccrm").iterdir()} & set(ccrm.__all__)


@pytest.mark.parametrize("name", LEFT_OUT)
def test_every_function_takes_every_option_with_one_default(name):
    arguments = inspect.signature(getattr(ccrm, name)).parameters
    assert set(KEYWORDS) - set(arguments) == LEFT_OUT[name]
    for keyword in (
        set(KEYWORDS) - LEFT_OUT[name] - ({"K"} if name in ("montecarlo", "precision") else set())
    ):
        assert arguments[keyword].default == getattr(Options, keyword)
        assert keyword in ccrm.fit.__doc__


def test_every_property_of_a_result_declares_its_type():
    for name, member in inspect.getmembers(ccrm.Result, lambda m: isinstance(m, property)):
        assert member.fget.__annotations__.get("return", "Any") != "Any", name


def test_a_result_is_read_through_its_accessors():
    """`record_of`, `parameters_of` and `content_of`; only a result itself uses what they hide."""
    private = re.compile(r"(?<!\bself)\._(record|fitted|parameters|vocabulary|described)\b")
    reaches = [
        path.name
        for path in sorted((ROOT / "ccrm").rglob("*.py"))
        for _ in private.finditer(path.read_text(encoding="utf-8"))
    ]
    assert reaches == ["records.py", "exported.py", "parameters.py"]
