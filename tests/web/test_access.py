import pytest

from tests.support.web import TOKEN, home_site

PRIVATE = [
    *(("GET", f"api/v1/{name}") for name in ("state", "events", "history", "plan", "privacy")),
    ("GET", "metrics"),
    ("POST", "api/v1/controls"),
]
BEARER = {"Authorization": f"Bearer {TOKEN}"}


async def status(site, method, path, headers):
    body = {"paused": True} if method == "POST" else None
    async with site.session.request(method, site.url + path, headers=headers, json=body) as response:
        return response.status


async def test_with_a_token_every_reading_and_command_needs_it(tmp_path):
    async with home_site(tmp_path, web={"token": TOKEN}) as (rig, site):
        await rig.tick(3)
        for method, path in PRIVATE:
            for wrong in (None, "Bearer", f"Bearer {TOKEN}x", f"Basic {TOKEN}", "Bearer é"):
                assert await status(site, method, path, {"Authorization": wrong} if wrong else {}) == 401
            assert await status(site, method, f"{path}?token={TOKEN}", {}) == 401
        assert not rig.home.controls.paused

        assert (await site.ask("GET", "healthz")).value == {"status": "ok", "failing": []}
        assert await status(site, "GET", "", {}) == 200
        assert [await status(site, *route, BEARER) for route in PRIVATE] == [200] * len(PRIVATE)
        assert rig.home.controls.paused


async def test_another_site_can_neither_read_nor_command(tmp_path):
    async with home_site(tmp_path) as (rig, site):
        foreign = [
            {"Host": f"other.example:{site.port}"},
            {"Host": f"other.example:{site.port}", "Origin": f"http://other.example:{site.port}"},
            {"Host": "127.0.0.1.other.example"},
            {"Host": "localhost@other.example"},
            {"Host": "192.0.2.7"},
            {"Origin": "http://other.example"},
            {"Origin": "null"},
            {"Origin": f"http://127.0.0.1:{site.port + 1}"},
            {"Sec-Fetch-Site": "cross-site"},
            {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Mode": "navigate"},
        ]
        for headers in foreign:
            assert {await status(site, *route, headers) for route in PRIVATE} == {403}, headers
        # What a form can send without asking first.
        form = await site.ask("POST", "api/v1/controls", data='{"paused": true}')
        assert form.status == 415
        assert not rig.home.controls.paused

        link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"}
        assert await status(site, "GET", "", link) == 200
        for host in (f"localhost:{site.port}", "[::1]:9000"):
            assert (
                await status(site, "GET", "api/v1/state", {"Host": host, "Origin": f"http://{host}"}) == 200
            )


async def test_with_a_token_addresses_and_listed_names_are_hosts(tmp_path):
    async with home_site(tmp_path, web={"token": TOKEN, "allowed_hosts": ["Pi.example"]}) as (_, site):
        expected = {"pi.example": 200, "PI.example.:443": 200, "192.0.2.7:8080": 200, "other.example": 403}
        found = {host: await status(site, "GET", "metrics", {"Host": host, **BEARER}) for host in expected}
        assert found == expected


@pytest.mark.parametrize("path", ["", "api/v1/state", "nothing"])
async def test_every_answer_carries_the_policy(tmp_path, path):
    async with home_site(tmp_path) as (_, site):
        headers = (await site.ask("GET", path)).headers
    policy = headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy
    assert "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy
    assert "Access-Control-Allow-Origin" not in headers


async def test_only_the_pages_own_files_are_served(tmp_path):
    async with home_site(tmp_path) as (_, site):
        library = await site.ask("GET", "static/uplot.iife.min.js")
        assert b"uPlot (v1.6.31)" in library.raw
        again = await site.ask(
            "GET", "static/uplot.iife.min.js", headers={"If-None-Match": library.headers["ETag"]}
        )
        assert again.status == 304
        assert (await site.ask("GET", "static/..%2Faccess.py")).status == 404
