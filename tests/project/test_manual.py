"""The examples of each page form one script, which runs on 2 ranks without a warning."""

import re

import pytest
from processes import ROOT, run

pytestmark = [pytest.mark.serial, pytest.mark.slow]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


README = ROOT / "README.md"
PAGES = [README, *filter(examples, sorted(ROOT.glob("docs/*.md")))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_in_the_documents(tmp_path, page):
    check = ["assert 0 < result.error_bound <= 1e-8 * result.norm\n"] if page == README else []
    (tmp_path / "example.py").write_text("".join(examples(page) + check))
    run(tmp_path, "example.py")
