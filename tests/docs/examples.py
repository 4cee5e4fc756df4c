"""Runs the examples of one page of the manual in the current folder: python examples.py PAGE"""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

BLOCK = re.compile(r'^( *)```(\w+)(?: title="([^"]+)")?\n(.*?)^\1```$', re.MULTILINE | re.DOTALL)


def examples(page):
    """Each block that is run or written to a file, as (language, file name, line, text)."""
    text = page.read_text("utf-8")
    return [
        (block[2], block[3], text.count("\n", 0, block.start(4)), textwrap.dedent(block[4]))
        for block in BLOCK.finditer(text)
        if block[3] or block[2] in ("python", "bash")
    ]


def main(page):
    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    sys.path.insert(0, os.getcwd())
    names = {"__name__": "__main__"}
    for language, name, line, text in examples(page):
        if name:
            Path(name).write_text(text, "utf-8")
        elif language == "bash":
            subprocess.run(["bash", "-e", "-o", "pipefail", "-c", text], check=True)
        else:
            exec(compile("\n" * line + text, page, "exec"), names)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
