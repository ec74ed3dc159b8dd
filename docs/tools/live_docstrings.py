"""Griffe reads source files, but a command gets its keywords and their descriptions on import."""

import inspect

import griffe

import epiplume


class LiveDocstrings(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for name in epiplume.COMMANDS:
            live, read = getattr(epiplume, name), pkg[name].final_target
            read.docstring = griffe.Docstring(inspect.getdoc(live), parent=read, parser="google")
            read.parameters = griffe.Parameters(
                *map(_parameter, inspect.signature(live).parameters.values())
            )


def _parameter(x):
    default = None if x.default is x.empty else repr(x.default)
    return griffe.Parameter(x.name, kind=griffe.ParameterKind[x.kind.name.lower()], default=default)
