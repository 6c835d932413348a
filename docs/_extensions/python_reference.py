"""What autodoc does not do by itself: shorten a long signature, and link to public names."""

import re
from typing import Any

from docutils import nodes
from pydantic import BaseModel
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

import unfolded_ncjt
from unfolded_ncjt import protocol, sionna, training, wmmse

PUBLIC = {
    name: f"{module.__name__}.{name}"
    for module in (wmmse, unfolded_ncjt, protocol, sionna, training)
    for name in module.__all__
}
NAME = re.compile(
    r"(?P<prefix>(?:(?:ncjt|unfolded_ncjt|protocol|sionna|training|wmmse)\.)*)(?P<name>\w+)"
)
ORDINARY_WORDS = {"rates", "protocol", "train", "evaluate", "wmmse", *wmmse.__all__[2:]}
"""Without a prefix, these may as well be a field, a method or a command."""
LINKS_AND_TITLES = (nodes.reference, pending_xref, nodes.title)


def shorten_signature(
    app: Sphinx, kind: str, name: str, value: Any, *_: Any
) -> tuple[str, None] | None:
    """Leave a config's many settings to the list below its signature."""
    is_config = isinstance(value, type) and issubclass(value, BaseModel)
    return ("(**settings)", None) if is_config else None


def link_public_names(app: Sphinx, tree: nodes.document) -> None:
    """Make each public name that is set as code a link to its entry in the reference."""
    for code in list(tree.findall(nodes.literal)):
        match = NAME.fullmatch(code.astext())
        if not match or match["name"] not in PUBLIC or match[0] in ORDINARY_WORDS:
            continue
        if any(
            isinstance(parent, LINKS_AND_TITLES) for parent in (code.parent, code.parent.parent)
        ):
            continue
        is_stage = match["prefix"].endswith("wmmse.")  # `protocol` has a `lift` too
        target = f"{wmmse.__name__}.{match['name']}" if is_stage else PUBLIC[match["name"]]
        link = pending_xref(refdomain="py", reftype="obj", reftarget=target)
        code.parent.replace(code, link)
        link.append(code)


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("autodoc-process-signature", shorten_signature)
    app.connect("doctree-read", link_public_names)
    return {"parallel_read_safe": True}
