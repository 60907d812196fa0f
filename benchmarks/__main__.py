"""Run one benchmark, as in `python -m benchmarks med_speed`. With no name, list them."""

import ast
import os
import sys
from pathlib import Path

PURPOSES = {
    "speed": "Time and memory",
    "validity": "Size, power and coverage, by simulation",
    "studies": "Public data whose answer is known",
}
SCRIPTS = {
    path.stem: path
    for purpose in PURPOSES
    for path in sorted((Path(__file__).parent / purpose).glob("*.py"))
}


def description(name: str) -> str:
    return ast.get_docstring(ast.parse(SCRIPTS[name].read_text())) or ""


def listing() -> str:
    lines = ["python -m benchmarks NAME [ARGUMENTS]; NAME --help says what it takes."]
    for purpose, heading in PURPOSES.items():
        lines += ["", f"{heading}:"]
        names = [name for name, path in SCRIPTS.items() if path.parent.name == purpose]
        lines += [f"  {name:<19}{description(name).splitlines()[0]}" for name in names]
    return "\n".join(lines)


if __name__ == "__main__":
    name, *arguments = sys.argv[1:] or ["--help"]
    if name in ("-h", "--help"):
        print(listing())
    elif name not in SCRIPTS:
        sys.exit(f"There is no benchmark {name!r}.\n\n{listing()}")
    elif {"-h", "--help"} & set(arguments):
        print(description(name))
    else:  # as the main module, so that the processes that it starts can import it
        module = f"benchmarks.{SCRIPTS[name].parent.name}.{name}"
        os.execv(sys.executable, [sys.executable, "-m", module, *arguments])
