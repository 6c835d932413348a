"""Making a user's text show as it was typed, in Markdown and in LaTeX."""

import re
import unicodedata

# An underscore within a word, as in max_iterations, is no markup. A terminal shows every backslash.
MARKDOWN_MARKUP = re.compile(
    r"[\\`*$~]|(?<![^\W_])_|_(?![^\W_])|<(?=[^\s\d=])|&(?=#?\w+;)|(?<=\])\(|\[(?=\^)"
)
GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def _greek_macro(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return rf"$\{name.capitalize() if letter.isupper() else name.lower()}$"


LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "#$%&_{}"}
    # After \\ or a rule, these would be read as its argument or its star.
    | {sign: f"{{{sign}}}" for sign in "[]*"}
    | {letter: _greek_macro(letter) for letter in GREEK}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",  # the default font encoding has it in no other face
        "±": r"$\pm$",
        "−": "$-$",
        "≤": r"$\le$",
        "≥": r"$\ge$",
        "≈": r"$\approx$",
        "∞": r"$\infty$",
    }
)


def markdown_text(text: str) -> str:
    """Escape what Markdown would take for markup within a line. `aligned` escapes the bars."""
    return MARKDOWN_MARKUP.sub(r"\\\g<0>", text)


def latex_text(text: str) -> str:
    """Escape text for LaTeX, with no need for a package. A number gets a true minus sign."""
    text = re.sub(r"(?<![^\s=(])-(?=\d)", "−", text).translate(LATEX)
    return re.sub(r"([-',])(?=\1)", r"\1\\kern0pt", text)  # no ligature: -- would become a dash
