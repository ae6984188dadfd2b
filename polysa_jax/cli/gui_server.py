"""This module sets up Voilà so that a page's kernel ends with the page, and the page needs no other server."""

from __future__ import annotations

from typing import Any

from traitlets.config import Config
from voila.app import Voila
from voila.tornado.handler import TornadoVoilaHandler

_ABANDONED_SECONDS = 120
"""A browser that crashes cannot say that its page is gone. A kernel without a page ends after this long."""
_CONTENT_POLICY = "frame-ancestors 'self'; style-src 'self' 'unsafe-inline'"
"""This policy starts with Jupyter's own. The rest keeps Voilà's template from waiting for icons on the internet."""


class _PageHandler(TornadoVoilaHandler):
    async def get(self, path: str | None = None) -> None:
        """Serve the page with the XSRF cookie, which Voilà never sets. A closing page needs it to end its kernel."""
        if self.current_user is not None:
            _ = self.xsrf_token  # reading it sets the cookie
        if (rendering := super().get(path)) is not None:  # there is none for a visitor who is sent to log in
            await rendering


class Server(Voila):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.tornado_settings = {"headers": {"Content-Security-Policy": _CONTENT_POLICY}}
        culling = {"cull_idle_timeout": _ABANDONED_SECONDS, "cull_interval": _ABANDONED_SECONDS // 4}
        # Plotly's extension would be a second copy of its library.
        extensions = {"extension_denylist": ["jupyterlab-plotly"]}
        self.update_config(Config(MappingKernelManager=culling, VoilaConfiguration=extensions))

    def init_handlers(self) -> list[Any]:
        return [
            (pattern, _PageHandler if handler is TornadoVoilaHandler else handler, *rest)
            for pattern, handler, *rest in super().init_handlers()
        ]
