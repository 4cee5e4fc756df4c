"""Serves the page to this computer alone, and calls no other."""

from __future__ import annotations

import importlib.metadata
import os
import socket
import threading
import warnings
import webbrowser
from collections.abc import Callable, Mapping
from typing import Any

from cohortia.library import load
from lifehistory.errors import ModelError

HOST, USUAL_PORT = "127.0.0.1", 8765
_NEEDED = ("solara", "solara-assets", "altair")
# Left to itself, Solara sends usage statistics to its makers.
_SOLARA = {
    "SOLARA_APP": "cohortia.lab.page:Page",
    "SOLARA_MODE": "production",
    "SOLARA_CHECK_HOOKS": "off",  # it would warn users about Mesa's own code
    "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false",
    "SOLARA_ASSETS_PROXY": "true",
    "SOLARA_THEME_SHOW_BANNER": "false",
    "SOLARA_THEME_LOADER": "plain",
    "SOLARA_KERNEL_CULL_TIMEOUT": "10m",
}


def serve(source: str, values: Mapping[str, float], port: int | None, browse: bool, say: Callable[[str], None]) -> None:
    """Runs until it is interrupted."""
    model = load(source)
    model.with_parameters(values)  # a wrong name is refused here, with its exit status
    _require_extra()
    with _listening(port) as listener:
        os.environ.update(_SOLARA)
        warnings.filterwarnings("ignore", "Cookies with samesite")  # advice for public servers
        import uvicorn

        from cohortia.lab import page

        page.Start.opened = page.Opened(source, model, typed={name: f"{x:.15g}" for name, x in values.items()})
        port = listener.getsockname()[1]
        config = uvicorn.Config(_application(port), log_level="warning", timeout_graceful_shutdown=2)
        say(f"The lab is at http://{HOST}:{port}/ (Ctrl-C stops it).")
        if browse:  # in a thread, since a text browser would block
            threading.Thread(target=webbrowser.open, args=(f"http://{HOST}:{port}/",), daemon=True).start()
        uvicorn.Server(config).run([listener])


def _require_extra() -> None:
    for name in _NEEDED:
        try:
            importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            raise ModelError(
                f'The lab needs {name}, which is not installed. In Cohortia\'s folder, run: pip install ".[lab]"'
            ) from None


def _listening(port: int | None) -> socket.socket:
    try:
        return socket.create_server((HOST, USUAL_PORT if port is None else port))
    except (OSError, OverflowError) as error:
        if port is None:
            return _listening(0)
        raise ModelError(f"--port {port}: Cannot listen there ({error}). Give another, or 0 for any.") from None


def _application(port: int) -> Any:
    from solara.server import settings
    from solara.server.cdn_helper import cdn_url_path
    from solara.server.starlette import app
    from starlette.routing import Mount
    from starlette.staticfiles import StaticFiles

    # Solara's own route would fetch from the internet any script that is not installed.
    scripts = StaticFiles(directory=settings.assets.proxy_cache_dir, follow_symlink=True)
    app.router.routes.insert(0, Mount(f"/{cdn_url_path}", scripts))
    return own_pages_only(app, port)


def own_pages_only(app: Any, port: int) -> Any:
    """Refuses requests that a page of another site has made the browser send, since the lab can open files."""
    hosts = {f"{name}:{port}".removesuffix(":80").encode() for name in (HOST, "localhost")}

    async def guarded(scope: dict[str, Any], receive: Any, send: Any) -> None:
        headers = dict(scope.get("headers", ()))
        origin = b"http://" + headers.get(b"host", b"")
        if scope["type"] == "lifespan" or (headers.get(b"host") in hosts and headers.get(b"origin", origin) == origin):
            await app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await send({"type": "http.response.start", "status": 403, "headers": [(b"content-type", b"text/plain")]})
            await send({"type": "http.response.body", "body": f"Open http://{HOST}:{port}/ instead.".encode()})

    return guarded
