"""Writing and checking the committed kernels."""

from dataclasses import replace
from pathlib import Path

from momentgen.algebra.derivation import Derivation
from momentgen.algebra.families import built_in_family
from momentgen.codegen.generate import instrument_source, model_source
from momentgen.codegen.print_conditional import conditional_source
from momentgen.codegen.print_family import family_source
from momentgen.codegen.print_likelihood import likelihood_formulas, likelihood_source
from momentgen.runtime.family import BUILT_IN
from momentgen.runtime.files import write_atomically
from momentgen.runtime.specification import specify

_SPECIFICATIONS = (
    specify(1),
    specify(2, S=4),
    specify(2, S=5),
    specify(2, S=6),
    specify(3, S=6),
    specify(2, order=4),  # for bounds
    replace(specify(2, order=4), S=None),
    specify(2, p=2),
    specify(2, types=2, intercept=True),
    *(replace(specify(K), S=None) for K in (1, 2, 3)),  # for the optimal method
)
_INSTRUMENTS = ((1, 1), (1, 3), (1, 4), (1, 5), (2, 3))


def _expected_files() -> dict[str, str]:
    files = {"likelihood.py": likelihood_source(), "likelihood.md": likelihood_formulas()}
    files["conditional.py"] = conditional_source()
    for spec in _SPECIFICATIONS:
        files[f"{spec.name}.py"] = model_source(spec)
        files[f"{spec.name}.md"] = Derivation(spec).render("markdown")
    for name in BUILT_IN:
        files[f"family_{name}.py"] = family_source(built_in_family(name)._form)
        files[f"family_{name}.md"] = built_in_family(name).render("markdown")
    return files | {f"optimal_p{p}_order{r}.py": instrument_source(p, r) for p, r in _INSTRUMENTS}


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace")


def check(folder: Path) -> list[str]:
    """How the folder differs from a fresh build."""
    expected = _expected_files()
    present = {path.name for path in folder.glob("[!.]*") if path.is_file()}
    return [
        *(f"missing: {name}" for name in sorted(expected.keys() - present)),
        *(f"not generated: {name}" for name in sorted(present - expected.keys())),
        *(
            f"differs: {name}"
            for name in sorted(present & expected.keys())
            if _read(folder / name) != expected[name]
        ),
    ]


def build(folder: Path) -> list[str]:
    """Write the files that are missing or differ, and return their names."""
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    for name, text in _expected_files().items():
        if not (folder / name).is_file() or _read(folder / name) != text:
            write_atomically(folder / name, text)
            written.append(name)
    return written
