"""Run pages of the manual, and rewrite the output and the pictures that they show.

    python docs/refresh.py docs/trial.md README.md

A ``text`` block straight after a ``python`` block is what that code prints. A picture that is named
after its page, as ``trial.png`` or ``trial-means.png``, is the last `figure` that the code made.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

from matplotlib import pyplot

PARTS = re.compile(
    r"^```python\n(?P<code>.*?)^```(?P<output>\n\n```text\n.*?^```)?|\]\((?P<picture>\S+\.png)\)",
    re.MULTILINE | re.DOTALL,
)


def refresh(page):
    namespace = {"__name__": "example"}

    def rewrite(part):
        if part["picture"]:
            picture = page.parent / part["picture"]
            if re.fullmatch(rf"{page.stem.lower()}(-.+)?", picture.stem):
                namespace["figure"].savefig(picture, dpi=100)
            return part[0]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(part["code"], page.name, "exec"), namespace)
        if not part["output"]:
            return part[0]
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
        return f"```python\n{part['code']}```\n\n```text\n{output}\n```"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(PARTS.sub(rewrite, page.read_text("utf-8")), "utf-8")
    pyplot.close("all")


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    for name in sys.argv[1:] or sys.exit(__doc__):
        refresh(Path(name).resolve())
