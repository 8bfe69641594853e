"""The examples in the operator's guide, so that tests run what it says."""

import re

from tests.deploy.containers import ROOT

TEXT = (ROOT / "docs/operators/operations.md").read_text()


def example(language, start=""):
    [block] = re.findall(rf"^```{language}\n({re.escape(start)}.*?)^```", TEXT, re.M | re.S)
    return block
