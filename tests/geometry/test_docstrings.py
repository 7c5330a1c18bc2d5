"""The public names of geometry_models have docstrings, and the examples in them hold."""

import doctest
import inspect

import pytest
import torch

import geometry_models as gm


@pytest.mark.parametrize("name", gm.__all__)
def test_a_public_name_and_its_methods_are_described(name):
    public = getattr(gm, name)
    assert public.__doc__
    members = [x for x in vars(public) if not x.startswith("_")]
    methods = [
        x for x in members if callable(value := getattr(public, x)) or isinstance(value, property)
    ]
    assert [x for x in methods if not inspect.getdoc(getattr(public, x))] == []


@pytest.mark.parametrize("name", ["__init__", *gm.__all__])
def test_the_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    documented = gm if name == "__init__" else getattr(gm, name)
    runner = doctest.DocTestRunner(verbose=False)
    for test in doctest.DocTestFinder().find(documented, name, globs={"gm": gm, "torch": torch}):
        assert not runner.run(test).failed
