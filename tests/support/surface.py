"""The public surface of queuecheck as plain data: names, arguments with their defaults, attributes and flags."""

import dataclasses
import inspect

import typer

import queuecheck as qc
from queuecheck.analytic import diagnostics, equations
from queuecheck.cli import app

MODULES = {"queuecheck": qc, "queuecheck.analytic.equations": equations, "queuecheck.analytic.diagnostics": diagnostics}


def arguments(function):
    """Each as name, how it may be passed, and its default if that is a plain value."""
    found = []
    for parameter in inspect.signature(function).parameters.values():
        plain = isinstance(parameter.default, bool | int | float | str | tuple | None)
        default = repr(parameter.default) if plain else "required" if parameter.default is parameter.empty else "given"
        found.append([parameter.name, parameter.kind.name, default])
    return found


def of_class(cls):
    names = {*dir(cls), *(name for base in cls.__mro__ for name in getattr(base, "__annotations__", {}))}
    public = sorted(name for name in names if not name.startswith("_"))
    ours = [name for name in public if getattr(getattr(cls, name, None), "__module__", "").startswith("queuecheck")]
    methods = {name: arguments(getattr(cls, name)) for name in ours if inspect.isfunction(getattr(cls, name))}
    is_result = dataclasses.is_dataclass(cls) and any(field.name.startswith("_") for field in dataclasses.fields(cls))
    if inspect.isfunction(cls.__init__) and not is_result:
        methods["__init__"] = arguments(cls.__init__)
    is_error = issubclass(cls, BaseException)
    return {
        "attributes": [] if is_error else public,
        "calls": methods,
        "bases": [base.__name__ for base in cls.__mro__[1:] if is_error or base.__name__ in qc.__all__],
    }


def describe(thing):
    if inspect.isclass(thing):
        return of_class(thing)
    if callable(thing):
        return {"attributes": [], "calls": {"__call__": arguments(thing)}, "bases": []}
    return {"attributes": list(thing), "calls": {}, "bases": []}


def surface():
    found = {
        f"{path}.{name}": describe(getattr(module, name)) for path, module in MODULES.items() for name in module.__all__
    }
    found["an exact distribution"] = of_class(type(qc.solve("m-m-c").distribution("wait")))
    simulation = qc.simulate("m-m-c", metrics="wait", customers=10**5)
    found["a simulated distribution"] = of_class(type(simulation.distribution("wait")))
    for made_by_us in ("an exact distribution", "a simulated distribution"):
        found[made_by_us]["calls"].pop("__init__", None)
    found["a report's settings"] = of_class(type(qc.Report(()).settings))
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for parameter in command.params for flag in parameter.opts if flag.startswith("--")]
        found[f"queuecheck {name}"] = {"attributes": flags, "calls": {}, "bases": []}
    return found
