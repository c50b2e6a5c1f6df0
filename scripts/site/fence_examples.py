"""For the docs site: show the examples in docstrings as code."""

import re

import griffe


class FenceExamples(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            text = obj.docstring.value
            obj.docstring.value = re.sub(
                r"^>>> .*(\n.+)*", "```pycon\n\\g<0>\n```", text, flags=re.M
            )
