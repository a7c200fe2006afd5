"""Runs the code in the manual. As a script, it rewrites the pages' output and pictures."""

import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from contextlib import redirect_stdout
from pathlib import Path

from ccrm.cli.main import main as ccrm_main
from momentgen.cli import main as momentgen_main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = {"ccrm": ccrm_main, "momentgen": momentgen_main}
BLOCK = re.compile(r"```(python|sh)\n(.*?)```(\n\n```output\n.*?```)?", re.DOTALL)


def with_output(text):
    """The page, with what its code prints now. Files are written to the working folder."""
    names = {}

    def run(block):
        language, code, shown = block.groups()
        with redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                exec(code, names)
            for line in code.splitlines() if language == "sh" else ():
                command, *arguments = shlex.split(line, True)
                assert command not in COMMANDS or COMMANDS[command](arguments) == 0, line
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().rstrip().splitlines())
        return f"```{language}\n{code}```" + f"\n\n```output\n{output}```" * bool(shown)

    return BLOCK.sub(run, text)


def pictures(page):
    return re.findall(r"!\[.*?\]\(images/(.*?)\)", page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            page.write_text(with_output(page.read_text(encoding="utf-8")), encoding="utf-8")
            for name in pictures(page):
                shutil.copy(name, page.parent / "images")
            os.chdir(ROOT)
