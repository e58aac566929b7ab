"""Figures into Vega-Lite specifications, and a template that extends base.html into a page."""

import math
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

import jinja2
import polars as pl
import vl_convert

from bfray import __version__
from bfray.charts.images import Spec
from bfray.charts.style import Figure
from bfray.common.cache import cache_root
from bfray.common.errors import Caution
from bfray.common.folder import LocalFolder
from bfray.common.notation import rounded
from bfray.common.text import cut


def spec_of(figure: Figure) -> Spec:
    chart = figure.chart.copy(deep=False)
    chart.data = {"name": "table"}
    short = figure.data.with_columns(pl.col(pl.Float64).round_sig_figs(6))
    spec: Spec = dict(chart.to_dict(validate=False), datasets={"table": short.to_dicts()})
    # One legend under another. Vega knows this, and Altair's schema does not.
    spec["config"]["legend"]["layout"] = {"direction": "vertical", "margin": 0}
    return spec


def render_page(
    package: str, specs: Mapping[str, Spec], notes: Sequence[str], values: Mapping[str, Any]
) -> bytes:
    """Fill in the `page.html` of `package` with `values`."""
    loaders = [jinja2.PackageLoader(name, ".") for name in (package, "bfray.charts")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"number": _number, "cut": cut}
    environment.globals["rounded"] = rounded
    environment.tests["known"] = lambda value: not math.isnan(value)
    environment.tests["warning"] = lambda note: isinstance(note, Caution)
    page = environment.get_template("page.html").render(
        values, specs=specs, notes=notes, version=__version__, vega=_vega_script()
    )
    return page.encode(errors="replace")


def _number(value: float, is_share: bool = False) -> str:
    return rounded(value, is_share=is_share).mean


def _vega_script() -> str:
    """Bundle Vega, so that the page works offline. That takes seconds, so it is cached."""
    cache = LocalFolder(cache_root())
    name = f"vega-{metadata.version('vl-convert-python')}.js"
    if not (script := cache.read(name)):
        bundle = vl_convert.javascript_bundle()  # type: ignore[call-arg]
        script = bundle.replace("</script", "<\\/script").encode()
        cache.write(name, script)
    return script.decode()
