"""report.html, and figures/ with each chart's images and data."""

import math
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from typing import Any

import jinja2
import polars as pl
import vl_convert
from altair.utils.schemapi import debug_mode

from bfray import __version__
from bfray.common.cache import cache_root
from bfray.common.folder import LocalFolder
from bfray.report import verdicts
from bfray.report.figures import figures
from bfray.report.study import MOST_SCENARIOS, Study
from bfray.report.style import Figure
from bfray.results.labels import describe, label, labels
from bfray.results.store import REPORT, Store, replace_figures
from bfray.results.summary import to_csv

_PNG_SCALE = 2
_MOST_TABLE_ROWS = 500


def write_report(store: Store) -> None:
    study = Study(store)
    sections: dict[str, list[Figure]] = defaultdict(list)
    specs, images, files = {}, {}, {}
    with ThreadPoolExecutor(2) as painters, debug_mode(False):  # the tests validate each chart
        for section, figure in figures(study):
            sections[section].append(figure)
            specs[figure.name] = _spec(figure)
            images[figure.name] = painters.submit(_paint, specs[figure.name])
            files[f"{figure.name}.csv"] = to_csv(figure.data.columns, figure.data.to_dicts())
    for name, image in images.items():
        files[f"{name}.svg"], files[f"{name}.png"] = image.result()
    makers = verdicts.choices, verdicts.floors, verdicts.paired_differences
    tables = {make.__name__: make(study) for make in makers}
    files |= {f"{name}.csv": to_csv(list(rows[0]), rows) for name, rows in tables.items() if rows}
    replace_figures(store.folder, files)
    page = _template().render(
        _facts(study),
        sections=sections,
        specs=specs,
        tables=tables,
        most_rows=_MOST_TABLE_ROWS,
        vega=_vega_script(),
    )
    store.folder.write(REPORT, page.encode())


def _spec(figure: Figure) -> dict[str, Any]:
    chart = figure.chart.copy(deep=False)
    chart.data = {"name": "table"}
    rounded = figure.data.with_columns(pl.col(pl.Float64).round_sig_figs(6))
    spec: dict[str, Any] = dict(
        chart.to_dict(validate=False), datasets={"table": rounded.to_dicts()}
    )
    # One legend under another. Vega knows this, and Altair's schema does not.
    spec["config"]["legend"]["layout"] = {"direction": "vertical", "margin": 0}
    return spec


def _paint(spec: dict[str, Any]) -> tuple[bytes, bytes]:
    """SVG and PNG, without the invisible marks that are there for tooltips."""
    layers = [layer for layer in spec["spec"]["layer"] if layer["mark"].get("opacity") != 0]
    still = spec | {"spec": spec["spec"] | {"layer": layers}}
    image = vl_convert.vegalite_to_svg(still, allowed_base_urls=[])
    return image.encode(), vl_convert.svg_to_png(image, scale=_PNG_SCALE)


def _facts(study: Study) -> dict[str, Any]:
    store, sweep = study.store, study.store.sweep
    used = {key: text for config in sweep.configs[:1000] for key, text in describe(config).items()}
    names = labels(sweep.configs) if store.failures else {}
    failures = Counter(
        (names[config.id], cause.splitlines()[-1])
        for config in sweep.configs
        for cause in store.failures_of(config).values()
    )
    is_followed = {"sizes": "environment" in study.keys, "refresh": True}
    fixed = [key for key in used if key not in study.keys and not is_followed.get(key)]
    return {
        "sweep": sweep,
        "finished": sum(len(entry.seeds) for entry in study.entries),
        "failed": failures.total(),
        "failures": failures.most_common(20),
        "fixed": label(used, fixed),
        "group_orders": {
            entry.config.environment.name: entry.config.environment.groups
            for entry in study.shown
            if len(set(entry.config.settings.beta)) > 1
        },
        "scenarios": len(study.all_scenarios),
        "most_scenarios": MOST_SCENARIOS,
        "version": __version__,
    }


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bfray.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["number"] = _number
    environment.tests["known"] = lambda value: not math.isnan(value)
    return environment.get_template("page.html")


def _number(value: float, percent: bool = False) -> str:
    text = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.3g}".rstrip(".")
    text = f"{value:.1%}" if percent else text
    return "–" if math.isnan(value) else text.replace("-", "−")


def _vega_script() -> str:
    """Vega itself, which makes the page work offline. Bundling takes seconds, so it is kept."""
    cache, name = LocalFolder(cache_root()), f"vega-{metadata.version('vl-convert-python')}.js"
    if not (script := cache.read(name)):
        bundle = vl_convert.javascript_bundle()  # type: ignore[call-arg]
        script = bundle.replace("</script", "<\\/script").encode()
        cache.write(name, script)
    return script.decode()
