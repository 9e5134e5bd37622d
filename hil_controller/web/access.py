"""Who may read and command: Host, Origin and token checks, and the headers on every answer."""

import hmac
import ipaddress
import re
import socket

import msgspec
import structlog
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from hil_controller.common.web_settings import WebSettings, is_loopback

MAX_BODY_BYTES = 1024

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Connection": "close",
    "Server": "hems",
}
_HOST_HEADER = re.compile(r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9_.-]+?)\.?)(?::[0-9]{1,5})?")
_PUBLIC_ROUTES = frozenset({"/", "/static/{name}", "/healthz"})  # none holds a reading

log = structlog.get_logger()


class Refusal(Exception):
    """Answered as `{"error": message}`."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def json_response(encoded: bytes, status: int = 200) -> web.Response:
    return web.Response(body=encoded, status=status, content_type="application/json")


async def json_body(request: web.Request) -> bytes:
    # A form of another origin cannot send this type.
    if request.content_type != "application/json":
        raise Refusal(415, "send the command as application/json")
    if (request.content_length or 0) > MAX_BODY_BYTES:
        raise Refusal(413, f"a command may have at most {MAX_BODY_BYTES} bytes")
    return await request.read()


def guarded_application(settings: WebSettings) -> web.Application:
    """An application on which every route is private unless it is listed here as public."""
    app = web.Application(middlewares=[_gate(settings)], client_max_size=MAX_BODY_BYTES)
    app.on_response_prepare.append(_add_headers)
    return app


def _gate(settings: WebSettings) -> Middleware:
    token = settings.read_token()
    own_name = socket.gethostname()
    names = {name.lower().rstrip(".") for name in (own_name, f"{own_name}.local", *settings.allowed_hosts)}
    reported_faults: set[str] = set()

    @web.middleware
    async def gate(request: web.Request, handler: Handler) -> web.StreamResponse:
        resource = request.match_info.route.resource
        route = resource.canonical if resource is not None else ""
        response: web.StreamResponse
        try:
            _check_host(request, names if token else None)
            _check_origin(request)
            if token and route not in _PUBLIC_ROUTES:
                _check_token(request, token)
            response = await handler(request)
        except Refusal as refusal:
            response = _error(refusal.status, str(refusal))
        except web.HTTPException as error:
            response = _error(error.status, error.reason.lower())
            if "Allow" in error.headers:
                response.headers["Allow"] = error.headers["Allow"]
        except (ConnectionError, web.RequestPayloadError):
            response = _error(400, "the request was cut short")
        except Exception:
            if route not in reported_faults:
                log.exception("request failed", route=route)
            reported_faults.add(route)
            response = _error(500, "internal error; see the log")
        response.force_close()
        return response

    return gate


def _check_host(request: web.Request, names: set[str] | None) -> None:
    """A foreign page can point a name of its own at this address, but cannot forge the Host header."""
    match = _HOST_HEADER.fullmatch(request.headers.get("Host", "").lower())
    host = (match["v6"] or match["name"]) if match else ""
    if not is_loopback(host) and (names is None or not (host in names or _is_address(host))):
        raise Refusal(403, "this host name is not allowed; set web.token and add it to web.allowed_hosts")


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _check_origin(request: web.Request) -> None:
    host = request.headers["Host"].lower()
    origin = request.headers.get("Origin")
    foreign_origin = origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")
    foreign_fetch = request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    follows_link = request.path == "/" and request.headers.get("Sec-Fetch-Mode") == "navigate"
    if foreign_origin or (foreign_fetch and not follows_link):
        raise Refusal(403, "requests from other sites are refused")


def _check_token(request: web.Request, token: str) -> None:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not given.isascii() or not hmac.compare_digest(given.strip(), token):
        raise Refusal(401, "send the token as 'Authorization: Bearer <token>'")


def _error(status: int, message: str) -> web.Response:
    response = json_response(msgspec.json.encode({"error": message}), status)
    if status == 401:
        response.headers["WWW-Authenticate"] = 'Bearer realm="hems"'
    return response


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")
