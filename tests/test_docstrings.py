"""Every public name explains its parameters, and has an example. The suite runs the examples."""

import doctest
import inspect
import re
from pkgutil import resolve_name

import msgspec
import pytest

import posl
from posl.readers.keywords import Keywords
from posl_models.ensemble import metalearners
from posl_models.learners.historical import base as historical
from posl_models.learners.individual import library

PUBLIC = {name: getattr(posl, name) for name in posl.__all__}
METHODS = {
    f"{name}.{member}": method
    for name, value in PUBLIC.items()
    if inspect.isclass(value) and not issubclass(value, Exception)
    for member, method in inspect.getmembers(value, inspect.isroutine)
    if not member.startswith("_")
}
BUILT_IN = [path for module in (library, historical, metalearners) for path in module.KINDS.values()]


def unexplained(value, docstring):
    """A parameter is named in backticks, or at the head of an entry under `Parameters`."""
    prose = docstring.partition(">>>")[0]
    heads = re.findall(r"(?m)^([\w*, ]+)\n    \S", prose)
    named = re.findall(r"\w+", " ".join([*heads, *re.findall(r"`(\w+)`", prose)]))
    parameters = () if value is posl.PoslError else inspect.signature(value).parameters
    return [name for name in parameters if name not in ("self", *named) and not name.startswith("_")]


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_a_public_name_explains_each_parameter(name):
    value = (PUBLIC | METHODS)[name]
    assert value.__doc__
    assert unexplained(value, inspect.getdoc(value)) == []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example(name):
    value = PUBLIC[name]
    if inspect.isclass(value) and issubclass(value, msgspec.Struct):  # Its own docstring goes into a JSON Schema.
        assert any(
            name in each.source for each in doctest.DocTestParser().get_examples(inspect.getmodule(value).__doc__)
        )
    else:
        assert doctest.DocTestParser().get_examples(value.__doc__)


def test_train_names_each_keyword():
    assert [name for name in Keywords.__annotations__ if f"`{name}`" not in posl.train.__doc__] == []


@pytest.mark.parametrize("path", BUILT_IN)
def test_a_built_in_kind_explains_each_option(path):
    kind = resolve_name(path)
    inherited = "\n\n".join(inspect.cleandoc(each.__doc__ or "").partition(">>>")[0] for each in kind.__mro__)
    assert kind.__doc__
    assert unexplained(kind, inherited) == []
