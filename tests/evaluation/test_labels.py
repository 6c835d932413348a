"""The LaTeX table, and users' labels as text in every output."""

import csv
import json
import re

import matplotlib
import pytest
from matplotlib.figure import Figure

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.escaping import latex_text, markdown_text

from common import small

PROBLEM = small(3)


def body(path):
    """The cells of each line of a LaTeX table."""
    lines = path.read_text("utf-8").splitlines()
    return [line.removesuffix(r" \\").split(" & ") for line in lines if line.endswith(r" \\")]


def test_the_latex_table_has_a_column_for_each_case(figures, tmp_path):
    ncjt.evaluate(PROBLEM, ["rzf", "mrt"], snr_db=[-5, 5], receiver="linear", out=tmp_path)
    rows = json.loads((tmp_path / "results.json").read_text())["summary"][1::2]
    header, _, _, scores, _, _, shares, _, _, times = body(tmp_path / "results.tex")
    assert header == ["SNR dB", "$-$5", "5"]
    assert scores == ["mrt", *(rf"{row['wsr']:.2f} $\pm$ {row['wsr_ci95']:.2f}" for row in rows)]
    assert shares == ["mrt", *(rf"{100 * row['share']:.2f}\%" for row in rows)]
    assert times == ["mrt", *(f"{row['ms_per_network']:.3f}" for row in rows)]
    text = (tmp_path / "results.tex").read_text("utf-8")
    assert r"\begin{tabular}{lrr}" in text
    assert "% Rates are those of linear receivers" in text


def test_the_latex_table_of_one_case_has_a_column_for_each_quantity(figures, tmp_path):
    solution = ncjt.solve(PROBLEM[0], "mrt")
    ncjt.evaluate(PROBLEM[0], {"a": solution, "b": 2 * solution.precoders}, out=tmp_path)
    header, first, second = body(tmp_path / "results.tex")
    assert header == ["Method", r"WSR bit/s/Hz $\pm$ 95\%", "Share", "ms/network"]
    assert first == ["a", f"{solution.wsr:.2f}", r"100.00\%", ""]
    assert second[0] == "b (infeasible)"


@pytest.mark.parametrize(
    ("text", "escaped"),
    [
        ("#$%&_{}", r"\#\$\%\&\_\{\}"),
        (r"\bf~^", r"\textbackslash{}bf\textasciitilde{}\textasciicircum{}"),
        ("[1] *", "{[}1{]} {*}"),
        ("<|>", r"\textless{}\textbar{}\textgreater{}"),
        ('"!`', r"\texttt{\char34}!\textasciigrave{}"),
        ("a--b", r"a-\kern0pt-b"),
        ("λ=-3, Ω≤2", r"$\lambda$=$-$3, $\Omega$$\le$2"),
        ("RWMMSE-8, Müller's", "RWMMSE-8, Müller's"),
    ],
)
def test_text_is_escaped_for_latex(text, escaped):
    assert latex_text(text) == escaped


@pytest.mark.parametrize(
    ("text", "escaped"),
    [
        ("_a_ *b* `c` $d$ ~e~ \\", r"\_a\_ \*b\* \`c\` \$d\$ \~e\~ \\"),
        ("<b> &amp; [a](b) [^1]", r"\<b> \&amp; [a]\(b) \[^1]"),
        ("rwmmse:max_iterations=3, K<8 & [1] (ours)", "rwmmse:max_iterations=3, K<8 & [1] (ours)"),
    ],
)
def test_only_markup_is_escaped_for_markdown(text, escaped):
    assert markdown_text(text) == escaped


def test_labels_stay_text_in_every_output(tmp_path, monkeypatch):
    drawn = []

    def savefig(figure, path, **options):
        if options["format"] == "png":  # each label is bad mathematics, which would not render
            figure.draw_without_rendering()
            drawn.append(figure)

    monkeypatch.setattr(Figure, "savefig", savefig)
    method, case, axis = r"_$\a$", "[$_$|", "=$^$|"
    with matplotlib.rc_context({"text.usetex": True}):
        series = {"x": PROBLEM, case: PROBLEM}
        report = ncjt.evaluate(series, {method: "mrt"}, axis=axis, out=tmp_path)
    header, _, _, line = (re.split(r" +\| +", text) for text in str(report).splitlines()[:4])
    assert (header[1], line[0], line[1]) == (r"=\$^\$\|", r"| \_\$\\a\$", r"[\$\_\$\|")
    header, _, line = body(tmp_path / "results.tex")[:3]
    assert header == [r"=\$\textasciicircum{}\$\textbar{}", "x", r"{[}\$\_\$\textbar{}"]
    assert line[0] == r"\_\$\textbackslash{}a\$"
    with (tmp_path / "results.csv").open() as stream:
        _, row = csv.DictReader(stream)
    assert (row["method"], row[f"'{axis}"]) == (method, case)
    main = drawn[0]
    assert [text.get_text() for text in main.legends[0].get_texts()] == [method]
    assert [text.get_text() for text in main.axes[0].get_xticklabels()] == ["x", case]
