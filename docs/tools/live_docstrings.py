"""Griffe reads source files, but a command gets the descriptions of its keywords on import."""

import inspect

import griffe

import epiplume

_KINDS = griffe.ParameterKind


class LiveDocstrings(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for name in epiplume.COMMANDS:
            live, read = getattr(epiplume, name), pkg[name].final_target
            read.docstring.value = inspect.getdoc(live)
            if hasattr(live, "declaration"):  # whose fifty keywords would fill the screen
                subject = next(iter(read.parameters))
                options = griffe.Parameter("options", kind=_KINDS.var_keyword)
                read.parameters = griffe.Parameters(subject, options)
