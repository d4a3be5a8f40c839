"""Serves the live view to this computer alone."""

import datetime as dt
import os
import socket
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path

from gateclosure.agents.model import resolve
from gateclosure.common.errors import InputError, import_extra
from gateclosure.experiments.live.day import LiveDay, Visit
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import with_settlements

_HOST = "127.0.0.1"
_PAGE = "gateclosure.experiments.live.page"


def _offline_settings() -> dict[str, str]:
    """Solara's settings for offline use. By default it calls a CDN and a telemetry service."""
    import_extra("solara_assets", "view")
    files = metadata.files("solara-assets") or []
    script = next(Path(file.locate()).resolve() for file in files if "cdn" in file.parts)
    return {
        "SOLARA_APP": _PAGE,
        "SOLARA_MODE": "production",
        "SOLARA_ASSETS_PROXY": "true",
        "SOLARA_ASSETS_PROXY_CACHE_DIR": str(next(x for x in script.parents if x.name == "cdn")),
        # With no address to fall back on, a file that is not installed is not found.
        "SOLARA_ASSETS_CDN": "",
        "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false",
        "SOLARA_THEME_SHOW_BANNER": "false",
    }


def _listen(port: int) -> socket.socket:
    if not 0 <= port <= 65535:
        raise InputError(f"the port must be from 0 to 65535, not {port}")
    try:
        return socket.create_server((_HOST, port))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot listen on port {port} ({reason}); give another --port") from None


def serve(
    case: str,
    design: str | None = None,
    *,
    start: dt.date | str | None = None,
    seed: int = 0,
    settlements: Sequence[str] | None = None,
    solver: SolverOptions | None = None,
    port: int = 8765,
    progress: Callable[[str], object],
) -> str:
    """Serve the live view until it is interrupted, and return the address that it had."""
    settings = _offline_settings()
    loaded, rules = resolve(case, design, start=start)
    options = {"start": start, "rng": seed, "solver": solver}
    visit = Visit(loaded, with_settlements(rules, settlements), options)
    # Bad input is refused here, and not in the browser.
    LiveDay(visit, visit.forecasters[0])
    with _listen(port) as listener:
        os.environ.update(settings)
        uvicorn = import_extra("uvicorn", "view")
        app = import_extra("solara.server.starlette", "view").app
        # Solara finds fault with Mesa's components and with plain HTTP, which no user can mend.
        warnings.filterwarnings("ignore", ".*despite early return|Cookies with samesite")
        import_module(_PAGE).served.append(visit)
        # Another site could otherwise point its own name at this address, and read the page.
        guard = import_module("starlette.middleware.trustedhost").TrustedHostMiddleware
        config = uvicorn.Config(guard(app, [_HOST, "localhost"]), log_level="warning")
        address = f"http://{_HOST}:{listener.getsockname()[1]}"
        progress(f"The live view is at {address} (Ctrl-C stops it)")
        with suppress(KeyboardInterrupt):
            uvicorn.Server(config).run([listener])
    return address
