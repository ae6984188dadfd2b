"""This module has the command `gui`, which serves the workbench with Voilà."""

from __future__ import annotations

import json
import secrets
import socket
import tempfile
from pathlib import Path
from typing import Annotated

import polysa_jax as ps
from polysa_jax.cli import report
from polysa_jax.cli.signatures import Option
from polysa_jax.model.errors import require_extra, whole_number

_LOOPBACK = "127.0.0.1"
_NOTEBOOK = {
    "nbformat": 4,
    "nbformat_minor": 4,
    "metadata": {"title": "polysa workbench", "kernelspec": {"name": "python3", "display_name": "Python 3"}},
    "cells": [
        {
            "cell_type": "code",
            "execution_count": None,
            "metadata": {},
            "outputs": [],
            "source": "import polysa_jax as ps\nps.workbench()",
        }
    ],
}


def gui(
    port: Annotated[int, Option(help="On 127.0.0.1; 0 picks a free one.")] = 8866,
    browser: Annotated[bool, Option(help="Open the page.")] = True,
    token: Annotated[bool, Option(help="Put a secret in the address, on a machine that others use.")] = False,
) -> int:
    """Open the workbench in a browser. It listens on this machine only."""
    for module in ("ipywidgets", "ipykernel", "matplotlib", "plotly", "anywidget"):
        require_extra(module, "notebook")
    require_extra("voila", "notebook")
    from polysa_jax.cli.gui_server import Server

    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((_LOOPBACK, whole_number("--port", port, 0, 65535)))
        except OSError as error:
            raise ps.InputError(f"port {port} cannot be used ({error.strerror}); choose another with --port") from None
        port = probe.getsockname()[1]
    secret = secrets.token_hex(16) if token else ""
    with tempfile.TemporaryDirectory() as folder:
        notebook = Path(folder, "workbench.ipynb")
        notebook.write_text(json.dumps(_NOTEBOOK))
        address = f"http://{_LOOPBACK}:{port}/{f'?token={secret}' * token}"
        print(f"Ctrl-C stops the workbench, which is at {address}", flush=True)  # nothing follows, to be copied with it
        arguments = [str(notebook), f"--Voila.ip={_LOOPBACK}", f"--port={port}", "--Voila.port_retries=0"]
        arguments += [f"--Voila.open_browser={browser}", "--Voila.log_level=ERROR"]
        Server.launch_instance(arguments + [f"--token={secret}"] * token)
    return report.DECIDED
