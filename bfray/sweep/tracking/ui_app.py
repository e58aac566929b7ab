"""MLflow's own web app, with a front page that starts in its view for model training.

MLflow 3.18 opens every experiment in its view for language models, whatever the experiment's tags
say, until the browser has stored another choice. This page stores one if there is none yet.
"""

from pathlib import Path

from mlflow.server import app as flask_app
from mlflow.server.fastapi_app import app

__all__ = ["app"]

_FIRST_CHOICE = """<script>
localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"';
</script>"""


def _front_page() -> str:
    page = Path(flask_app.static_folder or "", "index.html").read_text(encoding="utf-8")
    return page.replace("<head>", f"<head>{_FIRST_CHOICE}", 1)


flask_app.view_functions["serve"] = _front_page
