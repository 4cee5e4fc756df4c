import os
import subprocess
import sys

import pytest

from tests.docs import examples
from tests.support import ROOT

PAGES = [page for page in sorted((ROOT / "docs").rglob("*.md")) if examples.examples(page)]


def run_page(page, folder):
    environment = os.environ | {"MPLBACKEND": "agg"}
    arguments = [sys.executable, examples.__file__, page]
    return subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    done = run_page(page, tmp_path)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]


@pytest.mark.parametrize("block", ["python\nassert open('a.txt').read() == 'other'", "bash\ngrep other a.txt\ntrue"])
def test_a_broken_example_is_noticed(block, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f'```text title="a.txt"\nwords\n```\n\n```{block}\n```\n')
    assert run_page(page, tmp_path).returncode == 1
    assert (tmp_path / "a.txt").read_text() == "words\n"
