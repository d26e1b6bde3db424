"""The public interface as released. Lines may be added to signatures.txt, or gain keywords."""

import inspect
from pathlib import Path

import xrda
import xrda.models
from xrda.accessor import DataAssimilation
from xrda.cli.arguments import build_parser
from xrda.plot.plots import Plots


def described(name, function):
    def short(parameter):
        default = parameter.default
        default = Ellipsis if callable(default) and default is not parameter.empty else default
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = [short(one) for one in inspect.signature(function).parameters.values()]
    return f"{name}{inspect.Signature(parameters)}"


def methods(prefix, kind):
    for name, function in inspect.getmembers(kind, inspect.isfunction):
        if not name.startswith("_") or name == "__call__":
            yield described(f"{prefix}.{name}", function)


def interface():
    yield from methods("da", DataAssimilation)
    yield from methods("da.plot", Plots)
    for module in (xrda, xrda.models):
        for name in module.__all__:
            thing, label = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(thing) and issubclass(thing, Exception):
                yield f"{label} is a {thing.__base__.__name__}"
            else:
                yield described(label, thing)
                yield from methods(label, thing) if inspect.isclass(thing) else ()
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            yield f"$ xrda {command} {' '.join(action.option_strings) or action.metavar}"


def test_the_interface_is_the_one_promised():
    promised = Path(__file__).with_name("signatures.txt").read_text("utf-8").splitlines()
    assert sorted(interface()) == promised
