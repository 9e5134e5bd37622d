import asyncio
import contextlib
import html

import pytest
import pytest_asyncio
from playwright.async_api import expect

from hil_controller.aggregator.daemon import Aggregator
from hil_controller.common.clock import Clock
from hil_controller.lab.broker import EmbeddedBroker
from hil_controller.web import serve_aggregator, serve_home
from sim_devices import Fault, Habits, SimulatedFeeder
from tests.support.aggregators import make_config
from tests.support.brokers import running
from tests.support.browser import PHONE, needs_chromium, open_browser, open_page
from tests.support.clock import eventually
from tests.support.openadr import make_event, open_server
from tests.support.rig import open_rig
from tests.support.web import ANY_PORT, TOKEN, served_home, serving

pytestmark = [needs_chromium, pytest.mark.asyncio(loop_scope="module")]
expect.set_options(timeout=30_000)

MARKUP = "<img src=x onerror=alert(1)>"
AGGREGATOR = {"host": "127.0.0.1", "group": "g", "allow_unsigned": True}  # never connected to
# True once the line has the series' own colour in at least half of the canvas's columns.
DRAWN = """([chart, name]) => {
  const canvas = document.querySelector(`#${chart} canvas`);
  if (!canvas?.width) return false;
  const hex = getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
  const wanted = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const columns = new Set();
  for (let at = 0; at < data.length; at += 4) {
    const matches = wanted.every((value, part) => Math.abs(data[at + part] - value) < 8);
    if (matches && data[at + 3] > 100) columns.add((at / 4) % canvas.width);
  }
  return columns.size > canvas.width / 2;
}"""


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with open_browser() as browser:
        yield browser


async def until_drawn(page, chart, colour):
    async with asyncio.timeout(30):
        while not await page.evaluate(DRAWN, [chart, colour]):
            await asyncio.sleep(0.1)


async def test_charts_draw_values_update_and_pause_releases_the_inverter(tmp_path, browser):
    async with served_home(tmp_path, aggregator=AGGREGATOR, tariff={"import_price": 0.4}) as (rig, visitor):
        await rig.tick(40)
        async with open_page(browser, visitor.url) as page:
            await expect(page.locator("#load")).to_have_text("0.40 kW")
            await expect(page.locator("#sentence")).to_contain_text("Charging at")
            await expect(page.locator("#solar-tile")).to_be_hidden()
            for chart, colour in (("power", "load"), ("power", "grid"), ("battery", "soc"), ("plan", "soc")):
                await until_drawn(page, f"{chart}-chart", colour)

            rig.load_kw = 2.5
            await rig.tick(90)
            await expect(page.locator("#load")).to_have_text("2.50 kW")
            await expect(page.locator("#battery-note")).to_have_text("discharging")
            await expect(page.locator("#cover")).to_contain_text("read every 15 minutes")

            assert rig.battery.setpoint_kw < -1
            await page.get_by_role("button", name="Pause control").click()
            await eventually(lambda: rig.home.controls.paused)
            await rig.tick(10)
            assert rig.battery.setpoint_kw is None
            assert rig.battery.power_kw == pytest.approx(0, abs=0.02)
            await expect(page.locator("#mode")).to_have_text("Paused")
            await page.get_by_role("button", name="Resume control").click()
            await eventually(lambda: not rig.home.controls.paused)
            await rig.tick_until(lambda: (rig.battery.setpoint_kw or 0) < -1, within_s=15)

            await page.get_by_role("button", name="Opt out").click()
            await expect(page.get_by_role("button", name="Rejoin now")).to_be_visible()
            await page.get_by_label("Privacy weight").first.fill("9")
            await eventually(lambda: rig.home.controls.privacy_weight == 9)
            assert (await rig.tick()).snapshot.opted_out

            await page.get_by_role("button", name="6 h").click()
            await expect(page.locator("#history-note")).to_contain_text("Means over")


async def test_a_slow_answer_to_another_control_leaves_the_slider_where_it_was_put(tmp_path, browser):
    async with served_home(tmp_path) as (rig, visitor), open_page(browser, visitor.url) as page:
        await rig.tick()
        await expect(page.locator("#weight-value")).to_have_text("0 (off)")
        # In one go, so that the answer to the first comes after the second.
        await page.evaluate("""() => {
            document.getElementById("pause").click();
            const slider = document.getElementById("weight");
            slider.value = 9;
            slider.dispatchEvent(new Event("input"));
        }""")
        await eventually(lambda: rig.home.controls.privacy_weight is not None)
        assert (rig.home.controls.paused, rig.home.controls.privacy_weight) == (True, 9)
        await page.get_by_role("button", name="Reset to 0").click()
        await expect(page.locator("#weight-value")).to_have_text("0 (off)")


async def test_the_badge_is_not_green_while_a_device_is_silent(tmp_path, browser):
    async with served_home(tmp_path) as (rig, visitor), open_page(browser, visitor.url) as page:
        for device, badge in (("inverter", "Inverter problem"), ("meter", "Meter problem")):
            await rig.tick(40)
            await expect(page.locator("#mode")).to_have_text("In control")
            rig.devices.inject(Fault("exception", device, duration_s=10))
            await rig.tick(4)
            await expect(page.locator("#mode")).to_have_text(badge, timeout=8000)


async def test_solar_is_set_apart_from_the_house_and_a_doubtful_watchdog_is_warned_of(tmp_path, browser):
    async with open_rig(tmp_path, solar_kw=lambda _: 2.0) as rig:
        await rig.start(web=ANY_PORT)
        await rig.tick(40)
        async with serving(serve_home, rig.home) as visitor, open_page(browser, visitor.url) as page:
            await expect(page.locator("#solar")).to_have_text("2.00 kW")
            await expect(page.locator("#load")).to_have_text("0.40 kW")
            await expect(page.locator("#warnings")).to_contain_text("run sudo hems setup --commission-again")
            await until_drawn(page, "power-chart", "solar")

            rig.devices.inject(Fault("sentinel"))
            await rig.tick(2)
            await expect(page.locator("#solar-note")).to_have_text("no reading")
            await expect(page.locator("#solar-tile")).to_be_visible()


async def test_on_a_phone_with_a_token_text_stays_text_and_stale_data_is_marked(
    tmp_path, browser, monkeypatch
):
    async with open_rig(tmp_path) as rig, contextlib.AsyncExitStack() as server:
        await rig.start(web=ANY_PORT | {"token": TOKEN}, tariff={"currency": "<b>$</b>"})
        monkeypatch.setattr(type(rig.home.scheduler), "problem", MARKUP + "x" * 200)
        visitor = await server.enter_async_context(serving(serve_home, rig.home))
        await rig.tick(40)
        async with open_page(browser, visitor.url, PHONE, color_scheme="dark") as page:
            await page.locator("#token").fill("not-the-right-token")
            await expect(page.locator("main")).to_be_hidden()
            await page.keyboard.press("Enter")
            await expect(page.get_by_text("That token was not accepted.")).to_be_visible()
            await page.locator("#token").fill(TOKEN)
            await page.keyboard.press("Enter")

            await expect(page.locator("#problems")).to_contain_text(MARKUP)
            await expect(page.locator("#cost")).to_contain_text("<b>$</b>")
            await expect(page.locator("#plan-chart")).to_contain_text("<b>$</b>")
            await until_drawn(page, "power-chart", "grid")
            await page.emulate_media(color_scheme="light")
            await until_drawn(page, "power-chart", "grid")
            assert await page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]

            rig.clock.advance(60)
            await expect(page.locator("#stale")).to_contain_text("The control loop is not running.")
            await rig.tick()
            await expect(page.locator("#link")).to_have_text("Live")
            await server.aclose()
            await expect(page.locator("#stale")).to_contain_text("No connection to the controller.")


async def test_the_aggregators_page_shows_the_fleet_and_leads_to_the_homes(tmp_path, browser):
    measured_kw = [21.0]
    links = [(MARKUP, "http://127.0.0.1:8080/"), ("Not a page", "javascript:alert(1)")]
    async with EmbeddedBroker() as broker, SimulatedFeeder(lambda: measured_kw[0]) as feeder:
        aggregator = Aggregator(make_config(tmp_path, feeder, broker), Clock())
        async with (
            serving(serve_aggregator, aggregator, links=links) as visitor,
            running(aggregator.run()),
            open_page(browser, visitor.url) as page,
        ):
            await expect(page.locator("#target")).to_have_text("20.00 kW")
            await expect(page.locator("#homes")).to_have_text("20")
            measured_kw[0] = 20.0
            await expect(page.locator("#sentence")).to_contain_text("it is on target")
            measured_kw[0] = 18.5
            await expect(page.locator("#measured")).to_have_text("18.50 kW")
            await expect(page.locator("#sentence")).to_contain_text("1.50 kW below the target")
            await expect(page.locator("#links a")).to_have_text([MARKUP])
            await expect(page.locator("#links a")).to_have_attribute("href", links[0][1])
            await until_drawn(page, "tracking-chart", "load")
            assert b"hems_aggregator_homes 20.0" in (await visitor.ask("GET", "metrics")).raw


async def test_the_aggregators_page_shows_openadr_events_as_text(tmp_path, browser):
    async with open_server() as server, EmbeddedBroker() as broker, SimulatedFeeder(lambda: 21.0) as feeder:
        server.send(make_event([1.5], id=64 * "e"), make_event([9], id=html.escape(MARKUP)))
        openadr = {"request.openadr": {"url": server.url, "ven_name": "fleet", "unit": "kW"}}
        config = make_config(tmp_path, feeder, broker, request={"capacity_kw": 3}, **openadr)
        aggregator = Aggregator(config, Clock())
        async with (
            serving(serve_aggregator, aggregator) as visitor,
            running(aggregator.run()),
            open_page(browser, visitor.url, PHONE) as page,
        ):
            await expect(page.locator("#events dt")).to_have_text(["In force", "Opted out", "Reports"])
            await expect(page.locator("#events")).to_contain_text(f"{MARKUP}: 9 kW is beyond capacity_kw")
            await expect(page.locator("#health")).to_contain_text(f"OpenADR server 127.0.0.1:{server.port}")
            assert await page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
            # The server, which escapes nothing, does not know that id when we give it back.
            await expect(page.locator("#problems")).to_contain_text("given our answer to its events")


async def test_a_learnt_limit_is_shown(tmp_path, browser):
    async with served_home(tmp_path, schedule={"fixed_kw": 3.4}) as (rig, visitor):
        rig.battery.habits = Habits(charge_limit_kw=1.0)
        await rig.tick(70)
        state = await visitor.get("state")
        assert (state["learnt_charge_limit_kw"], state["learnt_discharge_limit_kw"]) == (1.0, None)
        async with open_page(browser, visitor.url) as page:
            await expect(page.locator("#learnt-limits")).to_contain_text("takes at most 1.00 kW")


async def test_long_axis_labels_fit_on_a_phone(tmp_path, browser):
    labels = """async () => {
      const { timeChart } = await import("./static/charts.js");
      const host = Object.assign(document.createElement("div"), { id: "long" });
      document.body.append(host);
      const drawn = [];
      const { fillText } = CanvasRenderingContext2D.prototype;
      CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
        const { actualBoundingBoxLeft: left, actualBoundingBoxRight: right } = this.measureText(text);
        if (host.contains(this.canvas)) drawn.push([text, x - left >= 0 && x + right <= this.canvas.width]);
        fillText.call(this, text, x, y);
      };
      const lines = [{ key: "kw", colour: "grid" }, { key: "price", colour: "soc", right: true }];
      const right = { format: (value) => value?.toFixed(2) };
      const chart = timeChart("long", { height: 300, lines, right, zero: false });
      chart.draw({ time_s: [0, 1], kw: [-1021, -1022.5], price: [0, 12000] }, 1);
      await new Promise(requestAnimationFrame);
      return Object.fromEntries(drawn);
    }"""
    async with served_home(tmp_path) as (_, visitor), open_page(browser, visitor.url, PHONE) as page:
        fits = await page.evaluate(labels)
    assert {"-1,022 kW", "10000.00"} <= set(fits)
    assert [label for label in fits if not fits[label]] == []
