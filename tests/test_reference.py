"""The docstrings from which the reference is built."""

import doctest
import importlib
import inspect
import re

import pytest
from conftest import ROOT

import jhomog

WITH_EXAMPLES = sorted(path for path in (ROOT / "jhomog").rglob("*.py") if ">>> " in path.read_text(encoding="utf-8"))
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jhomog, jhomog.recipes, jhomog.examples)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize(
    "name", [".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for path in WITH_EXAMPLES]
)
def test_the_examples_run(name):
    result = doctest.testmod(importlib.import_module(name))
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_page_with_its_arguments_and_an_example(name):
    pages = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "docs" / "reference").glob("*.md"))
    text = inspect.getdoc(PUBLIC[name])
    assert f"\n::: {name}\n" in pages
    assert ">>> " in text
    if inspect.isfunction(PUBLIC[name]):
        assert set(inspect.signature(PUBLIC[name]).parameters) <= set(
            re.findall(r"^    \**(\w+): ", text, re.MULTILINE)
        )
