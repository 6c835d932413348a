"""What the name of a row or column says about it, in any letter case and spelling."""

import re
from collections import Counter
from collections.abc import Sequence

AP = "ap|bs|accesspoint|basestation|gnb|enb|trp|rrh|ru|site|cell|transmitter"
UE = "ue|user|ut|ms|terminal|device|client|receiver"
ANTENNA = "(ant|antenna|element|antennaelement|port|antennaport)"
AXIS_NAMES = {
    AP: ("ap",),
    UE: ("ue",),
    f"({AP}|tx|transmit){ANTENNA}|{ANTENNA}({AP}|tx)": ("ap_ant",),
    f"({UE}|rx|receive){ANTENNA}|{ANTENNA}({UE}|rx)": ("ue_ant",),
    ANTENNA: ("ap_ant", "ue_ant"),
    "tx": ("ap_ant", "ap"),
    "rx": ("ue", "ue_ant"),
    "batch|network|drop|reali[sz]ation|trial|run|setup|instance": ("batch",),
    "sample|snapshot": ("batch", "time"),
    "time(s|ms|step|slot|stamp)?|slot|frame|(ofdm)?symbol": ("time",),
    "(sub)?carrier|sc|tone|subband|p?rb|freq(uency)?([kmg]?hz)?": ("subcarrier",),
    "stream|layer": ("stream",),
    "row": ("row",),
    "col|column": ("column",),
}
"""The axes that a column's name may mean, the likeliest first."""
ID = "id|idx|ind|index|no|nr|num|number|name|label"
SUMMARY = "totals?|sum|summe|gesamt|all|mean|average|avg|median|std|min|max|norm|rms|count"
QUANTITY = "h|g|v|w|csi|channel|precoder|coeff?|coefficient|value|val"
PART_NAMES = {
    "real": "re|real",
    "imag": "im|imag|imaginary",
    "magnitude": "mag|magnitude|abs|amp|amplitude|modulus",
    "phase": "phase|angle|arg",
}


def words(name: str) -> list[str]:
    """The words of a name, in lower case: "Re(txAnt_1)" gives re, tx, ant and 1."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def axes_meant_by(name: str) -> tuple[str, ...]:
    """The axes whose ids a column of this name may hold."""
    joined = "".join(words(name))
    for pattern, axes in AXIS_NAMES.items():
        if re.fullmatch(f"({ID})?({pattern})s?({ID})?", joined):
            return axes
    return ()


def names_ids(name: str) -> bool:
    """Whether the name is one for ids, such as "user", "No." or pandas' "Unnamed: 0"."""
    parts = words(name)
    if name == "#" or parts[:1] == ["unnamed"] or axes_meant_by(name):
        return True
    return bool(parts and re.fullmatch(f"{ID}|count", parts[-1]))


def names_summary(name: str) -> bool:
    """Whether the name is one for a statistic of the other rows or columns."""
    return bool(re.fullmatch(f"(grand|row|col|column)?({SUMMARY})", "".join(words(name))))


def names_quantity(name: str) -> bool:
    """Whether the name is one for the values of a long table."""
    inputs = "weights?|serving|mask|gain|(error|noise|max)?power"
    return bool(re.fullmatch(f"{QUANTITY}|{inputs}", "".join(words(name))))


def part_meant_by(name: str) -> str | None:
    """The part of a complex number that the name stands for, as a key of `PART_NAMES`."""
    for part, pattern in PART_NAMES.items():
        joined = f"({QUANTITY})?({pattern})(part)?({QUANTITY}|db|deg|rad)?"
        if any(re.fullmatch(joined, word) for word in words(name)):
            return part
    return None


def stem(name: str) -> str:
    """The name without its numbers, which "ant 1" and "ant 2" have in common."""
    return "".join(word for word in words(name) if not word.isdigit())


def numbered_stems(names: Sequence[str]) -> set[str]:
    """The stems that several of the names share, each with a number."""
    stems = Counter(stem(name) for name in names if re.search(r"\d", name))
    return {shared for shared, count in stems.items() if count > 1}
