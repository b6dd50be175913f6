"""Tables in LaTeX and HTML. Every cell is text, and stays text whatever it holds."""

import html
from collections.abc import Iterable, Sequence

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


def latex_table(
    headings: Sequence[object],
    rows: Iterable[Sequence[object]],
    notes: Iterable[object] = (),
    *,
    labels: int = 1,
) -> str:
    """A `tabular` for the booktabs package, and then the notes in small print.

    The first `labels` columns are set to the left, and the rest to the right.
    """
    head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in (headings, *rows))
    columns = "l" * labels + "r" * (len(headings) - labels)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body]
    lines += [r"\bottomrule", r"\end{tabular}"]
    if small_print := [latex_text(note) for note in notes]:
        lines += [r"\par\smallskip{\footnotesize", *small_print, r"\par}"]
    return "\n".join(lines) + "\n"


def html_table(
    headings: Sequence[object], rows: Iterable[Sequence[object]], notes: Iterable[object] = ()
) -> str:
    """A table for a notebook, and then the notes."""

    def tagged(tag: str, cells: Iterable[object]) -> str:
        # A dollar sign alone in its element cannot open a formula for the notebook's MathJax.
        texts = (html.escape(str(cell)).replace("$", "<span>$</span>") for cell in cells)
        return "".join(f"<{tag}>{text}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
    table = f"<table><thead><tr>{tagged('th', headings)}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{tagged("div", notes)}</div>'
