"""A report is one page that needs no other file and no network."""

import base64
from collections.abc import Iterable
from html import escape
from pathlib import Path

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 76rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2rem; font-size: 1.2rem; }
p, li, figcaption { max-width: 52rem; }
.answer { font-size: 1.25rem; font-weight: 600; }
pre { background: #f3f4f6; padding: .6rem; white-space: pre-wrap; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .7rem; text-align: left; white-space: nowrap; }
th { border-bottom: 2px solid #1a1a1a; }
tbody tr:nth-child(even) { background: #f3f4f6; }
ul { border-left: 4px solid #999; padding-left: 1.6rem; }
figure { margin: 2rem 0; }
figcaption { color: #555; }
img { max-width: 100%; }
summary { cursor: pointer; color: #555; }
@media (max-width: 30rem) {
  body { margin-top: 1rem; padding: 0 .6rem; }
  h1 { font-size: 1.4rem; }
  table { font-size: .8rem; }
  th, td { padding: .3rem; }
  th { white-space: normal; overflow-wrap: normal; vertical-align: bottom; }
  figure { margin: 1rem 0; }
}
"""


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>" if text else ""


def answer(text: str) -> str:
    return f'<p class="answer">{escape(text)}</p>' if text else ""


def code_block(command: str) -> str:
    return f"<pre>{escape(command)}</pre>" if command else ""


def listing(title: str, items: list[str]) -> str:
    entries = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f"<h2>{escape(title)}</h2><ul>{entries}</ul>" if items else ""


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def folded(summary: str, sections: Iterable[str]) -> str:
    return f"<details><summary>{escape(summary)}</summary>{''.join(sections)}</details>"


def figure(png: Path | bytes, caption: str) -> str:
    data = png.read_bytes() if isinstance(png, Path) else png
    source = f"data:image/png;base64,{base64.b64encode(data).decode()}"
    image = f'<img src="{source}" alt="{escape(caption)}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def page(title: str, sections: Iterable[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n" + "\n".join(sections) + "\n</body></html>\n"
    )
