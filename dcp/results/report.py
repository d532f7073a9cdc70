"""A result as one HTML page that needs no other file."""

import base64
from html import escape

from dcp.errors import warn
from dcp.markup import as_html
from dcp.results.pictures import screen
from dcp.results.pictures.choice import usual_names
from dcp.results.pictures.graphs import GRAPHS
from dcp.results.result import Result

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 1100px; margin: 2em auto; padding: 0 1.5em }
h1 { font-size: 1.6em; overflow-wrap: anywhere }
h2 { font-size: 1.15em; margin-top: 2em; border-bottom: 1px solid #d5dae1 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 13.5px }
th, td { padding: .2em .6em; white-space: nowrap }
thead th { border-bottom: 1px solid #1c2430 }
tbody tr:nth-child(even), pre { background: #f3f5f8 }
.wide { overflow-x: auto }
pre { padding: 1em; white-space: pre-wrap; overflow-wrap: anywhere }
.pictures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)); gap: 1.5em }
figure { margin: 0; text-align: center; align-self: end }
img { max-width: 100%; max-height: 440px }
figcaption { color: #566070 }
.warning { background: #fff4dc; padding: .6em 1em }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(result: Result) -> str:
    summary, level = result.summary, result.levels[-1]
    facts = {
        "command": f"dcp {summary['command']}",
        "ranks": str(summary["ranks"]),
        "method": f"{summary['method']}, degree {summary['degree']}",
        "control": "{kind}, from {min:.6g} to {max:.6g}, integral {integral:.6g}".format(
            kind=summary["control_kind"], **level["control"]
        ),
        "cost": f"{level['cost']:.10g}",
        "solver": "{algorithm} with {state_solver}".format(**level["solver"]),
        **({"stopped": summary["stopped"]} if "stopped" in summary else {}),
    }
    sections = [
        f"<h1>{escape(summary['title'])}</h1>",
        as_html([], list(facts.items()), align="left"),
        *(f'<p class="warning">Warning: {escape(warning)}</p>' for warning in summary["warnings"]),
        f'<h2>Levels</h2><div class="wide">{result.table()._repr_html_()}</div>',
        f'<h2>Pictures</h2><div class="pictures">{"".join(_figures(result))}</div>',
        f"<h2>Problem</h2><pre>{escape(result._fields.problem_text(None))}</pre>",
        f"<h2>Versions</h2>{as_html([], list(summary['versions'].items()), align='left')}",
    ]
    head = f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    head += '<meta name="viewport" content="width=device-width">'
    head += f"<title>{escape(summary['title'])}</title><style>{_STYLE}</style>"
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>\n{"\n".join(sections)}\n</body></html>\n'


def _figures(result: Result) -> list[str]:
    names = usual_names(result.summary)
    if result.summary["dimension"] > 1 and not screen.can_render():
        warn(f"the report has no pictures of fields, as they cannot be rendered here. {screen.CURE}")
        names = [name for name in names if name in GRAPHS or name == "boundary"]
    figures = []
    for name in names:
        picture, label = result.plot(name), name.replace("_", " ")
        assert picture is not None
        image = base64.b64encode(picture._bytes("png", 150)).decode()
        figures.append(
            f'<figure><img alt="{label}" src="data:image/png;base64,{image}"><figcaption>{label}</figcaption></figure>'
        )
    return figures
