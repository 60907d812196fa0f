"""Run a page's blocks in order, here. One process serves them all, so xmed is imported once."""

import re
import runpy
import shlex
import sys
from pathlib import Path

from manual_files import WRITERS

from xmed._cli.main import main


def run_command(program, *arguments):
    if program == "xmed":
        main(arguments, prog_name="xmed", standalone_mode=False)
    else:
        assert program == "python"
        sys.argv = list(arguments)
        runpy.run_path(arguments[0], run_name="__main__")


if __name__ == "__main__":
    page, names = Path(sys.argv[1]), {}
    if page.name in WRITERS:
        names = WRITERS[page.name]() or {}
    blocks = re.findall(r"^```(bash|python)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    for language, block in blocks:
        if language == "python":
            exec(block, names)
        else:
            for line in block.replace("\\\n", "").splitlines():
                run_command(*shlex.split(line, comments=True))
