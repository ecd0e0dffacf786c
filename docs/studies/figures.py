"""Draw the figures of the worked analyses, by running their pages.

    python docs/studies/figures.py

Each image in a page is the `figure` that its code made last.
"""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1]
PAGES = ["survival.md", "field.md"]

for page in PAGES:
    namespace = {}
    pattern = r"^```python\n(.*?)^```|\]\((figures/\w+\.png)\)"
    for code, image in re.findall(pattern, (DOCS / page).read_text("utf-8"), re.M | re.S):
        if image:
            namespace["figure"].savefig(DOCS / image, dpi=90)
        else:
            exec(code, namespace)
