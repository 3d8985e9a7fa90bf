"""Planting a bug in a function of the package, to see that a test would notice it."""

import inspect
import textwrap


def plant(monkeypatch, function, right, wrong):
    source, scope = textwrap.dedent(inspect.getsource(function)), dict(function.__globals__)
    assert source.count(right) == 1
    exec(source.replace(right, wrong), scope)
    monkeypatch.setattr(function, "__code__", scope[function.__name__].__code__)
