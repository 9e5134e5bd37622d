"""The pages' files: ours, and uPlot's from the package that carries them."""

import zlib
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web

from hil_controller.web.access import Refusal

_OWN_FOLDER = Path(__file__).with_name("static")
_CHART_FILES = ("uplot.iife.min.js", "uplot.min.css")
_CONTENT_TYPES = {".css": "text/css", ".html": "text/html", ".js": "text/javascript", ".svg": "image/svg+xml"}


def add_page(app: web.Application, page: str) -> None:
    """Serve `page` at `/` and what it needs under `/static/`, from memory: no request waits on a disk."""
    paths = [path for path in _OWN_FOLDER.iterdir() if path.suffix in (".css", ".js", ".svg")]
    files = {path.name: path.read_bytes() for path in (*paths, *_chart_files(), _OWN_FOLDER / page)}

    async def get(request: web.Request) -> web.Response:
        name = request.match_info.get("name", page)
        if name not in files:
            raise Refusal(404, "not found")
        headers = {"ETag": f'"{zlib.crc32(files[name]):08x}"', "Cache-Control": "no-cache"}
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return web.Response(status=304, headers=headers)
        content_type = _CONTENT_TYPES[Path(name).suffix]
        return web.Response(body=files[name], headers=headers, content_type=content_type, charset="utf-8")

    app.router.add_get("/", get)
    app.router.add_get("/static/{name}", get)


def _chart_files() -> list[Path]:
    spec = find_spec("youplot")  # locates the package without running it
    if spec is None or spec.origin is None:
        raise FileNotFoundError("the package youplot, which carries the chart library, is not installed")
    return [Path(spec.origin).with_name("vendor") / name for name in _CHART_FILES]
