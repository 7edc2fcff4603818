"""index.html: every figure with its checks, in one file that needs no other."""

import base64
from html import escape
from pathlib import Path

from nfjax.config.files import Document
from nfjax.report.drawing.panels import heading

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: white; }
img { max-width: 100%; max-height: 44rem; }
table { border-collapse: collapse; width: 100%; margin: .6rem 0; font-size: 13px; }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #ddd; text-align: right; }
th:first-child, td:first-child { text-align: left; }
section { margin-top: 2.5rem; } nav a { margin-right: .7rem; }
.passed { color: #0072B2; } .FAILED { color: white; background: #B33A00; font-weight: bold; }
"""


def _number(value: float | None) -> str:
    return "missing" if value is None else f"{value:.6g}"


def _table(headings: list[str], rows: list[list[str]]) -> str:
    def cell(text: str) -> str:
        marked = f' class="{text}"' if text in ("passed", "FAILED") else ""
        return f"<td{marked}>{escape(text)}</td>"

    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    head = "".join(f"<th>{one}</th>" for one in headings)
    return f"<table><tr>{head}</tr>{body}</table>" if rows else ""


def _section(record: Document, folder: Path) -> str:
    number = escape(record["figure"])
    picture = base64.b64encode((folder / f"{record['figure']}.png").read_bytes()).decode()
    checks = [
        [
            one["quantity"],
            *(_number(one[name]) for name in ("measured", "expected", "tolerance")),
            "passed" if one["ok"] else "FAILED",
        ]
        for one in record["checks"]
    ]
    approximations = [
        [
            one["quantity"],
            _number(one["measured"]),
            _number(one["expected"]),
            f"{one['expected'] / one['measured'] - 1:+.1%}"
            if one["measured"] and one["expected"] is not None
            else "",
        ]
        for one in record["approximations"]
    ]
    controls = [
        [
            f"Without {one['without']}: {one['quantity']}",
            *(_number(one[name]) for name in ("measured", "expected", "tolerance")),
            "FAILED" if one["ok"] else "fails, as it should",
        ]
        for one in record.get("controls", [])
    ]
    size = record.get("size", "quick" if record["quick"] else "full")
    paragraphs = "".join(f"<p>{escape(one)}</p>" for one in (record["caption"], *record["notes"]))
    return (
        f'<section id="{number}"><h2>{escape(heading(record["figure"], record["title"]))}</h2>'
        f'<img alt="Figure {number}" src="data:image/png;base64,{picture}">{paragraphs}'
        + _table(["check", "measured", "expected", "tolerance", "result"], checks)
        + _table(["approximation", "measured", "approximate value", "its error"], approximations)
        + _table(["control", "measured", "expected", "tolerance", "result"], controls)
        + f"<p>Files: {number}.png, {number}.pdf, {number}.nc"
        + f" ({size} settings)" * (size != "full")
        + "</p></section>"
    )


def render_page(title: str, records: list[Document], folder: Path) -> str:
    results = [one["ok"] for record in records for one in record["checks"]]
    links = "".join(
        '<a href="#{0}" class="{1}">{0}</a> '.format(
            escape(record["figure"]),
            "passed" if all(one["ok"] for one in record["checks"]) else "FAILED",
        )
        for record in records
    )
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<style>{_STYLE}</style><h1>{escape(title)}</h1>"
        f"<p>{sum(results)} of {len(results)} checks passed. Bands and bars span two standard "
        f"errors on each side. A claim is measured as 1 if it holds.</p><nav>{links}</nav>"
        + "".join(_section(record, folder) for record in records)
        + "</html>"
    )
