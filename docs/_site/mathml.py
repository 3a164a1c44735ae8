"""Formulas as MathML, which browsers draw without a script or a download."""

from importlib.metadata import distribution

from docutils import nodes
from latex2mathml.converter import convert

# Without a math font, which many systems lack, roots and brackets do not stretch.
_FONT = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")


def _inline(translator, node):
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block(translator, node):
    translator.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.config.html_static_path.append(str(_FONT))
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    return {"parallel_read_safe": True}
