"""An extension of Griffe, which reads the docstrings for the reference.

Where parameters share one entry, as in ``family, link``, Griffe gives them all the type and the
default of the first. This gives each its own.
"""

import griffe


class OwnDefaults(griffe.Extension):
    def on_function(self, *, func, **kwargs):
        correct(func)

    def on_class(self, *, cls, **kwargs):
        correct(cls)


def correct(owner):
    for section in owner.docstring.parsed if owner.docstring else []:
        if section.kind is not griffe.DocstringSectionKind.parameters:
            continue
        inferred = [parameter.annotation for parameter in owner.parameters]
        for entry in section.value:
            if entry.name in owner.parameters:
                parameter = owner.parameters[entry.name]
                entry.value = parameter.default
                if any(entry.annotation is annotation for annotation in inferred):
                    entry.annotation = parameter.annotation
