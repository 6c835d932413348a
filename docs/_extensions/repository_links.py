"""Let the Markdown link to files of the repository, as it must on a code host.

Two pages lie outside docs/, and each has a stand-in here that takes its text. Links to those pages,
and to the scripts in examples/, are pointed at their place in the site.
"""

import os
import re
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
EXAMPLES = ROOT / "examples"
ORIGINALS = {"index": ROOT / "README.md", "model-cards": ROOT / "checkpoints" / "README.md"}
RELATIVE_LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")
TOCTREE = re.compile(r"^```\{toctree\}.*?^```$", re.MULTILINE | re.DOTALL)


def place_in_site(target: Path) -> str:
    """The path from docs/ by which the site reaches a file of the repository."""
    for page, original in ORIGINALS.items():
        if target == original:
            return f"{page}.md"
    if target == EXAMPLES:
        return "gallery/index.rst"
    if target.parent == EXAMPLES and target.suffix == ".py":
        return f"gallery/{target.stem}.rst"
    return Path(os.path.relpath(target, DOCS)).as_posix()


def read_page(app: Sphinx, page: str, source: list[str]) -> None:
    """Give a stand-in the text of its original, and redirect the links of any Markdown page."""
    if app.env.doc2path(page).suffix != ".md":
        return
    text, folder = source[0], DOCS
    if original := ORIGINALS.get(page):
        app.env.note_dependency(original)
        text = "\n\n".join([original.read_text("utf-8"), *TOCTREE.findall(text)])
        folder = original.parent
    source[0] = RELATIVE_LINK.sub(lambda link: place_in_site((folder / link[0]).resolve()), text)


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("source-read", read_page)
    return {"parallel_read_safe": True}
