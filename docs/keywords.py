"""A Griffe extension: the API reference shows the signatures that `spelled_out` makes."""

import inspect

import griffe


class SpelledOut(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if any(each.callable_path.endswith(".spelled_out") for each in func.decorators):
            signature = inspect.signature(griffe.dynamic_import(func.path))
            func.parameters = griffe.Parameters(*map(parameter, signature.parameters.values()))


def parameter(own: inspect.Parameter) -> griffe.Parameter:
    default = None if own.default is own.empty else repr(own.default)
    if default and default.startswith("<"):  # A default in words, which only formats as a string.
        default = repr(default)
    return griffe.Parameter(
        own.name, kind=griffe.ParameterKind[own.kind.name.lower()], default=default
    )
