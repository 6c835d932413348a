"""The rows of a comparison as a table with notes, in Markdown and in LaTeX."""

from typing import Any, NamedTuple

from ..problem.criteria import LEAST_POWER
from .conditions import TRANSMISSIONS, Conditions
from .escaping import markdown_text
from .series import SNR, Label, place, shown
from .tables import Row, aligned, tabular

HEADINGS = {
    "wsr": "WSR bit/s/Hz ± 95%",
    "geometric_mean": "Geometric mean ± 95%",
    "least_rate": "Least rate ± 95%",
    "value": "Objective ± 95%",
}
Column = tuple[str, str, str]
"""A heading, the key of its values in a row, and their format."""
SHARE = ("Share", "share", ".2%")
DIFFERENCE = ("Difference ± 95%", "difference", "+.2f")
MET = ("Met", "met", ".1%")
TIME = ("ms/network", "ms_per_network", ".3f")


class Summary(NamedTuple):
    """A report's rows, with what it takes to explain them. `metric` is the key of the score."""

    rows: list[Row]
    reference: str
    metric: str
    axis: str
    conditions: dict[Label, Conditions]
    setting: dict[str, Any]

    def marked(self, rows: list[Row]) -> list[Row]:
        """Return the rows, with a mark on the label of each method that was ever infeasible."""
        infeasible = {row["method"] for row in self.rows if row["feasible"] < 1}
        return [
            row | {"method": f"{row['method']} (infeasible)"}
            if row["method"] in infeasible
            else row
            for row in rows
        ]

    def markdown(self) -> str:
        """Return one line for each case and method, and the notes."""
        columns = self._columns()
        header = ["Method", *(heading for heading, _, _ in columns)]
        lines = [
            [row["method"], *(_cell(row, column) for column in columns)]
            for row in self.marked(self.rows)
        ]
        header, *lines = ([markdown_text(cell) for cell in line] for line in [header, *lines])
        notes = [
            f"Share and difference are against {self.reference}, network by network.",
            "5th pct is the rate that 95% of the UEs exceed, and Nothing the share left without.",
            *self._notes_on_rates(),
            *self._notes_on_fronthaul(),
        ]
        return "\n".join([aligned(header, lines), "", *map(markdown_text, notes)])

    def latex(self) -> str:
        """Return a table for a paper, with a line for each method and a column for each case."""
        by_method: dict[str, list[Row]] = {}
        for row in self.marked(self.rows):
            by_method.setdefault(row["method"], []).append(row)

        def lines(*columns: Column) -> list[list[str]]:
            return [
                [label, *(_cell(row, column) for row in rows for column in columns)]
                for label, rows in by_method.items()
            ]

        notes = [f"Shares are of {self.reference}.", *self._notes_on_rates()]
        if len(self.conditions) == 1:
            columns = (self._score, *self._met, SHARE, TIME)
            notes.append(f"The results are at {place(self.axis, *self.conditions)}.")
            return tabular(["Method", *(c[0] for c in columns)], {"": lines(*columns)}, notes)
        header = ["SNR dB" if self.axis == SNR else self.axis, *map(shown, self.conditions)]
        blocks = {
            self._score[0]: lines(self._score),
            **({"Networks that meet the constraints": lines(MET)} if self._met else {}),
            f"Share of {self.reference}": lines(SHARE),
            "Time per network (ms)": lines(TIME),
        }
        return tabular(header, blocks, notes)

    @property
    def _score(self) -> Column:
        return HEADINGS[self.metric], self.metric, ".4g" if self._met else ".2f"

    @property
    def _met(self) -> list[Column]:
        return [MET] * (self.metric == "value")

    def _columns(self) -> list[Column]:
        on_truth = any(conditions.on_truth for conditions in self.conditions.values())
        return [
            *[(self.axis, self.axis, "")] * (self.axis != SNR),
            ("SNR dB", SNR, ".4g"),
            self._score,
            *self._met,
            *[("WSR", "wsr", ".2f")] * (self.metric != "wsr"),
            *[("WSR promised", "wsr_promised", ".2f")] * on_truth,
            SHARE,
            (*DIFFERENCE[:2], "+.3g") if self._met else DIFFERENCE,
            ("5th pct", "fifth_percentile", ".2f"),
            ("Nothing", "with_nothing", ".0%"),
            ("Feasible", "feasible", ""),
            TIME,
            ("Iterations", "iterations", ".0f"),
            ("Fronthaul", "fronthaul_reals", ",.0f"),
        ]

    def _notes_on_rates(self) -> list[str]:
        """No note begins with a user's text, which Markdown could take for a list or a heading."""
        holds_at: dict[str, list[Label]] = {}
        for label, conditions in self.conditions.items():
            others = [
                f"The method {row['method']} is scored with {TRANSMISSIONS[row['mode']]}."
                for row in self.rows
                if row[self.axis] == label and row["mode"] != conditions.mode
            ]
            for note in conditions.notes() + others:
                holds_at.setdefault(note, []).append(label)
        notes = [
            note
            if len(labels) == len(self.conditions)
            else f"At {', '.join(place(self.axis, label) for label in labels)}: {note}"
            for note, labels in holds_at.items()
        ]
        if self._met:
            notes.append(
                f"The objective is {self.setting['objective']}, over the networks that a method "
                "has met. Shares and differences are over those that both have met."
                + " A share is the reference's power over the method's."
                * (self.setting["objective"] == LEAST_POWER)
            )
        if share := self.setting["pilot_share"]:
            notes.append(f"Every rate is less the {share:.3g} of the time that the pilots take.")
        if self.setting["receiver"] == "linear":
            notes.append("Rates are those of linear receivers, with an MMSE filter per stream.")
        return notes + [
            f"The method {row['method']} is infeasible ({row['violations']}) in "
            f"{1 - row['feasible']:.1%} of the networks at {place(self.axis, row[self.axis])}; "
            f"made feasible, it gets {row['wsr_feasible']:.2f}."
            for row in self.rows
            if row["feasible"] < 1
        ]

    def _notes_on_fronthaul(self) -> list[str]:
        row = next((row for row in reversed(self.rows) if row["fronthaul_reals_raw"]), None)
        if row is None:
            return []
        conditions = self.conditions[row[self.axis]]
        counted = (
            " under the low-interaction protocol, or inap-admm's own;\nraw channels and precoders "
            f"would take {row['fronthaul_reals_raw']:,.0f} at {place(self.axis, row[self.axis])}"
        ) * (not conditions.sampling and not conditions.antenna_limits)
        return [
            f"Fronthaul is real numbers per network{counted}. "
            f"{row['method']} ran on the {row['backend']} path."
        ]


def _cell(row: Row, column: Column) -> str:
    _, name, form = column
    if name == "feasible":
        count = round(row[name] * row["networks"])
        return "all" if row[name] == 1 else f"{count} of {row['networks']}"
    if not form:
        return shown(row[name])
    interval = row.get(f"{name}_ci95")
    text = "" if row[name] is None else format(row[name], form)
    of_interval = ".2g" if form.endswith("g") else ".2f"
    return text if interval is None else f"{text} ± {interval:{of_interval}}"
