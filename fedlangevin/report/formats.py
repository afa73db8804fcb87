"""A report's sections, written as Markdown, LaTeX or HTML. In each, a user's text stays text."""

import base64
import html
import re
from dataclasses import dataclass, field
from pathlib import Path

Rows = list[list[str]]

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 76rem; margin: 1rem auto; padding: 0 1rem; }
h1 { font-size: 1rem; color: #666; margin: 0; }
h2 { font-size: 1.2rem; margin: 1.2rem 0 .3rem; overflow-wrap: anywhere; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #ddd; }
td { white-space: nowrap; }
th { vertical-align: bottom; border-bottom: 2px solid #555; }
th:first-child, td:first-child, .notes td, .notes th {
  text-align: left; white-space: normal; overflow-wrap: anywhere; min-width: 8rem; }
figure { margin: .5rem 0 1.5rem; }
figcaption, p { color: #444; font-size: 14px; margin: .3rem 0; }
img { max-width: 100%; }
"""
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi "
    "pi rho sigma tau upsilon varphi chi psi omega"
)
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{a: f"$\\{b}$" for a, b in zip("αβγδεζηθικλμνξπρστυφχψω", _GREEK.split(), strict=True)},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "₂": r"$_2$",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
}
_PREAMBLE = r"""% Compile this with pdflatex, in the folder that holds figures/.
\documentclass{article}
\usepackage[T1]{fontenc}
\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
\usepackage[a4paper,margin=18mm]{geometry}
\usepackage{array,booktabs,graphicx}
\setlength{\parindent}{0pt}
\raggedbottom"""
_ROWS_ON_A_PAGE = 30
_WRAPPED = r">{\raggedright\arraybackslash}p{0.45\linewidth}"
_LONGEST_LABEL = 48


@dataclass(frozen=True)
class Section:
    """A title, then figures, then a table under its note."""

    title: str
    note: str = ""
    rows: Rows = field(default_factory=list)
    """The table's rows, with the header first."""
    figures: list[tuple[Path, str]] = field(default_factory=list)
    """Each figure's PNG file, which has a PDF beside it, and its caption."""
    is_prose: bool = False


def markdown(sections: list[Section], folder: Path) -> str:
    def text(cell: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(cell.split()))

    lines = ["# Report"]
    for section in sections:
        lines += ["", f"## {text(section.title)}"]
        for path, caption in section.figures:
            lines += ["", f"![{path.stem}]({path.relative_to(folder).as_posix()})", "", caption]
        lines += ["", section.note] if section.note else []
        if section.rows:
            header, *body = ([text(cell) for cell in row] for row in section.rows)
            lines += ["", *(f"| {' | '.join(r)} |" for r in (header, ["---"] * len(header), *body))]
    return "\n".join(lines) + "\n"


def latex(sections: list[Section], folder: Path) -> str:
    """Return the report as a whole document for pdflatex."""
    lines = []
    for section in sections:
        lines += ["", rf"\subsection*{{{_tex(section.title)}}}"]
        for path, caption in section.figures:
            file = path.with_suffix(".pdf").relative_to(folder).as_posix()
            limits = r"width=\linewidth,height=0.8\textheight,keepaspectratio"
            lines += [r"\begin{minipage}{\linewidth}", rf"\includegraphics[{limits}]{{{file}}}"]
            lines += [rf"\par\small {_tex(caption)}", r"\end{minipage}\par\bigskip"]
        lines += [rf"{{\small {_tex(section.note)}\par}}\medskip"] if section.note else []
        # A box that is scaled to the page cannot break, so a long table is cut into several.
        height = _ROWS_ON_A_PAGE // 3 if section.is_prose else _ROWS_ON_A_PAGE
        for first in range(1, len(section.rows), height):
            lines += _tabular([section.rows[0], *section.rows[first : first + height]], section)
    body = "\n".join(lines)
    # pdflatex stops at a character that it has no glyph for, unless it is told what to print.
    stand_ins = [
        rf"\ifcsname u8:\detokenize{{{character}}}\endcsname\else"
        rf"\DeclareUnicodeCharacter{{{ord(character):04X}}}{{{{[U+{ord(character):04X}]}}}}\fi"
        for character in sorted(set(body))
        if not character.isascii()
    ]
    return "\n".join([_PREAMBLE, *stand_ins, r"\begin{document}", body, r"\end{document}", ""])


def _tex(cell: str) -> str:
    characters = filter(str.isprintable, " ".join(cell.split()))
    text = "".join(_LATEX.get(character, character) for character in characters)
    # Two hyphens, commas or apostrophes would be joined into another character.
    text = re.sub(r"([-,'])(?=\1)", r"\1{}", text)
    # A job's name has no space to break it at.
    return re.sub(r"([,/])(?=[a-z])", r"\1\\allowbreak{}", text)


def _tabular(rows: Rows, section: Section) -> list[str]:
    header, *body = (" & ".join(map(_tex, row)) + r" \\" for row in rows)
    is_long = max(len(row[0]) for row in rows) > _LONGEST_LABEL
    others = "l" + _WRAPPED if section.is_prose else "r" * (len(rows[0]) - 1)
    columns = (_WRAPPED if is_long else "l") + others
    return [
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{\footnotesize%",
        *(rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *body),
        *(r"\bottomrule", r"\end{tabular}}\par\medskip"),
    ]


def page(sections: list[Section]) -> str:
    """Return the report as one HTML page, with the figures embedded in it."""

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>fedlangevin report</title><style>{_STYLE}</style><h1>fedlangevin report</h1>",
    ]
    for section in sections:
        parts += [f"<h2>{html.escape(section.title)}</h2>"]
        for path, caption in section.figures:
            source = "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()
            parts += [f'<figure><img alt="{html.escape(path.stem)}" src="{source}">']
            parts += [f"<figcaption>{html.escape(caption)}</figcaption></figure>"]
        parts += [f"<p>{html.escape(section.note)}</p>"] if section.note else []
        if section.rows:
            header, *body = section.rows
            parts += [f'<div class="{"notes" if section.is_prose else "wide"}"><table>']
            parts += [row(header, "th"), *(row(cells, "td") for cells in body), "</table></div>"]
    return "\n".join([*parts, "</html>\n"])
