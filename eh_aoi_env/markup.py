"""Tables in LaTeX and HTML. Every cell is text, and stays text whatever it holds."""

import html
from collections.abc import Iterable
from typing import NamedTuple

_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # After a row's \\, a bracket or a star would be read as its option.
        "]": "{]}",
        "*": "{*}",
        "†": r"\dag{}",
        "…": r"\dots{}",
        "±": r"$\pm$",
        "−": "$-$",
        "×": r"$\times$",
        "Θ": r"$\Theta$",
        "λ": r"$\lambda$",
        "η": r"$\eta$",
        "ξ": r"$\xi$",
    }
)


def latex_text(text: object) -> str:
    """`text` on one line, with everything escaped that LaTeX would act on."""
    printable = "".join(each if each.isprintable() else " " for each in str(text))
    return " ".join(printable.split()).translate(_LATEX)


class Table(NamedTuple):
    """Text, with notes below it. `sections` has the numbers of the rows that head a group."""

    headings: list[str]
    rows: list[list[str]]
    notes: list[str]
    sections: tuple[int, ...] = ()

    def to_latex(self) -> str:
        """A `tabular` for the booktabs package, and then the notes in small print."""
        cells = (self.headings, *self.rows)
        head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in cells)
        columns = "l" + "r" * (len(self.headings) - 1)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body]
        lines += [r"\bottomrule", r"\end{tabular}"]
        if self.notes:
            lines += [r"\par\smallskip{\footnotesize", *map(latex_text, self.notes), r"\par}"]
        return "\n".join(lines) + "\n"

    def to_html(self) -> str:
        """The table for a notebook, and then the notes."""
        body = "".join(f"<tr>{_tagged('td', row)}</tr>" for row in self.rows)
        head, notes = _tagged("th", self.headings), _tagged("div", self.notes)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'


def _tagged(tag: str, cells: Iterable[object]) -> str:
    # A dollar sign alone in its element cannot open a formula for the notebook's MathJax.
    texts = (html.escape(str(cell)).replace("$", "<span>$</span>") for cell in cells)
    return "".join(f"<{tag}>{text}</{tag}>" for text in texts)
